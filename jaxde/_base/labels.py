"""The names of parameters, and pandas objects, whose entries are matched by name. pandas is not imported."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax.tree_util import SequenceKey, keystr


def path_text(path: tuple) -> str:
    """Return the way to a leaf as people would write it, such as "layer.rate" or "peaks[0]"."""
    parts = (str(key) if type(key) is SequenceKey else f".{keystr((key,), simple=True)}" for key in path)
    return "".join(parts).removeprefix(".")


def joined(outer: str, inner: str) -> str:
    return outer + (f".{inner}" if inner and inner[0] != "[" else inner)


def is_pandas(value: object) -> bool:
    return any(
        kind.__name__ in ("Series", "DataFrame") and kind.__module__.startswith("pandas")
        for kind in type(value).__mro__
    )


def is_named(structure: Any) -> bool:
    """Say whether the outermost container of a pytree structure is a dict."""
    node = structure.node_data()
    return node is not None and issubclass(node[0], dict)


def _labels(table: Any) -> list | None:
    """Return the index of a Series or the columns of a DataFrame, unless those only number the entries."""
    labels = list(table.axes[-1])
    return None if labels == list(range(len(labels))) else labels


def columns_of(table: Any) -> dict[str, Any] | None:
    """Return the entries of a Series or the columns of a DataFrame by label, or None for anything else."""
    if not is_pandas(table) or (labels := _labels(table)) is None:
        return None
    if len(set(labels)) < len(labels):
        raise ValueError(f"the labels {labels[:20]} hold one twice; give each parameter one entry")
    return {str(label): entry.tolist() if is_pandas(entry) else entry for label, entry in table.items()}


def aligned(name: str, value: Any, bound: Any, default: Any = None) -> Any:
    """Put the entries of a Series, or the columns of a DataFrame, in the order of a bound that is a Series.

    With a `default`, a Series may leave labels out.
    """
    if not (is_pandas(value) and is_pandas(bound) and np.ndim(bound) == 1):
        return value
    ours = _labels(bound)
    theirs = _labels(value)
    if ours is None or theirs is None or ours == theirs:
        return value
    if default is not None and set(theirs) <= set(ours):
        return value.reindex(ours, fill_value=default)
    if missing := [label for label in ours if label not in theirs]:
        raise ValueError(f"{name} has the labels {theirs[:20]}, and lacks {missing[0]!r}; label it as the bounds are")
    return value.loc[ours] if value.ndim == 1 else value.loc[:, ours]
