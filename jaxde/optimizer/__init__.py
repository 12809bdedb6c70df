"""Running any solver on any problem: init, ask, tell, step and run.

A key goes down these modules in order: `optimizer` checks the settings, `compiled`, `python_loop` or `ask_and_tell`
drives the run, `loop` goes through the phases, `starting` begins each, and `engine` makes one generation.
"""

from jaxde.optimizer.binding import MOST_COORDINATES
from jaxde.optimizer.optimizer import MOST_EVALUATIONS, Optimizer
from jaxde.optimizer.python_loop import Interrupted, with_status

__all__ = ["MOST_COORDINATES", "MOST_EVALUATIONS", "Interrupted", "Optimizer", "with_status"]
