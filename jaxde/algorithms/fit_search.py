"""The searches that `least_squares` and `maximum_likelihood` make unless they are told otherwise."""

from __future__ import annotations

from typing import ClassVar

from jaxde._base.module import static
from jaxde.algorithms.default import default_algorithm
from jaxde.algorithms.jso import jso
from jaxde.algorithms.sizes import round_size
from jaxde.contract import Chain, Phase, Task
from jaxde.contract.phases import Composite, default_chain, longest_single_round
from jaxde.operators import EpsilonLevel
from jaxde.solvers.descents.levenberg_marquardt import levenberg_marquardt
from jaxde.solvers.descents.multi_start import multi_start
from jaxde.solvers.whole_batches import in_whole_batches

LEAST_BUDGET = 3
"""The DE is sized for a third of the budget, which must be an evaluation at least."""


class FitSearch(Composite):
    """Levenberg-Marquardt from many starts, then DE, and then again from the best point that either found.

    Attributes:
        most_starts: how many Jacobians fit in memory, if that is a limit.
    """

    is_default: ClassVar[bool] = True

    most_starts: int | None = static(default=None)

    def bind(self, task: Task) -> Chain | None:
        length = longest_single_round(task)
        descents = levenberg_marquardt().bind(task._replace(budget=length // 2))
        if descents and self.most_starts:
            descents = descents.replace(starts=min(descents.starts or 1, self.most_starts))
        de = jso(pop_size=round_size(task.dim, length // 3), constraint_handling=EpsilonLevel())

        first = [Phase(solver=descents, share=0.3 if task.is_constrained else 0.5)] if descents else []
        # Only the quasi-Newton descents slide along a constraint.
        sliding = [Phase(solver=multi_start(), share=0.15)] if task.is_constrained else []
        evolution = Phase(solver=in_whole_batches(de, task), fresh=True)
        last = sliding or ([Phase(solver=descents, share=0.2)] if descents else [])
        return default_chain([*first, *sliding, evolution, *last], task, repeat=True).bind(task)


class LikelihoodSearch(Composite):
    """The default algorithm, after more descents than it would make, since those find a fit's rivals."""

    is_default: ClassVar[bool] = True

    def bind(self, task: Task) -> Chain | None:
        phases = Phase(solver=multi_start(), share=0.4), Phase(solver=default_algorithm(task.dim))
        return default_chain(phases, task, repeat=False).bind(task)
