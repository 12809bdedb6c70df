"""The options that factories pass on, with their types. `Algorithm` and `Recipe` describe them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypedDict

from jax import Array
from jax.typing import ArrayLike

from jaxde.algorithms.recipe import Archive
from jaxde.contract import Algorithm, PopSize
from jaxde.operators import Box, Control, Eigenvector, EpsilonLevel, Mutation, Rng
from jaxde.operators.crossover import Crossover
from jaxde.operators.dominance import Pruning
from jaxde.operators.repair import Repair


class AlgorithmOptions(TypedDict, total=False):
    pop_size: PopSize
    restrained: bool
    repair: str | Repair | None
    sampling: str | Callable[[Rng, int, Box], Array]
    constraint_handling: EpsilonLevel | bool | None


class ShrinkingOptions(AlgorithmOptions, total=False):
    mutation: Mutation | Callable | str | None
    final_size: int | None


class RdexOptions(ShrinkingOptions, total=False):
    perturbation: ArrayLike | None
    ordered_from: ArrayLike | None
    ordered_grows: bool | None


class RecipeOptions(ShrinkingOptions, total=False):
    control: Control
    crossover: str | Crossover | None
    eigenvector: Eigenvector | None
    archive: Archive | float | None
    accept_ties: bool
    repair_mutants: bool


class ConstantOptions(RecipeOptions, total=False):
    """For a variant of `de`."""

    F: ArrayLike | tuple[ArrayLike, ArrayLike]
    CR: ArrayLike
    jitter: ArrayLike | None
    dither_each: bool
    strategy: str


class JdeOptions(RecipeOptions, total=False):
    """For a variant of `jde`."""

    tau_F: ArrayLike
    tau_CR: ArrayLike
    unconditional: bool
    random_start: bool


class RunningMeansOptions(RecipeOptions, total=False):
    """For a variant of `jade` with a mutation of its own."""

    c: ArrayLike


class JadeOptions(RunningMeansOptions, total=False):
    p: ArrayLike
    strategy: str


class HistoryOptions(RecipeOptions, total=False):
    """For a variant of `shade` with a mutation of its own."""

    slots: int


class OppositionOptions(RecipeOptions, total=False):
    jumping_rate: ArrayLike


class FrontOptions(RecipeOptions, total=False):
    pruning: str | Pruning


class CodeOptions(AlgorithmOptions, total=False):
    restrain_all: bool


class SadeOptions(AlgorithmOptions, total=False):
    learning_period: int
    frozen_best: bool


class RelayOptions(AlgorithmOptions, total=False):
    search: Algorithm | None


class DefaultOptions(RelayOptions, RecipeOptions, total=False):
    """Those that a relay does not have go to its DE."""
