"""Damped Gauss-Newton descents for a sum of squares, from many starting points in lockstep."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec, Task
from jaxde.contract.padding import Paddable
from jaxde.operators import Generation, Points, uniform
from jaxde.operators.generation import GRADIENT_COST
from jaxde.solvers import differences
from jaxde.solvers.descents.damped_steps import damped_step, linear_model, predicted_gain
from jaxde.solvers.descents.ends import Ends, KeepsEnds
from jaxde.solvers.descents.lockstep import by_descent, interleaved, restarted
from jaxde.solvers.matrices import matmul
from jaxde.solvers.minima.valleys import are_close

_FIRST_DAMPING = 0.1
_MAX_DAMPING = 1e8
_RUNG = 8.0  # between the dampings that are tried at once
_MAX_STARTS = 256
_MOST_FREE_STARTS = 8  # where no batch has to be filled
_ITERATIONS_TO_CATCH_UP = 20


class Descent(NamedTuple):
    """The memory has a row of each field for every start."""

    point: Points  # its value is NaN until it is evaluated
    model: Array  # see `linear_model`
    scales: Array  # the longest that each column of the Jacobian has been (Moré 1978)
    x_scale: Array
    damping: Array
    rate_of_improvement: Array  # a running mean of what an iteration gains
    iterations: Array
    restarts: Array
    ends: Ends | None = None


class LevenbergMarquardt(Solver, Paddable, KeepsEnds):
    """See `levenberg_marquardt`. `bind` sets `batch_size` and `keeps_ends`."""

    starts: int | None = static(default=None, converter=checks.optional_count("starts"))
    dampings: int | None = static(default=None, converter=checks.optional_count("dampings"))
    batch_size: int | None = static(default=None)
    keeps_ends: bool | None = static(default=None)

    def bind(self, task: Task) -> LevenbergMarquardt | None:
        if task.integers.all():
            return None
        if self.batch_size is not None:
            return self
        # Each start should get a few descents of some dozens of iterations.
        free = min(max(1, task.budget // (100 * GRADIENT_COST)), _MOST_FREE_STARTS)
        starts = min(free if task.batch_size is None else task.batch_size // (self.dampings or 1), _MAX_STARTS)
        return self.replace(starts=self.starts or max(1, starts), batch_size=task.width, keeps_ends=task.wants_ends)

    def spec(self, dim: int) -> Spec:
        return Spec(
            min_evaluations=3 + max(dim, GRADIENT_COST),
            first_count=self.batch_size,
            reads_outputs=True,
            jacobian_rows=self.starts or 1,
        )

    def padded(self, dim: int) -> LevenbergMarquardt | None:
        follows_the_budget = self.batch_size == 1 and 2 < (self.starts or 1) <= _MOST_FREE_STARTS
        return self.replace(starts=_MOST_FREE_STARTS) if follows_the_budget else None

    def _group(self, gen: Generation) -> tuple[int, int, np.ndarray]:
        """Return how many starts go in lockstep, the dampings that each tries, and the coordinates it differences."""
        differenced = np.flatnonzero(gen.continuous & (not gen.has_gradients)).astype(np.int32)
        width = self.batch_size or 1
        count = self.starts or 1
        needed = (self.dampings or 1) + len(differenced)
        count = count if gen.has_gradients or width == 1 else max(1, min(count, width // needed))
        rows = -(-count * needed // width) * width
        return count, self.dampings or rows // count - len(differenced), differenced

    def init(self, gen: Generation) -> tuple[Points, Descent]:
        x = jnp.concatenate([gen.x[:1], uniform(gen.rng, self.starts or 1, gen.box)[1:]])
        numbers = jnp.arange(len(x), dtype=jnp.int32)
        memory = jax.vmap(lambda x, number: _begin(gen, x, gen.box.widths, number))(x, numbers)
        return gen.population.bare(), memory._replace(ends=jax.vmap(Ends.empty)(x) if self.keeps_ends else None)

    def ask(self, gen: Generation, memory: Descent) -> tuple[Array, PyTree]:
        count, dampings, differenced = self._group(gen)
        group = jax.tree.map(lambda field: field[:count], memory)

        def points(descent: Descent) -> Array:
            x = descent.point.x
            step = functools.partial(damped_step, descent.model, scales=descent.scales, x=x, box=gen.box)
            ends = x[None] + jax.vmap(step)(descent.damping * _ladder(dampings).astype(x.dtype))
            nudges = jnp.diag(_difference_steps(gen, ends[0], descent.x_scale))[differenced]
            return jnp.concatenate([ends, ends[:1] + nudges])

        rows = interleaved(jax.vmap(points)(group), gen.true_size)
        left_over = -len(rows) % (self.batch_size or 1)
        return jnp.concatenate([rows, uniform(gen.rng, left_over, gen.box)]) if left_over else rows, ()

    def request(self, gen: Generation, memory: Descent) -> Request:
        count, dampings, differenced = self._group(gen)
        if gen.true_size is None:
            return Request(jacobians=count)
        return Request(count=gen.true_size * (dampings + len(differenced)), jacobians=gen.true_size)

    def tell(self, gen: Generation, memory: Descent, trials: Points, notes: PyTree) -> tuple[Points, Descent]:
        count, dampings, differenced = self._group(gen)
        trials = by_descent(trials[: count * (dampings + len(differenced))], count, gen.true_size)

        def go_on(descent: Descent, trials: Points, exact: Array | None, draws: Array) -> Descent:
            residuals: Array = trials.outputs[0]  # type: ignore[index]
            jacobian = _differences(trials, differenced) if exact is None else exact[-len(residuals) :]
            is_free = gen.continuous & (gen.box.lower < gen.box.upper)
            model = linear_model(jnp.where(is_free[None], jacobian, 0), residuals)
            descent, is_over, is_minimum = _learn(gen, descent, trials[:dampings].bare(keep_mask=True), model)
            ends = _with_end(gen, descent, is_minimum, len(residuals))
            descent = restarted(gen, descent._replace(ends=None), is_over, draws, functools.partial(_begin, gen))
            return descent._replace(ends=ends)

        group = jax.tree.map(lambda field: field[:count], memory)
        group = jax.vmap(go_on)(group, trials, gen.jacobians, gen.rng.uniform((count, 2, gen.dim + 1)))
        return gen.population, jax.tree.map(lambda field, own: field.at[:count].set(own), memory, group)


def _begin(gen: Generation, x: Array, x_scale: Array, restarts: Array) -> Descent:
    """With an empty model the first step is zero, so the first trial is `x` itself."""
    zero = jnp.zeros((), x.dtype)
    return Descent(
        point=Points(x=x, fitness=zero + jnp.nan, violation=None if gen.incumbent.violation is None else zero),
        model=jnp.zeros((gen.dim + 1, gen.dim + 1), x.dtype),
        scales=jnp.zeros_like(x),
        x_scale=x_scale,
        damping=zero + _FIRST_DAMPING,
        rate_of_improvement=zero,
        iterations=jnp.int32(0),
        restarts=restarts,
    )


def _ladder(count: int) -> np.ndarray:
    """Return the multiples of the damping that are tried at once: 1, 1/8, 8, 1/64 and so on, or finer ones if many."""
    rungs = np.arange(1, count + 1)
    return (_RUNG ** min(1, 12 / count)) ** (rungs // 2 * np.where(rungs % 2, 1, -1))


def _difference_steps(gen: Generation, x: Array, x_scale: Array) -> Array:
    """Return a step for each coordinate, which does not vanish with it, and goes backwards from an upper bound."""
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), 1e-3 * x_scale), gen.box.widths)
    return differences.inwards(
        differences.step_lengths(x, sizes, gen.box.widths, differences.FORWARD_POWER), x, gen.box
    )


def _differences(trials: Points, differenced: np.ndarray) -> Array:
    """Return the Jacobian at the first trial, from the last ones, each of which differs from it in one coordinate."""
    nudged = trials[len(trials) - len(differenced) :]
    steps = (nudged.x - trials.x[:1]).sum(axis=1, keepdims=True)
    quotients = jnp.where(nudged.mask[:, None], (nudged.outputs - trials.outputs[:1]) / steps, 0)  # type: ignore[index,operator]
    return jnp.zeros((quotients.shape[1], trials.x.shape[1]), quotients.dtype).at[:, differenced].set(quotients.T)


def _learn(gen: Generation, descent: Descent, trials: Points, model: Array) -> tuple[Descent, Array, Array]:
    """Move to the first trial if it is better, and adapt the damping.

    Say also whether the descent is over, and whether it has ended at a minimum.
    """
    old = descent.point
    first = trials[0]
    is_new = descent.iterations == 0
    moves = first.beats(old.replace(present=jnp.asarray(True)))

    promised = predicted_gain(descent.model, first.x - old.x)
    gained = 1 - (jnp.linalg.norm(model[:, -1]) / jnp.linalg.norm(descent.model[:, -1])) ** 2
    agreement = jnp.nan_to_num(jnp.clip(gained / promised, 0, 1))
    ladder = jnp.asarray(_ladder(len(trials)), first.x.dtype)
    winner = trials.argbest()
    after_success = ladder[winner] * jnp.maximum(0.2, 1 - (2 * agreement - 1) ** 3)  # Nielsen 1999
    after_failure = jnp.where(trials[winner].bare().beats(old), ladder[winner], 4 * ladder.max())
    damping = descent.damping * jnp.where(is_new, 1, jnp.where(moves, after_success, after_failure))

    gain = jnp.where(is_new, 0, old.fitness - first.fitness)
    rate = jnp.where(moves, (descent.rate_of_improvement + gain) / 2, descent.rate_of_improvement)
    eps = float(jnp.finfo(first.x.dtype).eps)
    point = old.where(moves, first.bare())
    model = jnp.where(moves, model, descent.model)
    lengths = jnp.linalg.norm(model[:, :-1], axis=0)
    scales = jnp.maximum(descent.scales, lengths)
    descent = descent._replace(
        point=point,
        model=model,
        scales=scales,
        damping=jnp.maximum(damping, eps**2),
        rate_of_improvement=rate,
        iterations=descent.iterations + 1,
    )

    has_converged = ~is_new & ~(jnp.abs(promised) > eps) & ((damping < 1e-8) | ~moves)
    gap = point.fitness - gen.incumbent.fitness
    lags = (descent.iterations > 5) & (gap > _ITERATIONS_TO_CATCH_UP * rate) & gen.incumbent.is_feasible
    is_over = has_converged | lags | (damping > _MAX_DAMPING) | ~jnp.isfinite(point.fitness)
    is_stationary = has_converged | (damping > _MAX_DAMPING) | (jnp.abs(promised) * point.fitness < 1e-4 * gap)
    return descent, is_over, is_over & is_stationary & first.mask & point.is_feasible


def _with_end(gen: Generation, descent: Descent, is_minimum: Array, residual_count: int) -> Ends | None:
    """Two ends are the same if they are within half a standard error, by the linear model at the new one."""
    if (ends := descent.ends) is None:
        return None
    x, cost = descent.point.x, descent.point.fitness
    changes = matmul(ends.x - x[None], descent.model[:, :-1].T)
    is_near = (changes**2).sum(axis=1) <= cost / (2 * residual_count)
    is_near = is_near | are_close(gen.box, ends.x, x[None], float(jnp.finfo(x.dtype).eps) ** 0.6)
    return ends.add(gen, x, cost, is_minimum, is_near)


def levenberg_marquardt(*, starts: int | None = None, dampings: int | None = None) -> LevenbergMarquardt:
    """Levenberg-Marquardt descents for a sum of squared residuals r, inside the box, until the evaluations are spent.

        x ← x + argmin ‖r + J·p‖² + λ·‖S·p‖²

    J is the Jacobian: exact if the run offers gradients, and otherwise by differences in the same generation. S has the
    lengths of its columns, so the parameters may have any scale. The damping λ falls while steps succeed. So many
    `starts` go in lockstep, each trying so many `dampings` at once; by default they fill a batch. The first starts from
    the incumbent. One that has converged, or will not catch up, starts again as in `multi_start`.

    `least_squares` gives it the residuals. For `minimize`, return them as the aux. It keeps to constraints, but does
    not slide along them as `quasi_newton` does.

    Examples:
        >>> def valley(x):
        ...     return [10 * (x[1] - x[0] ** 2), 1 - x[0]]
        >>> local = jaxde.levenberg_marquardt(starts=4)
        >>> fit = jaxde.least_squares(valley, [-2, -2], 2, algorithm=local, key=jax.random.key(0), budget=500)
        >>> print(fit.x.round(3))
        [1. 1.]
    """
    return LevenbergMarquardt(starts=starts, dampings=dampings)
