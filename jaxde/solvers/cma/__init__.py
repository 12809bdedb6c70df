"""CMA-ES: its arithmetic, and the solver."""
