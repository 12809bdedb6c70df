"""The selection of L-SRTDE and RDEx, in which a winner is stored before the next trial is judged."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import operators as ops
from jaxde._base.arithmetic import count
from jaxde.operators import Outcome, Points
from jaxde.operators.points import by_pairs_on_a_gpu, precedes, running_count, take

_ROUNDS_AT_A_TIME = 3


def accept_in_turn(population: Points, trials: Points, targets: Array, ring: Array) -> Outcome:
    """Judge each trial against what its target's slot holds once the earlier winners have been stored.

    Winner number k takes slot `ring` + k, so the verdicts say whom each trial meets. All are judged at once, again
    and again, until none changes. A verdict depends only on earlier ones, so that is the answer of a loop over the
    trials, and it comes after a few rounds.
    """
    contenders, places = population.join(trials), jnp.arange(len(trials), dtype=jnp.int32)
    keys, usurper = contenders.keys(), (targets - ring) % population.size

    def wins_against(opponents: Array) -> Array:
        return ~precedes([take(key, opponents) for key in keys], [key[len(population) :] for key in keys], False)

    def opponents_of(wins: Array) -> Array:
        def by_table() -> Array:
            numbers = jnp.where(wins, running_count(wins) - 1, len(trials))
            return take(jnp.full_like(places, len(trials)).at[numbers].set(places, mode="drop"), usurper)

        met = by_pairs_on_a_gpu(len(trials), lambda: count(running_count(wins)[None] <= usurper[:, None], 1), by_table)
        return jnp.where(met < places, len(population) + met, targets)

    def round_by_round() -> Array:
        def judged(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            opponents = opponents_of(last[1])
            verdicts = wins_against(opponents)
            return opponents, verdicts, count(verdicts != last[1])

        return lax.while_loop(lambda last: last[2] > 0, judged, (targets, wins_against(targets), jnp.int32(1)))[0]

    def in_few_kernels() -> Array:
        """A GPU stands still whenever the CPU asks whether a loop goes on, so it takes several rounds at a time."""
        first = wins_against(targets)
        is_earlier = places[None] < places[:, None]
        would_turn = is_earlier & (jax.vmap(wins_against, out_axes=1)(len(population) + places) != first[:, None])

        def judged(last: tuple[Array, Array]) -> tuple[Array, Array]:
            verdicts = last[0]
            for _ in range(_ROUNDS_AT_A_TIME):
                wins = verdicts
                meets = wins[None] & (running_count(wins)[None] == usurper[:, None] + 1)
                verdicts = first ^ (meets & would_turn).any(axis=1)
            return verdicts, (verdicts != wins).any()

        return opponents_of(lax.while_loop(lambda last: last[1], judged, (first, jnp.asarray(True)))[0])

    return ops.compare(contenders[by_pairs_on_a_gpu(len(trials), in_few_kernels, round_by_round)], trials)
