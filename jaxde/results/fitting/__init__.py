"""The parts of `least_squares`: residuals and their losses, the search, and error bars."""
