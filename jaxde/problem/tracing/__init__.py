"""Turning a user's function into a program that is compiled once, and that is true to the function as it is now."""

from jaxde.problem.tracing.program import Program

__all__ = ["Program"]
