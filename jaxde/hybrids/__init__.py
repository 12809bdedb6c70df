"""Solvers that are made of solvers."""
