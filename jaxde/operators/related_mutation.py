"""Trigonometric mutation, difference-vector reuse and DEGL's neighbourhood mutation."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import static
from jaxde.operators.archive import add_to_archive, empty_archive
from jaxde.operators.generation import Generation
from jaxde.operators.mutation import Mutation, add_differences, toward
from jaxde.operators.points import Points, take
from jaxde.operators.selection import Outcome


def trigonometric_point(a: Points, b: Points, c: Points) -> Array:
    """Return (a + b + c)/3 + (p_b − p_a)(a − b) + (p_c − p_b)(b − c) + (p_a − p_c)(c − a), with p ∝ |f|."""
    magnitudes = [jnp.abs(point.fitness)[:, None] for point in (a, b, c)]
    total = magnitudes[0] + magnitudes[1] + magnitudes[2]
    pa, pb, pc = (jnp.where(jnp.isfinite(total) & (total > 0), m / total, 1 / 3) for m in magnitudes)
    return (a.x + b.x + c.x) / 3 + (pb - pa) * (a.x - b.x) + (pc - pb) * (b.x - c.x) + (pa - pc) * (c.x - a.x)


class Trigonometric(Mutation):
    """`trigonometric_point` of three donors with the given `probability`, else rand/1 (Fan and Lampinen 2003).

    It depends on the objective's offset, and favours the worse point where values are negative.
    """

    probability: ArrayLike = 0.05

    def __post_init__(self) -> None:
        checks.probabilities(probability=self.probability)

    def __call__(self, gen: Generation, F: Array) -> Array:
        a, b, c = (gen.population[r] for r in gen.donors(3))
        chosen = gen.rng.bernoulli((gen.rows, 1), self.probability)
        return jnp.where(chosen, trigonometric_point(a, b, c), add_differences(a.x, F, b.x, c.x))


class DifferenceReuse(Mutation):
    """rand/1 whose difference is, with the given `probability`, one that succeeded before (Ghosh et al. 2020).

    Up to NP unscaled differences of accepted trials are kept, with random removal.
    """

    probability: ArrayLike = 0.5

    def __post_init__(self) -> None:
        checks.probabilities(probability=self.probability)

    def init(self, gen: Generation) -> Points:
        return empty_archive(gen.population, gen.rows)

    def propose(self, gen: Generation, memory: Points, F: Array) -> tuple[Array, Array]:
        r1, r2, r3 = gen.donors(3)
        reuse = gen.rng.bernoulli((gen.rows, 1), self.probability) & (memory.size > 0)
        difference = jnp.where(reuse, memory[gen.draw([memory.size])[0]].x, gen[r2] - gen[r3])
        return gen[r1] + F * difference, difference

    def update(self, gen: Generation, memory: Points, notes: Array, outcome: Outcome) -> Points:
        return add_to_archive(gen.rng, memory, gen.population.replace(x=notes), outcome.accepted, gen.size)


class Neighbourhood(Mutation):
    """DEGL (Das et al. 2009): v = w·g + (1 − w)·l, a blend of two current-to-best/1 mutants.

    g uses the whole population, l only the members within ⌈`radius`·NP⌉ places on a ring. Each member's
    weight w evolves by the same step as g, within [0.05, 0.95], and is kept if its trial is accepted.
    """

    radius: float = static(default=0.05)

    def __post_init__(self) -> None:
        checks.number("radius", self.radius, 0, 0.5)

    def init(self, gen: Generation) -> Array:
        return gen.rng.uniform((gen.rows, 1), 0.05, 0.95)

    def neighbours(self, gen: Generation) -> list[Array]:
        """Return for each target the best member of its neighbourhood, and two donors from it."""
        reach = max(1, min(math.ceil(self.radius * gen.rows - 1e-9), (gen.rows - 1) // 2))
        width = 2 * reach + 1
        # The least rank over a window, by doubling: a table of all neighbours would be quadratic in NP.
        least = take(gen.ranks, (gen.index - reach) % gen.size)
        covered = 1
        while covered < width:
            stride = min(covered, width - covered)
            least = jnp.minimum(least, take(least, (gen.index + stride) % gen.size))
            covered += stride
        offsets = gen.draw([width, width], avoid=[jnp.int32(reach)])
        return [gen.at_rank(least), *((gen.index + offset - reach) % gen.size for offset in offsets)]

    def propose(self, gen: Generation, memory: Array, F: Array) -> tuple[Array, Array]:
        def current_to(values: Array, factor: Array, guide: Array, plus: Array, minus: Array) -> Array:
            guided = toward(values, take(values, guide.reshape(-1)), factor)
            return add_differences(guided, factor, take(values, plus), take(values, minus))

        everyone = gen.best, *gen.donors(2)
        mean_F = jnp.mean(jnp.atleast_2d(F), axis=1, keepdims=True)
        weight = jnp.clip(current_to(memory, mean_F, *everyone), 0.05, 0.95)
        return toward(current_to(gen.x, F, *self.neighbours(gen)), current_to(gen.x, F, *everyone), weight), weight

    def update(self, gen: Generation, memory: Array, notes: Array, outcome: Outcome) -> Array:
        return jnp.where(outcome.accepted[:, None], notes, memory)

    def reorder(self, memory: Array, order: Array) -> Array:
        return take(memory, order)
