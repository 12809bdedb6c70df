"""`sample` beside emcee and bumps' DREAM, and with the moves of DREAM(ZS) or without jumps, on targets that are known.

    pip install emcee bumps
    python scripts/studies/samplers.py [--targets banana ...] [--samplers jaxde emcee ...] [--runs 3]

Every sampler gets the same evaluations, loses the first part as its warm-up, and is judged by the same estimator: the
least bulk effective size over the parameters. The peers get a NumPy function and start in the start range. jaxde's time
is that of a plain call, once its search is compiled.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde.results.diagnostics import diagnose
from jaxde.solvers.sampling import moves, solver


class Target(NamedTuple):
    log_density: Callable  # of a point and NumPy or its JAX twin
    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    budget: int
    start: tuple[float, float] | None = None


def correlated_normal(dim: int) -> Target:
    deviations = np.sqrt(np.arange(1, dim + 1))
    precision = np.linalg.inv(np.outer(deviations, deviations) * (0.5 + 0.5 * np.eye(dim)))
    wide = np.full(dim, 100.0)
    return Target(lambda x, xp: -x @ precision @ x / 2, -wide, wide, 0 * wide, deviations**2, 20_000 * dim, (-5, 15))


def student() -> Target:
    precision = np.linalg.inv(0.5 + 0.5 * np.eye(25))
    wide = np.full(25, 50.0)

    def log_density(x: Any, xp: Any) -> Any:
        return -85 / 2 * xp.log1p(x @ precision @ x / 60)

    return Target(log_density, -wide, wide, 0 * wide, np.full(25, 60 / 58), 500_000, (-5, 15))


def banana() -> Target:
    def log_density(x: Any, xp: Any) -> Any:
        return -(x[0] ** 2) / 200 - (x[1] + 0.1 * x[0] ** 2 - 10) ** 2 / 2

    return Target(
        log_density,
        np.array([-60.0, -400]),
        np.array([60.0, 30]),
        np.zeros(2),
        np.array([100, 201]),
        400_000,
        (-10, 10),
    )


def two_modes() -> Target:
    def log_density(x: Any, xp: Any) -> Any:
        return xp.logaddexp(-((x + 5) ** 2).sum() / 2, np.log(2) - ((x - 5) ** 2).sum() / 2)

    wide = np.full(10, 15.0)
    return Target(log_density, -wide, wide, np.full(10, 5 / 3), np.full(10, 209 / 9), 200_000, (-5, 5))


def line() -> Target:
    t = np.linspace(10, 12, 12)
    y = 1 + 2 * t + np.random.default_rng(0).normal(0, 0.3, 12)
    design = np.stack([np.ones(12), t], axis=1)
    best, [squares], *_ = np.linalg.lstsq(design, y)
    variance = np.diag(np.linalg.inv(design.T @ design)) * squares / (10 - 2)
    wide = np.full(2, 50.0)
    return Target(
        lambda x, xp: -6 * xp.log(((design @ x - y) ** 2).sum()), -wide, wide, best, variance, 100_000, (-5, 5)
    )


def cut_normal() -> Target:
    def log_density(x: Any, xp: Any) -> Any:
        return -(x[0] ** 2) / 2 - (x[1] - 0.9 * x[0]) ** 2 / (2 * 0.19)

    mean, variance = np.sqrt(2 / np.pi), 1 - 2 / np.pi
    moments = np.array([mean, 0.9 * mean]), np.array([variance, 0.81 * variance + 0.19])
    return Target(log_density, np.array([0.0, -10]), np.full(2, 10.0), *moments, 100_000, (0, 3))


TARGETS = {
    "normal 10D": correlated_normal(10),
    "normal 50D": correlated_normal(50),
    "t 25D": student(),
    "banana": banana(),
    "two modes 10D": two_modes(),
    "line": line(),
    "cut normal": cut_normal(),
}


def dream_move(self: solver.Sampler, gen: Any, memory: solver.Memory, home: jax.Array) -> moves.Move:
    """The move of DREAM(ZS), with up to three pairs and a random subspace."""
    x, modes, rng = memory.chains.x, memory.modes, gen.rng
    z, *donors = modes.donors(rng, home, 7)
    pairs = 1 + rng.integers(len(x), 3)
    difference = sum(jnp.where((pairs > j)[:, None], donors[2 * j] - donors[2 * j + 1], 0) for j in range(3))
    is_full = rng.bernoulli(len(x), 0.2)
    draws = rng.uniform(x.shape)
    rates = jnp.where(is_full, 1, (1 + rng.integers(len(x), 3)) / 3)
    is_moved = (draws < rates[:, None]) | (draws == draws.min(axis=1, keepdims=True))
    gamma = jnp.where(is_full, 1, memory.tuning.scales[home] * 2.38 / jnp.sqrt(2.0 * pairs * is_moved.sum(axis=1)))
    y = x + jnp.where(is_moved, gamma[:, None] * rng.uniform(x.shape, 0.95, 1.05) * difference, 0)
    along = moves.snooker(rng, x, z, *donors[:2], jnp.asarray(gen.dim, x.dtype), modes.mixture.whitening[home])
    is_snooker = rng.bernoulli(len(x), 0.1)
    return moves.Move(jnp.where(is_snooker[:, None], along.x, y), jnp.where(is_snooker, along.log_factor, 0))


def ours(target: Target, seed: int) -> np.ndarray:
    def log_density(x: jax.Array) -> jax.Array:
        return target.log_density(x, jnp)

    found = jaxde.sample(log_density, target.lower, target.upper, key=jax.random.key(seed), budget=target.budget)
    return np.asarray(found.x)


def starts(target: Target, count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(*target.start, (count, len(target.lower)))


def bounded(target: Target) -> Callable:
    return lambda x: target.log_density(x, np) if ((x >= target.lower) & (x <= target.upper)).all() else -np.inf


def by_emcee(target: Target, seed: int) -> np.ndarray:
    import emcee

    np.random.seed(seed)
    walkers = max(32, 2 * len(target.lower) + 2)
    sampler = emcee.EnsembleSampler(walkers, len(target.lower), bounded(target))
    sampler.run_mcmc(starts(target, walkers, seed), target.budget // walkers)
    return sampler.get_chain(discard=target.budget // walkers // 4).swapaxes(0, 1)


def by_bumps(target: Target, seed: int) -> np.ndarray:
    from bumps.dream.core import Dream

    np.random.seed(seed)
    chains = 10 * len(target.lower)
    model = SimpleNamespace(
        map=lambda points: np.array([target.log_density(x, np) for x in points]),
        bounds=(target.lower, target.upper),
        labels=None,
    )
    burn = target.budget // 4
    options = {"draws": target.budget - burn, "burn": burn, "alpha": 0, "monitor": lambda *_: True}
    with contextlib.redirect_stdout(io.StringIO()):
        state = Dream(model=model, population=starts(target, chains, seed)[None], **options).sample()
    return state.chains()[1].swapaxes(0, 1)


# The variants change the package's code, which no stored program must outlive.
NO_JUMPS = {"_JUMPS": (0.0, 0.0)}
SAMPLERS: dict[str, tuple[Callable, list]] = {
    "jaxde": (ours, []),
    "DE-MCzs alone": (ours, [mock.patch.multiple(solver, **NO_JUMPS)]),
    "DREAM(ZS) alone": (
        ours,
        [mock.patch.multiple(solver, **NO_JUMPS), mock.patch.object(solver.Sampler, "de_move", dream_move)],
    ),
    "emcee": (by_emcee, []),
    "bumps": (by_bumps, []),
}


def measure(name: str, target: Target, runs: int) -> str:
    sampler, patches = SAMPLERS[name]
    rows = []
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        if name == "jaxde":
            sampler(target, runs)
        for seed in range(runs):
            started = time.perf_counter()
            draws = sampler(target, seed)
            seconds = time.perf_counter() - started
            rhat, ess = jax.lax.map(diagnose, jnp.moveaxis(draws, 2, 0))
            points = draws.reshape(-1, draws.shape[-1])
            off = np.abs(points.mean(axis=0) - target.mean) / np.sqrt(target.variance)
            wrong = np.abs(points.var(axis=0) / target.variance - 1)
            rows.append([1000 * ess.min() / target.budget, ess.min() / seconds, rhat.max(), off.max(), wrong.max()])
    medians = "{:7.1f} per 1,000 evaluations, {:7.0f} per s, R̂ {:.3f}, means off by {:.3f} σ, variances by {:.1%}"
    return f"{medians.format(*np.median(rows, axis=0))}; the worst run has {min(row[0] for row in rows):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", default=list(TARGETS), choices=list(TARGETS))
    parser.add_argument("--samplers", nargs="+", default=["jaxde", "emcee", "bumps"], choices=list(SAMPLERS))
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    variants = [name for name in given.samplers if SAMPLERS[name][0] is ours]
    if len(variants) > 1:
        parser.error("the variants of jaxde would share compiled programs; give each its own command")
    jax.config.update("jax_enable_x64", True)
    with mock.patch.dict("os.environ", {} if variants == ["jaxde"] else {"JAXDE_CACHE": "off"}):
        for target in given.targets:
            for name in given.samplers:
                print(f"{target:14} {name:16}", measure(name, TARGETS[target], given.runs), flush=True)


if __name__ == "__main__":
    main()
