"""Running any algorithm on any problem: init, ask, tell, step and run."""

from jaxde.optimizer.optimizer import MOST_COORDINATES, MOST_EVALUATIONS, Optimizer
from jaxde.optimizer.turns import Interrupted, with_status

__all__ = ["MOST_COORDINATES", "MOST_EVALUATIONS", "Interrupted", "Optimizer", "with_status"]
