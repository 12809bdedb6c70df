"""The algorithm that `minimize` uses unless it is told otherwise."""

from __future__ import annotations

from functools import partial
from typing import Any

from jaxde.algorithms.jso import jso
from jaxde.algorithms.sizes import budget_size
from jaxde.contract import Algorithm


def default_algorithm(**options: Any) -> Algorithm:
    """jSO, with its first population sized from the dimension and the budget by `sizes.budget_size`.

    It was chosen by the experiment in docs/choosing.md, and a later release may choose another.
    """
    return partial(jso, pop_size=budget_size)(**options)
