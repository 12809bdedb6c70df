"""Checkpoints of formats 1 to 4."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxde._base.aliases import EARLIER_FIELDS
from jaxde._base.module import first_difference, settings
from jaxde.algorithms.default import Relay
from jaxde.chains.setup import Setup


def upgrade_origin(origin: dict[str, str]) -> dict[str, str]:
    """An algorithm under its `constraint_handling` was described as the part "inner" of a wrapper."""
    if origin["algorithm.type"] != "Handled":
        return origin
    others = {name: text for name, text in origin.items() if not name.startswith("algorithm.")}
    inner = {
        name.replace(".inner", "", 1): text for name, text in origin.items() if name.startswith("algorithm.inner.")
    }
    return inner | others


def with_parameters(origin: dict[str, str], setup: Setup) -> dict[str, str]:
    """The parameters' names were not recorded, so they are taken to be today's."""
    return origin | {name: text for name, text in setup.origin() if name == "parameters"}


def rename_arrays(stored: dict[str, np.ndarray], expected: Collection[str]) -> dict[str, np.ndarray]:
    """Give arrays today's names of their fields."""

    def renamed(name: str) -> str:
        new = ".".join(EARLIER_FIELDS.get(part, part) for part in name.split("."))
        return new if name not in expected and new in expected else name

    return {renamed(name): array for name, array in stored.items()}


def with_ends(stored: dict[str, np.ndarray], expected: dict[str, Any]) -> dict[str, np.ndarray]:
    """A fit did not record where its descents ended, so its tables begin empty. A plain search has no use for them."""
    batch = stored["nfev"].shape
    empty = {name: np.zeros(batch + like.shape, like.dtype) for name, like in expected.items() if ".ends." in name}
    return empty | {name: array for name, array in stored.items() if ".ends." not in name or name in expected}


def is_earlier_default(algorithm: object, origin: dict[str, str]) -> bool:
    """The default was a DE alone in format 1, and then a single algorithm that held all three searches."""
    return isinstance(algorithm, Relay) and origin["algorithm.type"] in ("Recipe", "RDEx", "Relay")


def default_difference(relay: Any, setup: Setup, origin: dict[str, str]) -> str | None:
    """No memory of the earlier search is used, so of its DE only the kinds of its parts must be today's."""
    prefix = "algorithm.search." if origin["algorithm.type"] == "Relay" else "algorithm."
    saved = {name.removeprefix(prefix): text for name, text in origin.items() if name.startswith(prefix)}
    parts = ("type", "mutation.type", "control.type")
    ours = settings(relay.search)
    others = {name: text for name, text in setup.origin() if not name.startswith("algorithm.")}
    return first_difference(
        {name: saved.get(name) for name in parts} | {name: origin.get(name) for name in {*others, "trace"}},
        {name: ours.get(name) for name in parts} | others,
    )
