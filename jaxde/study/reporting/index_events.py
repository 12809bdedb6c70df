"""Table 1 of Wang et al. 2016: how often unrestrained indices make a mutation's differences vanish."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import operators as ops
from jaxde.study.reporting.tables import Table

NAME = "wang2016-table1"
TITLE = "Wang et al. 2016, Table 1: how often unrestrained differences vanish"
_NP = 30
_GENERATIONS = 40_000


class _Event(NamedTuple):
    """The paper's measured rate as it prints it, its formula, and the exact probability."""

    published: str
    formula: str
    probability: float


_ONE = ("1/NP", 1 / _NP)
_CANCELLING = ("(2NP − 1)/NP³; the paper has 1/NP²", (2 * _NP - 1) / _NP**3)
_ONE_OF_TWO = ("2(NP − 1)/NP²", 2 * (_NP - 1) / _NP**2)
_EVENTS = {
    "one difference is zero": _Event("0.03332", *_ONE),
    "both of two differences are zero": _Event("0.00114", "1/NP²", 1 / _NP**2),
    "rand/1 gives its base": _Event("0.03334", *_ONE),
    "best/1 gives its base": _Event("0.03331", *_ONE),
    "rand/2 gives its base": _Event("0.00112", *_CANCELLING),
    "best/2 gives its base": _Event("0.00113", *_CANCELLING),
    "rand/2 falls back to rand/1": _Event("0.06436", *_ONE_OF_TWO),
    "best/2 falls back to best/1": _Event("0.06433", *_ONE_OF_TWO),
    "current-to-best/1 loses its difference": _Event("0.03335", *_ONE),
    "current-to-rand/1 loses its difference": _Event("0.03332", *_ONE),
}


def _rates(key: Array) -> Array:
    """The share of one generation's mutants in which each of the events happens."""
    population = ops.Points(x=jnp.eye(_NP), fitness=jnp.arange(_NP, dtype=float))
    gen = ops.Generation(ops.Rng(key), population, ops.Box(*jnp.zeros((4, _NP))), restrained=False)

    def gives_base(mutation: ops.Mutation) -> Array:
        # Member j is the unit vector j, so a mutant's coordinates are the weights of the members in it.
        return (mutation(gen, jnp.asarray(0.25)) != 0).sum(axis=1) == 1

    def one_of_two_is_zero() -> Array:
        r1, r2, r3, r4 = gen.donors(4)
        return (r1 == r2) ^ (r3 == r4)

    r1, r2, r3, r4 = gen.donors(4)
    events = [
        r1 == r2,
        (r1 == r2) & (r3 == r4),
        gives_base(ops.Rand()),
        gives_base(ops.Best()),
        gives_base(ops.Rand(differences=2)),
        gives_base(ops.Best(differences=2)),
        one_of_two_is_zero(),
        one_of_two_is_zero(),
        jnp.equal(*gen.donors(2)),
        jnp.equal(*gen.donors(3)[1:]),
    ]
    return jnp.mean(jnp.stack(events), axis=1, dtype=float)


def index_events(seed: int = 0) -> Table:
    """The measured rates beside the published ones and the exact probabilities."""
    keys = jax.random.split(jax.random.key(seed), _GENERATIONS)
    rates = np.asarray(jax.lax.map(_rates, keys, batch_size=500)).mean(axis=0)
    rows = []
    for (name, event), rate in zip(_EVENTS.items(), rates, strict=True):
        error = np.sqrt(rate * (1 - rate) / (_NP * _GENERATIONS))
        agrees = abs(rate - float(event.published)) <= 3 * np.sqrt(2) * error + 5e-6
        exact = f"{event.probability:.5f} = {event.formula}"
        rows.append([name, event.published, f"{rate:.5f}", "yes" if agrees else "NO", exact])
    note = (
        f"Rates among {_NP * _GENERATIONS:,} mutants with NP = {_NP}. They agree if they differ by at most three "
        "standard errors, taking the paper's sample to be as large as ours. A mutant with two differences also equals "
        "its base when they cancel each other, which the paper does not count."
    )
    return Table(NAME, TITLE, note, ["event", "published", "measured", "agrees", "exact"], rows)
