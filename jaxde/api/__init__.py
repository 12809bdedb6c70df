"""The entry points: `minimize`, `maximize`, `least_squares`, `pareto` and SciPy's call, with their shared options."""
