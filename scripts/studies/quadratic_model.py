"""Would the default gain from ranking CMA-ES's samples by a quadratic model, as lq-CMA-ES does (Hansen 2019)?

    python scripts/studies/quadratic_model.py [default | with-model | model-alone] [--instances 21 22]

It gives the share of BBOB's targets that is reached in 10 dimensions with 2,000 evaluations, and the processor time of
a first call. "with-model" is the default with this solver in place of its CMA-ES. Give each its own command, since they
must share no compiled program.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import time
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from beside_others import TARGETS, Finished, bbob
from jax import Array

import jaxde
from jaxde import operators as ops
from jaxde.algorithms import default_recipe
from jaxde.solvers.cma.covariance import CMAState

DIM = 10
BUDGET = 2000
SAMPLES = 10
TERMS = DIM * (DIM + 3) // 2 + 1
ADAPTATION = ops.CovarianceAdaptation(samples=SAMPLES)


class Memory(NamedTuple):
    distribution: CMAState
    samples: Array  # those that are evaluated come first, and the others in the model's order
    values: Array
    evaluated: Array
    wanted: Array
    x: Array  # the archive, newest first
    f: Array


def terms_of(z: Array) -> Array:
    first, second = np.triu_indices(DIM, 1)
    return jnp.concatenate([jnp.ones_like(z[:, :1]), z, z**2, z[:, first] * z[:, second]], axis=1)


def coefficients(z: Array, f: Array) -> Array:
    """Fit a linear, a diagonal or a full model to the best three quarters, with weights from 20 down to 1."""
    count = jnp.isfinite(f).sum()
    used = jnp.select([0.75 * count >= 1.1 * TERMS, 0.75 * count >= 1.1 * (2 * DIM + 1)], [TERMS, 2 * DIM + 1], DIM + 1)
    rows = jnp.minimum(count, jnp.maximum(used + 2, jnp.floor(0.75 * (count + 1))))
    ranks = f.argsort().argsort()
    weights = jnp.where(ranks < rows, 20 - 19 * ranks / jnp.maximum(1, rows - 1), 0)
    design = weights[:, None] * terms_of(z) * (jnp.arange(TERMS) < used)[None]
    return jnp.linalg.lstsq(design, weights * jnp.nan_to_num(f - jnp.nanmin(f)), rcond=1e-12)[0]


def kendall(a: Array, b: Array, counts: Array) -> Array:
    first, second = (jnp.where(counts[:, None] & counts[None], jnp.sign(v[:, None] - v[None]), 0) for v in (a, b))
    return jnp.nan_to_num((first * second).sum() / jnp.sqrt((first**2).sum() * (second**2).sum()))


def stationary_point(c: Array) -> Array:
    mixed = jnp.zeros((DIM, DIM)).at[np.triu_indices(DIM, 1)].set(c[2 * DIM + 1 :])
    hessian = 2 * jnp.diag(c[DIM + 1 : 2 * DIM + 1]) + mixed + mixed.T
    slopes = c[1 : DIM + 1]
    return jnp.where(hessian.any(), -jnp.linalg.pinv(hessian) @ slopes, -1e3 * slopes)


class ModelCMA(jaxde.Solver):
    warm_sigma: float = 0.2

    def spec(self, dim: int) -> jaxde.Spec:
        return jaxde.Spec(pop_size=SAMPLES, first_count=1, min_evaluations=SAMPLES)

    def init(self, gen: ops.Generation) -> tuple[ops.Points, Memory]:
        sigma = jnp.where(jnp.isnan(gen.population.fitness[0]), 0.2, self.warm_sigma)
        distribution = ADAPTATION.start(gen, gen.x[0], sigma)
        archive = jnp.tile(gen.x[:1], (2 * TERMS, 1)), jnp.full(2 * TERMS, jnp.nan)
        samples = ADAPTATION.ask(gen, distribution)
        memory = Memory(distribution, samples, jnp.zeros(SAMPLES), jnp.int32(0), jnp.int32(5), *archive)
        return gen.population[jnp.zeros(SAMPLES, jnp.int32)].first(1), memory

    def ask(self, gen: ops.Generation, memory: Memory) -> tuple[Array, tuple]:
        return ops.fold(jnp.roll(memory.samples, -memory.evaluated, axis=0), gen.box), ()

    def request(self, gen: ops.Generation, memory: Memory) -> jaxde.Request:
        return jaxde.Request(count=memory.wanted - memory.evaluated)

    def tell(self, gen: ops.Generation, memory: Memory, trials: ops.Points, notes: tuple) -> tuple[ops.Points, Memory]:
        distribution, samples, values, before, evaluated, x, f = memory
        places = jnp.arange(SAMPLES)
        values = jnp.where(places < before, values, jnp.roll(trials.fitness, before))
        rows = jnp.arange(len(f))
        rows = jnp.where(rows < evaluated - before, rows, rows - (evaluated - before) + SAMPLES)
        x = jnp.concatenate([jnp.roll(samples, -before, axis=0), x])[rows]
        f = jnp.concatenate([trials.fitness, f])[rows]

        def whitened(points: Array) -> Array:
            return ADAPTATION.steps_to(gen, distribution, points)[1]

        c = coefficients(whitened(x), f)

        def model(points: Array) -> Array:
            return terms_of(whitened(points)) @ c

        guesses = model(samples)
        is_trusted = kendall(model(x[:15]), f[:15], jnp.isfinite(f[:15])) >= 0.85
        order = jnp.where(places < evaluated, -jnp.inf, guesses).argsort(stable=True)
        wanted = jnp.minimum(SAMPLES, evaluated + (evaluated + 1) // 2)
        going_on = gen.population, Memory(distribution, samples[order], values, evaluated, wanted, x, f)

        least = jnp.min(values, where=places < evaluated, initial=jnp.inf)
        told = jnp.where(evaluated == SAMPLES, values, guesses - guesses.min() + least)
        updated = ADAPTATION.tell(gen, distribution, ops.Points(x=samples, fitness=told))
        guess = distribution.mean + distribution.sigma * gen.box.widths * (distribution.cholesky @ stationary_point(c))
        length = jnp.linalg.norm(ADAPTATION.steps_to(gen, updated, guess[None])[1])
        factor = jnp.where(length > DIM**0.5, jnp.linalg.norm(gen.rng.normal(DIM)) / length, 1)
        fresh = ADAPTATION.ask(gen, updated)
        injected = updated.mean + factor * (guess - updated.mean)
        fresh = fresh.at[0].set(jnp.where(jnp.isfinite(injected).all(), injected, fresh[0]))
        members = trials.replace(x=ops.fold(samples, gen.box), fitness=told).first(SAMPLES)
        ended = members, Memory(updated, fresh[model(fresh).argsort()], values, jnp.int32(0), jnp.int32(1), x, f)
        return jax.tree.map(lambda a, b: jnp.where(is_trusted | (evaluated == SAMPLES), a, b), ended, going_on)

    def done(self, gen: ops.Generation, memory: Memory) -> Array:
        return memory.distribution.is_degenerate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("search", choices=["default", "with-model", "model-alone"])
    parser.add_argument("--instances", type=int, nargs="+", default=[21, 22])
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    os.environ["JAXDE_CACHE"] = "off"
    if given.search == "with-model":
        mock.patch.object(default_recipe, "_cma_es", lambda *_: ModelCMA(warm_sigma=0.01)).start()
    alone = jaxde.chain(jaxde.phase(ModelCMA(), fresh=True), repeat=True)
    options = {"algorithm": alone if given.search == "model-alone" else None, "budget": BUDGET}

    def solve(fun: object, seed: int) -> None:
        with contextlib.suppress(Finished):
            jaxde.minimize(fun, np.full(DIM, -5.0), 5, key=jax.random.key(seed), host=True, batched=True, **options)

    started = time.process_time()
    solve(lambda rows: np.abs(rows - 1).max(axis=1), 0)
    print(f"a first call takes {time.process_time() - started:.1f} s", flush=True)
    shares = np.zeros((24, len(given.instances)))
    for row, column in np.ndindex(shares.shape):
        problem = bbob(row + 1, DIM, given.instances[column])
        solve(lambda rows, problem=problem: problem(rows)[0], given.instances[column])
        shares[row, column] = np.mean(min(problem.errors[:BUDGET]) <= TARGETS)
    print("by function:", *(f"{share:.2f}" for share in shares.mean(axis=1)))
    print(f"{given.search}: {shares.mean():.3f} of the targets, on JAX {jax.__version__}")


if __name__ == "__main__":
    main()
