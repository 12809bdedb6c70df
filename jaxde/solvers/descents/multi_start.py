"""Local descents from one starting point after another."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec, Task
from jaxde.operators import Generation, Points, uniform
from jaxde.operators.points import where_rows, write_over
from jaxde.solvers.descents.bfgs import QuasiNewton
from jaxde.solvers.descents.descent import CENTRAL, DONE, FORWARD, TURNING, QuasiNewtonState
from jaxde.solvers.descents.ends import Ends, KeepsEnds
from jaxde.solvers.descents.lockstep import by_descent, for_each, interleaved, restarted
from jaxde.solvers.descents.quasi_newton import QuasiNewtonSolver
from jaxde.solvers.minima.valleys import are_close

_CANDIDATES = 4
_RUNGS = 8  # the lengths of step that a descent gets before the batch is shared with another
_MAX_STARTS = 64
# A search that is behind has stalled once it would need this many more iterations to catch up.
ITERATIONS_TO_CATCH_UP = 1000


class Memory(NamedTuple):
    """Where several descents go in lockstep, each array has a row for each."""

    descent: QuasiNewtonState
    restarts: Array
    leads: Array  # whether this descent has reached the incumbent
    ends: Ends | None = None


class MultiStart(Solver, KeepsEnds):
    """See `multi_start`. `bind` sets the other fields.

    Attributes:
        starts: the most descents that go in lockstep. The memory is the same with exact gradients and without.
        batch_size: the points of a generation.
        is_batch_free: whether the solver chose that number, so that with exact gradients it need not be filled.
    """

    candidates: int | None = static(default=None, converter=checks.optional_count("candidates"))
    starts: int | None = static(default=None)
    batch_size: int | None = static(default=None)
    is_batch_free: bool | None = static(default=None)
    keeps_ends: bool | None = static(default=None)

    def bind(self, task: Task) -> MultiStart | None:
        if task.integers.all():
            return None
        if self.starts is not None:
            return self
        if task.batch_size is None:
            # Short generations are slow, so a budget that can afford it gets longer ones.
            starts = 4 if task.budget >= 200 * task.dim else 1
            batch_size = min(task.dim + 6, 64) if task.budget >= 500 * task.dim else 1
        else:
            starts = max(1, min(task.batch_size // 4, _MAX_STARTS))
            batch_size = task.batch_size
        candidates = task.in_whole_batches(self.candidates or _CANDIDATES)
        return MultiStart(
            candidates=candidates,
            starts=starts,
            batch_size=batch_size,
            is_batch_free=task.batch_size is None,
            keeps_ends=task.wants_ends,
        )

    def spec(self, dim: int) -> Spec:
        spec = QuasiNewtonSolver().spec(dim)
        return spec._replace(first_count=self.candidates or _CANDIDATES, jacobian_rows=self.starts or 1)

    def _group(self, gen: Generation) -> tuple[int, QuasiNewton, int]:
        """Return how many descents go in lockstep, the search that each is, and the rows that are left over."""
        batch_size = 1 if gen.has_gradients and self.is_batch_free else self.batch_size or 1
        count = self.starts or 1
        count = count if gen.has_gradients else max(1, min(batch_size // (gen.dim + _RUNGS), count))
        width = batch_size // count
        return (count, QuasiNewton(width=width), batch_size % count) if width > 1 else (count, QuasiNewton(), 0)

    def _in_use(self, memory: Memory, count: int) -> Memory:
        return jax.tree.map(lambda field: field[:count] if memory.leads.ndim else field[None], memory)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        def begin(x: Array, number: Array) -> Memory:
            descent = QuasiNewton().start(gen, x, gen.box.widths, gen.population.constraint_count)
            return Memory(descent, number, leads=jnp.asarray(False), ends=Ends.empty(x) if self.keeps_ends else None)

        if (self.starts or 1) == 1:
            return gen.population, begin(gen.x[0], jnp.int32(0))
        x = jnp.concatenate([gen.x[:1], uniform(gen.rng, self.starts - 1, gen.box)])  # type: ignore[operator]
        return gen.population, jax.vmap(begin)(x, jnp.arange(len(x), dtype=jnp.int32))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        count, local, left_over = self._group(gen)
        rows = local.rows(gen)
        spare = uniform(gen.rng, count * rows + left_over, gen.box)
        own_spare = spare[left_over:].reshape(count, rows, -1)
        points = for_each(lambda *own: local.ask(gen, *own), self._in_use(memory, count).descent, own_spare)
        return jnp.concatenate([interleaved(points), spare[:left_over]]), ()

    def request(self, gen: Generation, memory: Memory) -> Request:
        count, local, _ = self._group(gen)
        descents = self._in_use(memory, count).descent
        points = None if count > 1 else local.points(gen, jax.tree.map(lambda field: field[0], descents))
        return Request(count=points, jacobians=count * jnp.int32(local.wants_gradient(descents).any()))

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        count, local, left_over = self._group(gen)
        group = self._in_use(memory, count)
        trials = by_descent(trials[: len(trials) - left_over], count)

        def learn(own: Memory, trials: Points, jacobians: Array | None) -> Memory:
            descent = local.learn(gen.replace(jacobians=jacobians), own.descent, trials)
            leads = own.leads | (~gen.incumbent[None].beats(trials) & trials.mask).any()
            return own._replace(descent=descent, leads=leads)

        def turn() -> QuasiNewtonState:
            return for_each(lambda descent: local.turn(gen, descent), group.descent)

        def begin(x: Array, x_scale: Array, restarts: Array) -> Memory:
            descent = local.start(gen, x, x_scale, trials.constraint_count)
            return Memory(descent=descent, restarts=restarts, leads=jnp.asarray(False))

        def go_on(own: Memory, draws: Array) -> Memory:
            is_over = (own.descent.phase == DONE) | _is_not_worth_finishing(gen, own)
            ends = _with_end(gen, own, is_over)
            return restarted(gen, own._replace(ends=None), is_over, draws, begin)._replace(ends=ends)

        group = for_each(learn, group, trials, None if gen.jacobians is None else gen.jacobians[:count, None])
        is_turning = (group.descent.phase == TURNING).any()
        group = group._replace(descent=turn() if count == 1 else lax.cond(is_turning, turn, lambda: group.descent))
        group = for_each(go_on, group, gen.rng.uniform((count, 2, gen.dim + 1)))
        group = lax.optimization_barrier(group)  # or XLA copies each array that it reads while it writes it
        written = _with_leading if memory.leads.ndim else lambda _, new: new[0]
        return gen.population, jax.tree.map(written, memory, group)


def _with_leading(field: Array, new: Array) -> Array:
    """As `write_over`. For one row, XLA merges this with what a batch of runs does to the same arrays."""
    if len(new) > 1:
        return write_over(field, new)
    return where_rows(jnp.arange(len(field), dtype=jnp.int32) == 0, new, field)


def _with_end(gen: Generation, memory: Memory, is_over: Array) -> Ends | None:
    if (ends := memory.ends) is None:
        return None
    x, values = memory.descent.iterate
    is_minimum = is_over & (memory.descent.f_scale > 0) & jnp.isfinite(values[0]) & (values[1:] <= 0).all()
    is_near = are_close(gen.box, ends.x, x[None], min(float(jnp.finfo(x.dtype).eps) ** 0.25, 3e-3))
    return ends.add(gen, x, values[0], is_minimum, is_near)


def _is_not_worth_finishing(gen: Generation, memory: Memory) -> Array:
    descent = memory.descent
    gap = descent.iterate.values[0] - gen.incumbent.fitness
    has_stalled = (gap > ITERATIONS_TO_CATCH_UP * descent.rate_of_improvement) & gen.incumbent.is_feasible
    # Only the leader is worth the evaluations of its last digits.
    is_on_last_digits = descent.method >= (FORWARD if gen.has_gradients else CENTRAL)
    is_over = (descent.iterations > 3) & (has_stalled | (is_on_last_digits & ~memory.leads))
    if gen.continuous.all():
        return is_over
    # These integers may leave the other coordinates no feasible point.
    is_infeasible = (descent.iterate.values[1:] > 0).any()
    return is_over | (is_infeasible & (is_on_last_digits | (descent.iterations > 5 + gen.dim // 2)) & ~memory.leads)


def multi_start(*, candidates: int | None = None) -> MultiStart:
    """`quasi_newton` descents, one after another, until the evaluations are spent.

    The first starts from the incumbent, which at the start of a run is the best of so many `candidates`, by default
    four. The later ones start in turn anywhere in the box, near the incumbent, and at a random order of magnitude. A
    descent ends early if, at its rate of improvement, it will not reach the incumbent. Several descents go in lockstep
    if one cannot fill a batch, and four do if there are exact gradients and at least 200·D evaluations.

    Examples:
        >>> def waves(x):
        ...     return (x**2 - 10 * jax.numpy.cos(3 * x)).sum()
        >>> result = jaxde.minimize(waves, -9, 9, algorithm=jaxde.multi_start(), key=jax.random.key(0), budget=1000)
        >>> print(f"{result.fun:.3f}")
        -10.000
    """
    return MultiStart(candidates=candidates)
