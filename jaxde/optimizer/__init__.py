"""The public `Optimizer`: it checks the settings, traces the user's functions, and hands the run to a driver."""

from jaxde.chains.phases import with_status
from jaxde.engine.record import MOST_EVALUATIONS
from jaxde.optimizer.binding import MOST_COORDINATES
from jaxde.optimizer.halting import Interrupted
from jaxde.optimizer.optimizer import Optimizer

__all__ = ["MOST_COORDINATES", "MOST_EVALUATIONS", "Interrupted", "Optimizer", "with_status"]
