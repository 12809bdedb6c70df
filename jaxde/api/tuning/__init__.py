"""`Tuner`, which hands the solvers' points to the user's own queue, one at a time."""
