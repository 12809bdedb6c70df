"""SciPy's strategies and its two ways of updating, as algorithms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.module import replace_unchecked
from jaxde._base.types import PyTree
from jaxde.algorithms.classical import de
from jaxde.algorithms.recipe import Recipe
from jaxde.api.scipy_compat.functions import WrongShape
from jaxde.chains.state import State
from jaxde.operators import Generation, Mutation, Points

_STEMS = {
    "best1": "best/1",
    "best2": "best/2",
    "rand1": "rand/1",
    "rand2": "rand/2",
    "randtobest1": "rand-to-best/1",
    "currenttobest1": "current-to-best/1",
}
_STRATEGIES = {short + kind: f"{name}/{kind}" for short, name in _STEMS.items() for kind in ("bin", "exp")}


class GivenTrials(Mutation):
    """Trials that a callable strategy has made in Python, and left in the memory."""

    def init(self, gen: Generation) -> Array:
        return gen.x

    def propose(self, gen: Generation, memory: Array, F: Array) -> tuple[Array, PyTree]:
        return memory, ()


class Immediate(Recipe):
    """Immediate updating: a step is one member's trial, built from the population that the last step left."""

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        population, memory = super().init(gen)
        return population, (memory, self.control.sample(gen, memory.control).F[0])

    def ask(self, gen: Generation, memory: PyTree) -> tuple[Array, PyTree]:
        inner, F = memory
        trials, notes = Recipe.ask(replace_unchecked(self, control=replace_unchecked(self.control, F=F)), gen, inner)
        return trials[gen.nit % gen.rows][None], notes

    def count(self, gen: Generation, memory: PyTree) -> int:
        return 1

    def tell(self, gen: Generation, memory: PyTree, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        (inner, F) = memory
        turn = gen.nit % gen.rows
        placed = trials[jnp.zeros_like(gen.index)].replace(present=trials.mask[0] & (gen.index == turn))
        population, inner = super().tell(gen, inner, placed, notes)
        # A dithered F lasts until every member has had its turn.
        return population, (inner, jnp.where(turn == gen.rows - 1, self.control.sample(gen, inner.control).F[0], F))


def algorithm_of(strategy: Any, size: int, mutation: Any, recombination: float, immediate: bool = False) -> Recipe:
    if callable(strategy):
        # A final size keeps the members sorted, and SciPy's strategies expect the best one first.
        recipe = Recipe(pop_size=size, final_size=size, mutation=GivenTrials(), crossover="none", repair="redraw")
    else:
        ends = np.ravel(mutation).tolist()
        for value in ends:
            checks.number("mutation", value, 0, 2)
        if len(ends) not in (1, 2):
            raise ValueError(f"mutation={mutation!r} must be a number or a pair (min, max)")
        checks.probabilities(recombination=recombination)
        F = ends[0] if len(ends) == 1 else (min(ends), max(ends))
        name = checks.look_up("strategy", strategy, _STRATEGIES)
        recipe = de(name, pop_size=size, F=F, CR=recombination, exclude_best=False, repair="redraw")
    return Immediate(**vars(recipe)) if immediate else recipe


def with_trials(state: State, strategy: Callable, rng: np.random.Generator, immediate: bool) -> State:
    """The state with the trials of a callable strategy, for the members whose turn is next."""
    population = np.array(state.population)
    trials = population.copy()
    for i in [int(state.nit) % len(trials)] if immediate else range(len(trials)):
        trial = np.asarray(strategy(i, population, rng=rng), float)
        if trial.shape != population.shape[1:]:
            raise WrongShape(f"strategy returned shape {trial.shape}; it must return {population.shape[1:]}")
        trials[i] = trial
    if immediate:
        return state.replace(memory=(state.memory[0]._replace(mutation=trials), state.memory[1]))
    return state.replace(memory=state.memory._replace(mutation=trials))
