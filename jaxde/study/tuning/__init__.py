"""Tuning the numbers of a variant on some functions, and testing the winner on others."""
