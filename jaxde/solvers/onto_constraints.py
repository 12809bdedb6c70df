"""Moving the trials of a front onto its constraints.

A front is spread over the box, so one linear model of the constraints does not serve all of it. Each row of trials
keeps a model of its own instead, which passes through its last trial and learns by Broyden's update (1965).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec
from jaxde.operators import Generation, Points, dominates
from jaxde.operators.constraints import fitted_gradients, shortest_solution
from jaxde.operators.points import where_rows
from jaxde.solvers.matrices import matmul

_PASSES = 6  # of a projection, each of which may meet further bounds and constraints
_RETRIES = 3  # for a trial that has missed
_NARROW = 0.01  # of a constraint's typical size: two that leave a narrower band are an equality


class Models(NamedTuple):
    """Linear models of the constraints, a row for each. Gradients are per width of the box."""

    x: Array
    values: Array
    gradients: Array


class Memory(NamedTuple):
    inner: PyTree
    models: Models
    aims: Array  # for each constraint, the value to which a trial that breaks it is moved
    retries: Array  # for each row, how often its trial has been tried; 0 if a new one is due


class OntoConstraints(Solver):
    """A solver that is already bound, of whose trials a `share` is moved onto the constraints that it would break."""

    inner: Solver
    share: float = static()

    def spec(self, dim: int) -> Spec:
        return self.inner.spec(dim)._replace(reads_constraints=True)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        population, inner = self.inner.init(gen)
        values: Array = gen.population.constraint_values  # type: ignore[assignment]
        gradients, spread = fitted_gradients(gen.population)
        gradients = gradients / spread * gen.box.widths[None]
        models = Models(gen.x, values, jnp.broadcast_to(gradients, (gen.rows, *gradients.shape)))
        return population, Memory(inner, models, _aims(values), jnp.zeros(gen.rows, jnp.int32))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        trials, notes = self.inner.ask(gen, memory.inner)
        trials = where_rows(memory.retries > 0, memory.models.x, trials)

        def moved(x: Array) -> tuple[Array, Models]:
            distances = jnp.sum(_in_widths(gen, memory.models.x - x[None]) ** 2, axis=1)
            nearest = jnp.argmin(jnp.where(jnp.isfinite(memory.models.values).all(axis=1), distances, jnp.inf))
            model = jax.tree.map(lambda field: field[nearest], memory.models)
            return _projected(gen, x, model, memory.aims), model

        projected, models = jax.vmap(moved)(trials)
        is_moved = jnp.arange(len(trials), dtype=jnp.int32) < math.ceil(self.share * len(trials))
        return where_rows(is_moved, projected, trials), (notes, models, is_moved)

    def request(self, gen: Generation, memory: Memory) -> Request:
        return self.inner.request(gen, memory.inner)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        notes, used, is_moved = notes
        population, inner = self.inner.tell(gen, memory.inner, trials, notes)
        values: Array = trials.constraint_values  # type: ignore[assignment]
        is_usable = trials.mask & jnp.isfinite(values).all(axis=1)
        models = jax.vmap(lambda *row: _updated(gen, *row))(used, trials.x, values)

        # A trial that has missed gets another step if it would have been of use.
        as_if_feasible = trials.replace(violation=jnp.zeros_like(trials.fitness))
        is_of_use = ~jax.vmap(lambda trial: dominates(population, trial[None]).any())(as_if_feasible)
        is_retried = is_usable & is_moved & (values > 0).any(axis=1) & is_of_use & (memory.retries < _RETRIES)
        retries = jnp.where(is_retried, memory.retries + 1, 0)
        return population, Memory(inner, where_rows(is_usable, models, memory.models), memory.aims, retries)


def _in_widths(gen: Generation, steps: Array) -> Array:
    widths = gen.box.against(steps).widths
    return steps / jnp.where(widths > 0, widths, 1)


def _aims(values: Array) -> Array:
    """Return 0 for an inequality, and for the two sides of an equality the middle of the band between them."""
    is_usable = jnp.isfinite(values).all(axis=1, keepdims=True)
    sizes = jnp.mean(jnp.abs(values), axis=0, where=is_usable)

    def aim(column: Array, size: Array) -> Array:
        sums = values + column[:, None]
        least = jnp.min(sums, axis=0, where=is_usable, initial=jnp.inf)
        most = jnp.max(sums, axis=0, where=is_usable, initial=-jnp.inf)
        is_other_side = (most <= 0) & (least > -_NARROW * size)
        return jnp.min(most / 2, where=is_other_side, initial=0)

    return jax.vmap(aim)(values.T, sizes)


def _projected(gen: Generation, x: Array, model: Models, aims: Array) -> Array:
    """Return x after the least move inside the box that satisfies the constraints, as far as the model knows them."""
    box = gen.box.inner()
    # A little past an edge, so that rounding does not leave the point outside.
    aims = aims - 10 * float(jnp.finfo(x.dtype).eps) * jnp.abs(model.gradients).sum(axis=1)

    def one_pass(_: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, is_active, is_free = found
        expected = model.values + matmul(model.gradients, _in_widths(gen, x - model.x))
        is_active |= expected > aims / 2
        gradients = jnp.where(is_active[:, None] & is_free[None], model.gradients, 0)
        lengths = jnp.linalg.norm(gradients, axis=1)
        weights = jnp.where(lengths > 0, 1 / lengths, 0)
        move = shortest_solution(weights[:, None] * gradients, (weights * (expected - aims))[:, None])[:, 0]
        wanted = x - jnp.where(jnp.isfinite(move).all(), move * gen.box.widths, 0)
        allowed = jnp.where(wanted == x, x, jnp.clip(wanted, box.lower, box.upper))
        return allowed, is_active, is_free & (allowed == wanted)

    start = x, jnp.zeros(len(aims), bool), jnp.asarray(gen.continuous)
    return lax.fori_loop(0, _PASSES, one_pass, start)[0]


def _updated(gen: Generation, model: Models, x: Array, values: Array) -> Models:
    """Return the model that passes through a new point, with the least change of its gradients."""
    step = _in_widths(gen, x - model.x)
    surprise = values - model.values - matmul(model.gradients, step)
    # The floor keeps a very short step from turning rounding errors into slopes.
    change = jnp.outer(surprise, step) / (jnp.sum(step**2) + float(jnp.finfo(x.dtype).eps))
    return Models(x, values, model.gradients + jnp.where(jnp.isfinite(change), change, 0))
