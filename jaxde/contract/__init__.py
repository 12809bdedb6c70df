"""What the optimizer asks of a solver, and how solvers follow one another."""

from jaxde.contract.algorithm import Algorithm, PopSize, none_as_text
from jaxde.contract.phases import Chain, Phase
from jaxde.contract.solver import Request, Solver, Spec, Task

__all__ = ["Algorithm", "Chain", "Phase", "PopSize", "Request", "Solver", "Spec", "Task", "none_as_text"]
