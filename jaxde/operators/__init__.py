"""The parts from which variants are composed. All are pure functions of arrays."""

import importlib
from typing import TYPE_CHECKING

from jaxde._base.module import Module, static
from jaxde.operators.adaptation import (
    History,
    RunningMeans,
    SuccessHistory,
    TwoRanges,
    gain_weights,
    lehmer_mean,
    sample_around,
    weighted_mean,
)
from jaxde.operators.archive import add_to_archive, empty_archive
from jaxde.operators.box import Box, latin_hypercube, uniform
from jaxde.operators.constraints import EpsilonLevel, newton_steps
from jaxde.operators.control import Bimodal, Constant, Control, Parameters, PerDimensionF, SelfAdaptive
from jaxde.operators.crossover import binomial, binomial_mask, exponential, no_crossover, sees_generation
from jaxde.operators.dominance import dominance_table, dominates, is_on_front, survivors, violations_of
from jaxde.operators.donors import (
    ExponentialRanks,
    LinearRanks,
    distinct_indices,
    free_indices,
    weighted_ranks,
)
from jaxde.operators.eigenvector import Eigenvector, principal_axes
from jaxde.operators.folding import fold
from jaxde.operators.generation import Generation
from jaxde.operators.mutation import (
    Best,
    CurrentToBest,
    CurrentToRand,
    Mutation,
    Rand,
    RandToBest,
    add_differences,
    toward,
)
from jaxde.operators.points import Points
from jaxde.operators.pruning import prune_by_area, prune_by_crowding, prune_by_indicator
from jaxde.operators.random import Rng
from jaxde.operators.ranked_mutation import (
    CurrentToPBest,
    OrderedBest,
    OrderedPBest,
    QuasiReflection,
    RandToPBest,
    RankBands,
    ordered_step,
)
from jaxde.operators.related_mutation import (
    DifferenceReuse,
    Neighbourhood,
    Trigonometric,
    trigonometric_point,
)
from jaxde.operators.repair import clip, midpoint, no_repair, redraw, redraw_near, reflect, wrap
from jaxde.operators.selection import Outcome, compare, select
from jaxde.operators.sinusoidal import Sinusoidal, SuccessWindow, planned_generations

if TYPE_CHECKING:
    from jaxde.solvers.cma.covariance import CovarianceAdaptation
    from jaxde.solvers.descents.bfgs import QuasiNewton

# These two are public here, and live with their solvers, which are built on this package.
_WITH_SOLVERS = {"CovarianceAdaptation": "jaxde.solvers.cma.covariance", "QuasiNewton": "jaxde.solvers.descents.bfgs"}


def __getattr__(name: str) -> type:
    if name not in _WITH_SOLVERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_WITH_SOLVERS[name]), name)


__all__ = [
    "Best",
    "Bimodal",
    "Box",
    "Constant",
    "Control",
    "CovarianceAdaptation",
    "CurrentToBest",
    "CurrentToPBest",
    "CurrentToRand",
    "DifferenceReuse",
    "Eigenvector",
    "EpsilonLevel",
    "ExponentialRanks",
    "Generation",
    "History",
    "LinearRanks",
    "Module",
    "Mutation",
    "Neighbourhood",
    "OrderedBest",
    "OrderedPBest",
    "Outcome",
    "Parameters",
    "PerDimensionF",
    "Points",
    "QuasiNewton",
    "QuasiReflection",
    "Rand",
    "RandToBest",
    "RandToPBest",
    "RankBands",
    "Rng",
    "RunningMeans",
    "SelfAdaptive",
    "Sinusoidal",
    "SuccessHistory",
    "SuccessWindow",
    "Trigonometric",
    "TwoRanges",
    "add_differences",
    "add_to_archive",
    "binomial",
    "binomial_mask",
    "clip",
    "compare",
    "distinct_indices",
    "dominance_table",
    "dominates",
    "empty_archive",
    "exponential",
    "fold",
    "free_indices",
    "gain_weights",
    "is_on_front",
    "latin_hypercube",
    "lehmer_mean",
    "midpoint",
    "newton_steps",
    "no_crossover",
    "no_repair",
    "ordered_step",
    "planned_generations",
    "principal_axes",
    "prune_by_area",
    "prune_by_crowding",
    "prune_by_indicator",
    "redraw",
    "redraw_near",
    "reflect",
    "sample_around",
    "sees_generation",
    "select",
    "static",
    "survivors",
    "toward",
    "trigonometric_point",
    "uniform",
    "violations_of",
    "weighted_mean",
    "weighted_ranks",
    "wrap",
]
