"""Checkpoints of formats 1 to 3."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.module import first_difference, settings
from jaxde._compat.names import FIELDS
from jaxde.algorithms.default import Relay
from jaxde.operators import Points
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.resuming import take_over
from jaxde.state import Proposal, State

_RENAMED = {old: new for names in FIELDS.values() for old, new in names.items()}


def upgrade_origin(origin: dict[str, str]) -> dict[str, str]:
    """An algorithm under its `constraint_handling` was described as the part "inner" of a wrapper."""
    if origin["algorithm.type"] != "Handled":
        return origin
    others = {name: text for name, text in origin.items() if not name.startswith("algorithm.")}
    inner = {
        name.replace(".inner", "", 1): text for name, text in origin.items() if name.startswith("algorithm.inner.")
    }
    return inner | others


def rename_arrays(stored: dict[str, np.ndarray], expected: Collection[str]) -> dict[str, np.ndarray]:
    """Give arrays today's names of their fields."""

    def renamed(name: str) -> str:
        new = ".".join(_RENAMED.get(part, part) for part in name.split("."))
        return new if name not in expected and new in expected else name

    return {renamed(name): array for name, array in stored.items()}


def is_earlier_default(algorithm: object, origin: dict[str, str]) -> bool:
    """The default was a DE alone in format 1, and then a single algorithm that held all three searches."""
    return isinstance(algorithm, Relay) and origin["algorithm.type"] in ("Recipe", "RDEx", "Relay")


def default_difference(relay: Any, engine: Engine, origin: dict[str, str]) -> str | None:
    """No memory of the earlier search is used, so of its DE only the kinds of its parts must be today's."""
    prefix = "algorithm.search." if origin["algorithm.type"] == "Relay" else "algorithm."
    saved = {name.removeprefix(prefix): text for name, text in origin.items() if name.startswith(prefix)}
    parts = ("type", "mutation.type", "control.type")
    ours = settings(relay.search)
    others = {name: text for name, text in engine.origin() if not name.startswith("algorithm.")}
    return first_difference(
        {name: saved.get(name) for name in parts} | {name: origin.get(name) for name in {*others, "trace"}},
        {name: ours.get(name) for name in parts} | others,
    )


def state_of_default(engine: Engine, stored: dict[str, Any], constraint_count: int) -> State:
    """Keep the run's counts, history, best point, population and pending proposal, and begin a new round."""

    def points(name: str) -> Points:
        fields = ("x", "fitness", "violation", "present")
        return Points(**{field: stored.get(f"{name}.{field}") for field in fields})  # type: ignore[arg-type]

    record: dict[str, Any] = {
        name: stored.get(name) for name in ("nfev", "nit", "njev", "history", "stalled", "status")
    }
    state = State(
        members=points("members"),
        best=points("best"),
        memory=None,
        traces={name[8:-2]: array for name, array in stored.items() if name.startswith("traces[")} or None,
        numbers=stored["numbers"],
        origin=(),
        layout=engine.problem.layout,
        constraint_count=constraint_count,
        **record,
    )
    batched = functools.reduce(
        lambda function, _: jax.vmap(function), state.nfev.shape, lambda each: take_over(engine, each, ANY_KEY)
    )
    state = batched(jax.tree.map(jnp.asarray, state))
    if "proposal.size" not in stored:
        return state
    x, size, key = (jnp.asarray(stored[f"proposal.{name}"]) for name in ("points", "size", "key"))
    return state.replace(proposal=Proposal(x, size, notes=jnp.ones(size.shape, bool), key=key))
