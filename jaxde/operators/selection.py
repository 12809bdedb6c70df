"""Deciding which trials survive, and by how much they won."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.operators.points import Points


class Outcome(NamedTuple):
    """Per trial: whether it replaced its target, whether it was strictly better, and its finite gain."""

    accepted: Array
    improved: Array
    gain: Array


def compare(targets: Points, trials: Points, accept_ties: bool = True) -> Outcome:
    """Judge each trial against its target.

    The gain is the fall in violation if there is one, and otherwise in fitness. It is 0 for a trial that
    did not improve, and also where it would not be finite, so that it can weigh an adaptation memory.
    """
    improved = trials.beats(targets)
    accepted = ~targets.beats(trials) & trials.mask if accept_ties else improved
    gain = targets.fitness - trials.fitness
    if targets.violation is not None and trials.violation is not None:
        gain = jnp.where(targets.violation > trials.violation, targets.violation - trials.violation, gain)
    return Outcome(accepted, improved, jnp.where(improved & jnp.isfinite(gain), jnp.maximum(gain, 0), 0))


def select(targets: Points, trials: Points, accept_ties: bool = True) -> tuple[Points, Outcome]:
    """Let each trial compete with its target, and return the survivors and the outcomes (Storn and Price 1997)."""
    outcome = compare(targets, trials, accept_ties)
    return targets.where(outcome.accepted, trials), outcome


def sort_places(*places: Points) -> list[Points]:
    """Sort the points of each row from best to worst. Equals keep the order in which they were given."""
    ranked = list(places)
    for end in range(len(ranked) - 1, 0, -1):
        for k in range(end):
            a, b = ranked[k : k + 2]
            swap = b.beats(a)
            ranked[k : k + 2] = a.where(swap, b), b.where(swap, a)
    return ranked
