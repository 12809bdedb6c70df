"""Local descents from one starting point after another."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec, Task
from jaxde.operators import Generation, Points, QuasiNewton
from jaxde.operators.quasi_newton import CENTRAL, FORWARD, START, QuasiNewtonState
from jaxde.solvers.quasi_newton import QuasiNewtonSolver

_CANDIDATES = 4
_LOCAL = QuasiNewtonSolver()
# A search that is behind has stalled once it would need this many more iterations to catch up.
ITERATIONS_TO_CATCH_UP = 1000


class Memory(NamedTuple):
    descent: QuasiNewtonState
    restarts: Array
    leads: Array  # whether this descent has reached the incumbent

    @property
    def is_between_descents(self) -> Array:
        return self.descent.phase == START


def _as_candidates(given: int | None) -> int | None:
    return None if given is None else checks.whole_number("candidates", given)


class MultiStart(Solver):
    """See `multi_start`."""

    candidates: int | None = static(default=None, converter=_as_candidates)

    def bind(self, task: Task) -> MultiStart | None:
        return None if _LOCAL.bind(task) is None else self

    def spec(self, dim: int) -> Spec:
        return _LOCAL.spec(dim)._replace(first_count=self.candidates or _CANDIDATES)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        population, descent = _LOCAL.init(gen)
        return population, Memory(descent=descent, restarts=jnp.int32(0), leads=jnp.asarray(False))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        return _LOCAL.ask(gen, memory.descent)

    def request(self, gen: Generation, memory: Memory) -> Request:
        return _LOCAL.request(gen, memory.descent)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        population, descent = _LOCAL.tell(gen, memory.descent, trials, notes)
        leads = memory.leads | (~gen.incumbent[None].beats(trials) & trials.mask).any()
        memory = memory._replace(descent=descent, leads=leads)

        def restart() -> Memory:
            x, x_scale = next_start(gen, memory.restarts)
            descent = QuasiNewton().start(gen, x, x_scale, trials.constraint_count)
            return Memory(descent=descent, restarts=memory.restarts + 1, leads=jnp.asarray(False))

        is_over = _LOCAL.done(gen, descent) | _is_not_worth_finishing(gen, memory)
        return population, lax.cond(is_over, restart, lambda: memory)


def _is_not_worth_finishing(gen: Generation, memory: Memory) -> Array:
    descent = memory.descent
    gap = descent.iterate.values[0] - gen.incumbent.fitness
    has_stalled = (gap > ITERATIONS_TO_CATCH_UP * descent.rate_of_improvement) & gen.incumbent.is_feasible
    # Only the leader is worth the evaluations of its last digits.
    is_on_last_digits = descent.method >= (FORWARD if gen.has_gradients else CENTRAL)
    return (descent.iterations > 3) & (has_stalled | (is_on_last_digits & ~memory.leads))


def next_start(gen: Generation, restarts: Array) -> tuple[Array, Array]:
    """Return a point and its scale: in turn anywhere, near the incumbent, and at any order of magnitude."""
    box = gen.box
    incumbent = gen.incumbent.x
    first, second = gen.rng.uniform((2, gen.dim + 1))
    anywhere = box.at(first[1:])

    # Some coordinates move far and the others not at all, which moves one atom or one peak and keeps the rest.
    origin = jnp.clip(0, box.start_lower, box.start_upper)
    magnitudes = jnp.clip(jnp.abs(incumbent - origin), 1e-6 * box.widths, box.widths)
    near_scale = jnp.where(first[0] < 0.5, magnitudes, box.widths / 4)
    near = incumbent + jnp.where(second[1:] < second[0], 4 * near_scale * (first[1:] - 0.5), 0)

    # Loose bounds often hold a parameter that is many times smaller than they are.
    small = (anywhere - origin) * jnp.exp(-math.log(1e4) * second[0] * second[1:])

    x = lax.select_n(restarts % 3, anywhere, near, origin + small)
    x_scale = lax.select_n(restarts % 3, box.widths, near_scale, jnp.abs(small))
    return jnp.clip(x, box.lower, box.upper), x_scale


def multi_start(*, candidates: int | None = None) -> MultiStart:
    """`quasi_newton` descents, one after another, until the evaluations are spent.

    The first starts from the incumbent, which at the start of a run is the best of so many `candidates`, by default
    four. The later ones start in turn anywhere in the box, near the incumbent, and at a random order of magnitude. A
    descent ends early if, at its rate of improvement, it will not reach the incumbent.

    Examples:
        >>> def waves(x):
        ...     return (x**2 - 10 * jax.numpy.cos(3 * x)).sum()
        >>> result = jaxde.minimize(waves, -9, 9, algorithm=jaxde.multi_start(), key=jax.random.key(0), budget=1000)
        >>> print(f"{result.fun:.3f}")
        -10.000
    """
    return MultiStart(candidates=candidates)
