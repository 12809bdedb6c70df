"""The algorithm that `minimize` uses unless it is told otherwise."""

from __future__ import annotations

from functools import partial
from typing import Any

from jaxde._base import checks
from jaxde.algorithms.jso import jso
from jaxde.algorithms.rdex import rdex
from jaxde.algorithms.sizes import budget_size
from jaxde.contract import Algorithm


def default_algorithm(dim: int, **options: Any) -> Algorithm:
    """jSO below 20 dimensions and RDEx from there on, with `sizes.budget_size` for the first population.

    They won the experiment in docs/choosing.md at 10D and at 30D. A later release may choose others.
    """
    return partial(jso if checks.whole_number("dim", dim) < 20 else rdex, pop_size=budget_size)(**options)
