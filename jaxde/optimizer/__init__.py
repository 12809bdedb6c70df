"""Running any algorithm on any problem: init, ask, tell, step and run."""

from jaxde.optimizer.optimizer import MOST_COORDINATES, MOST_EVALUATIONS, Interrupted, Optimizer, with_status

__all__ = ["MOST_COORDINATES", "MOST_EVALUATIONS", "Interrupted", "Optimizer", "with_status"]
