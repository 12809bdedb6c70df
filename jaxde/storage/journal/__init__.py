"""A folder that holds every evaluation of a run, from which the run can go on. `minimize` loads this on demand."""
