"""The study folder, the results that it holds, and results from other programs."""
