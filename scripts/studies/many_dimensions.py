"""Compare jaxde's default with two evolution strategies of evosax, on hundreds of parameters with no useful gradient.

    pip install ".[peers]"
    python scripts/studies/many_dimensions.py [--seeds 21 22 23]

The strategies have 50 samples, and start at the centre with a step size of 0.15 of the box's width.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import SNES, Sep_CMA_ES

import jaxde

SAMPLES = 50


class Case(NamedTuple):
    name: str
    fun: Callable
    dim: int
    reach: float
    budget: int


def in_steps(x: Any, step: float) -> Any:
    return jnp.round(x / step) * step


def cases(seed: int) -> Iterator[Case]:
    """Each function's least value is 0."""
    rng = np.random.default_rng(seed)
    shift = rng.uniform(-3, 3, 1000)
    data = rng.normal(size=(1000, 400))
    labels = data @ shift[:400] > 0
    mixing = np.eye(300) + rng.normal(size=(300, 300)) / 40
    scales = 10 ** np.linspace(0, 2, 600)

    def coupled_ripples(x: Any) -> Any:
        z = mixing @ (x - shift[:300])
        return in_steps((z**2 + 1 - jnp.cos(2 * np.pi * z)).sum(), 1e-3)

    def ellipsoid(x: Any) -> Any:
        return in_steps(jnp.linalg.norm(scales * (x - shift[:600])), 0.01)

    def chained(x: Any) -> Any:
        z = x - shift
        return in_steps(jnp.abs(z + 0.5 * jnp.roll(z, 1)), 0.01).sum()

    yield Case("a sum of staircases", lambda x: in_steps(jnp.abs(x - shift[:500]), 0.01).sum(), 500, 5, 100_000)
    yield Case("a classifier's error rate", lambda x: ((data @ x > 0) != labels).mean(dtype=float), 400, 3, 30_000)
    yield Case("ripples, coupled and rounded", coupled_ripples, 300, 5, 60_000)
    yield Case("an ellipsoid's norm, rounded", ellipsoid, 600, 5, 100_000)
    yield Case("staircases in a chain", chained, 1000, 5, 100_000)


def by_evosax(strategy: type, case: Case, key: jax.Array) -> float:
    es = strategy(SAMPLES, jnp.zeros(case.dim))
    params = es.default_params.replace(std_init=0.3 * case.reach)

    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        samples, state = es.ask(key, state, params)
        values = jax.vmap(case.fun)(jnp.clip(samples, -case.reach, case.reach))
        return es.tell(key, samples, values, state, params)[0], values.min()

    first = es.init(key, jnp.zeros(case.dim), params)
    return float(jax.lax.scan(step, first, jax.random.split(key, case.budget // SAMPLES))[1].min())


def by_jaxde(case: Case, key: jax.Array) -> float:
    reach = np.full(case.dim, float(case.reach))
    return float(jaxde.minimize(case.fun, -reach, reach, key=key, budget=case.budget).fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", nargs="+", type=int, default=[21, 22, 23])
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    print("| problem | D | evaluations | the default | `Sep_CMA_ES` | `SNES` |")
    for versions in zip(*map(cases, seeds), strict=True):
        errors = [
            [by_jaxde(case, key), by_evosax(Sep_CMA_ES, case, key), by_evosax(SNES, case, key)]
            for case, key in zip(versions, map(jax.random.key, seeds), strict=True)
        ]
        name, _, dim, _, budget = versions[0]
        medians = (f"{error:.3g}" for error in np.median(errors, axis=0))
        print("|", " | ".join([name, f"{dim:,}", f"{budget:,}", *medians]), "|", flush=True)


if __name__ == "__main__":
    main()
