"""Differential evolution as a sampler: Markov chains that move by the differences of earlier states."""
