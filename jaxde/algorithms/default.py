"""The algorithm that `minimize` uses unless it is told otherwise."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxde._base import checks
from jaxde.algorithms.relay import Relay, own_repair, relay, search_for
from jaxde.algorithms.sizes import budget_size
from jaxde.contract import Algorithm


def default_algorithm(dim: int, **options: Any) -> Algorithm:
    """`relay`, with its DE chosen for the dimension. Options that a relay does not have go to that DE.

    The manual's page "Choosing an algorithm" has the experiments behind it. A later release may choose another.

    Examples:
        >>> jaxde.default_algorithm(10, repair="clip").repair
        'clip'
    """
    names = {field.name for field in dataclasses.fields(Relay)}  # type: ignore[arg-type]
    own = {name: options.pop(name) for name in names & set(options)}
    if options and "search" in own:
        raise ValueError(f"{next(iter(options))} would go to the DE that search= replaces; give it to that one")
    search = search_for(checks.whole_number("dim", dim), **options).replace(pop_size=budget_size, repair=own_repair)
    return relay(**{"search": search} | own)
