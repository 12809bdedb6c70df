"""A table of the trials in a journal."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame


def trials(journal: str | PathLike) -> DataFrame:
    """Return a pandas table with a row for each trial in a journal, even while its run goes on.

    The columns are `trial`, `state` ("done", "failed" or "open"), `value`, the parameters as `x.rate` and so on,
    `started`, `seconds`, `error`, and whatever else the function gave. A parameter that did not apply is NaN. The
    table, or a selection of its rows, can be passed as `known=`.

    Examples:
        >>> result = jaxde.minimize(sum, [0, 0], 1, host=True, key=jax.random.key(0), budget=50, journal="a")
        >>> print(len(jaxde.trials("a")), jaxde.trials("a")["value"].min() == result.fun)
        50 True
    """
    if not isinstance(journal, str | PathLike):
        raise TypeError(f"journal is a {type(journal).__name__}; pass a journal's folder, or call a Tuner's trials()")
    from jaxde.storage.journal.reading import read_journal

    return read_journal(Path(journal)).table()
