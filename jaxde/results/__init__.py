"""What a run returns, and what is computed from it: error bars, derivatives and indicators."""
