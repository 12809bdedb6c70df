"""Local descents: quasi-Newton, from one start or many, and Levenberg-Marquardt."""
