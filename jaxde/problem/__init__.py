"""What is minimised, and how its values are obtained."""

from jaxde.problem.problem import Problem
from jaxde.problem.scores import objective_values, total_violation

__all__ = ["Problem", "objective_values", "total_violation"]
