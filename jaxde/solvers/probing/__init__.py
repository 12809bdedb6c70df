"""Solvers that measure given points, and search for nothing."""
