"""Tests between algorithms, on one function and across functions. Smaller errors are better; NaN is worst."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.stats on first use, which takes as long as loading JAX
from numpy.typing import ArrayLike

ALPHA = 0.05
# Up to these sizes of the smaller and the larger sample, the rank-sum test is exact.
_EXACT_UP_TO = 12, 200


def _ordered(errors: ArrayLike) -> np.ndarray:
    values = np.asarray(errors, float)
    return np.where(np.isnan(values), np.inf, values)


def mean_and_deviation(errors: ArrayLike) -> tuple[float, float]:
    """The deviation divides by n − 1, and is 0 for one run. Scaling keeps errors such as 1e-200 from underflowing."""
    values = np.asarray(errors, float)
    scale = np.abs(values).max()
    with np.errstate(invalid="ignore"):
        deviation = scale * np.std(values / scale, ddof=1) if len(values) > 1 and scale != 0 else 0.0
        return float(values.mean()), float(deviation)


class RankSum(NamedTuple):
    """`mark` is "+" (better), "-" (worse) or "=". `effect` is Vargha and Delaney's A: the chance that a run
    beats one of the baseline, ties counting half."""

    mark: str
    p: float
    effect: float


def rank_sum(errors: ArrayLike, baseline: ArrayLike) -> RankSum:
    """Wilcoxon's two-sided rank-sum test at the 5% level.

    If one sample has at most 12 runs and the other at most 200, p is exact, ties included. Otherwise it comes
    from the normal approximation, corrected for ties.
    """
    ours = _ordered(errors)
    theirs = _ordered(baseline)
    ranks = scipy.stats.rankdata(np.concatenate([ours, theirs]))
    if np.ptp(ranks) == 0:
        return RankSum("=", 1.0, 0.5)
    test = scipy.stats.mannwhitneyu(ranks[len(ours) :], ranks[: len(ours)])
    effect = float(test.statistic) / (len(ours) * len(theirs))
    smaller, larger = sorted(np.split(ranks, [len(ours)]), key=len)
    is_small = len(smaller) <= _EXACT_UP_TO[0] and len(larger) <= _EXACT_UP_TO[1]
    p = _exact_p(smaller, ranks) if is_small else float(test.pvalue)
    return RankSum("=" if p >= ALPHA else "+" if effect > 0.5 else "-", p, effect)


def stratified_rank_sum(pairs: Sequence[tuple[ArrayLike, ArrayLike]]) -> tuple[float, float]:
    """Test errors against a baseline's on several functions at once (van Elteren 1960).

    Return the mean chance that a run beats a run of the baseline on the same function, and the two-sided p.
    """
    excess = variance = 0.0
    for errors, baseline in pairs:
        ranks = scipy.stats.rankdata(np.concatenate([_ordered(errors), _ordered(baseline)]))
        count = np.size(errors)
        excess += (ranks[:count] - ranks.mean()).sum() / (len(ranks) + 1)
        variance += count * (len(ranks) - count) * ranks.var(ddof=1) / len(ranks) / (len(ranks) + 1) ** 2
    effect = float(np.mean([rank_sum(*pair).effect for pair in pairs]))
    return effect, float(2 * scipy.stats.norm.sf(abs(excess) / variance**0.5)) if variance else 1.0


def u_scores(curves: Sequence[ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    """Return each algorithm's points for accuracy and for speed on one function, as in the CEC contest of 2026.

    An algorithm has a row for each run, with its least error so far at the same counts as all others. Every pair of
    runs awards a point to the lower final error, and one to the run that first reached the higher of the two.
    """
    tables = [np.atleast_2d(_ordered(each)) for each in curves]
    runs = np.concatenate(tables)
    finals = runs[:, -1]
    # The place at which the row's run reached the worse of its own and the column's final error.
    arrivals = np.array([np.searchsorted(-run, -np.maximum(run[-1], finals)) for run in runs])

    def points(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        by_run = ((ours < theirs) + (ours == theirs) / 2).sum(axis=1) - 0.5  # a run does not meet itself
        return np.bincount(np.repeat(range(len(tables)), list(map(len, tables))), by_run)

    return points(finals[:, None], finals[None]), points(arrivals, arrivals.T)


def _exact_p(sample: np.ndarray, ranks: np.ndarray) -> float:
    """Twice the share of all choices from `ranks` whose sum is as far out as the sample's. SciPy's ignores ties."""
    doubled, observed = (2 * ranks).astype(int), int(2 * sample.sum())  # tied ranks may end in a half
    ways = np.zeros((len(sample) + 1, len(sample) * doubled.max() + 1))  # by the number chosen, and their sum
    ways[0, 0] = 1
    for rank in doubled:
        ways[1:, rank:] += ways[:-1, :-rank].copy()
    return min(1.0, float(2 * min(ways[-1, : observed + 1].sum(), ways[-1, observed:].sum()) / ways[-1].sum()))


class SignedRank(NamedTuple):
    """`r_plus` sums the ranks of the functions on which the algorithm is better than its baseline."""

    r_plus: float
    r_minus: float
    p: float


def signed_rank(means: ArrayLike, baseline: ArrayLike) -> SignedRank:
    """Wilcoxon's two-sided signed-rank test over functions. The ranks of ties are split between the sums."""
    ours = _ordered(means)
    theirs = _ordered(baseline)
    gains = np.subtract(theirs, ours, out=np.zeros_like(ours), where=ours != theirs)
    ranks = scipy.stats.rankdata(np.abs(gains))
    r_plus = float(ranks[gains > 0].sum() + ranks[gains == 0].sum() / 2)
    p = scipy.stats.wilcoxon(np.sign(gains) * ranks, zero_method="zsplit").pvalue if gains.any() else 1.0
    return SignedRank(r_plus, float(ranks.sum()) - r_plus, float(p))


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Holm's step-down correction for testing all of these at once."""
    p = np.asarray(p_values, float)
    order = np.argsort(p_values)
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum(1, np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)))
    return adjusted


class Friedman(NamedTuple):
    """Average ranks (1 is best), the test's p, and each algorithm's Holm-corrected p against the best ranked."""

    ranks: np.ndarray
    p: float
    p_against_best: np.ndarray


def friedman(means: ArrayLike) -> Friedman:
    """From a table with a row per function and a column per algorithm. p is NaN for fewer than three algorithms."""
    table = scipy.stats.rankdata(_ordered(means), axis=1)
    (functions, count) = table.shape
    ranks = table.mean(axis=0)
    p = np.nan if count < 3 else scipy.stats.friedmanchisquare(*table.T).pvalue if np.ptp(table) else 1.0
    others = np.arange(count) != ranks.argmin()
    against_best = np.full(count, np.nan)
    z = (ranks[others] - ranks.min()) / np.sqrt(count * (count + 1) / (6 * functions))
    against_best[others] = holm(2 * scipy.stats.norm.sf(z))
    return Friedman(ranks, float(p), against_best)


def critical_difference(algorithms: int, functions: int) -> float:
    """The least difference of two average ranks that Nemenyi's test finds significant at the 5% level."""
    quantile = scipy.stats.studentized_range.ppf(1 - ALPHA, algorithms, np.inf) / np.sqrt(2)
    return float(quantile * np.sqrt(algorithms * (algorithms + 1) / (6 * functions)))


def indistinct_groups(ranks: np.ndarray, difference: float) -> list[tuple[int, int]]:
    """The first and last index of each longest stretch of ascending ranks that spans less than `difference`."""
    lasts = (np.searchsorted(ranks, ranks + difference) - 1).tolist()
    return [(j, last) for j, last in enumerate(lasts) if last > j and last not in lasts[:j]]


TARGETS = 10.0 ** np.linspace(2, -8, 51)
"""COCO's target errors."""


def targets_reached(curves: np.ndarray, targets: np.ndarray = TARGETS) -> np.ndarray:
    """For each column of errors, the share of the targets that its runs have reached."""
    return (curves[..., None] <= targets).mean(axis=(0, -1))
