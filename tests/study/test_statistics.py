import itertools

import numpy as np
import pytest
from scipy import stats

from jaxde.study.reporting import statistics
from jaxde.study.reporting.published import Figure


def test_rank_sum():
    assert statistics.rank_sum([1, 2, 3, 4, 5], [6, 7, 8, 9, 10]) == ("+", pytest.approx(2 / 252), 1)
    assert statistics.rank_sum([np.nan] * 5, [6, 7, 8, 9, 10]).mark == "-"
    assert statistics.rank_sum([1, 3], [2, 3])[::2] == ("=", 0.625)
    assert statistics.rank_sum([0] * 9, [0] * 9) == ("=", 1, 0.5)


def test_ties_do_not_make_three_runs_significant():
    assert statistics.rank_sum([0, 0, 0], [1, 1, 1]) == ("=", pytest.approx(0.1), 1)


@pytest.mark.parametrize("sizes", [(1, 5), (4, 4), (7, 3), (6, 7)])
def test_small_samples_with_ties_get_the_p_of_all_permutations(sizes):
    rng = np.random.default_rng(0)
    for _ in range(5):
        ours, theirs = rng.integers(0, 3, sizes[0]), rng.integers(1, 4, sizes[1])
        ranks = stats.rankdata([*ours, *theirs])
        sums, observed = np.sum(list(itertools.combinations(ranks, sizes[0])), axis=1), ranks[: sizes[0]].sum()
        expected = min(1, 2 * np.mean(sums <= observed), 2 * np.mean(sums >= observed))
        assert statistics.rank_sum(ours, theirs).p == pytest.approx(expected)


def test_few_functions_with_tied_gains_get_an_exact_signed_rank_test():
    assert statistics.signed_rank([0] * 5, [1] * 5).p == pytest.approx(2 / 32)


def test_signed_rank():
    assert statistics.signed_rank([1, 5, 2, np.inf], [4, 4, 9, np.inf])[:2] == (7.5, 2.5)
    # As Li and Gong 2021 print it for a win on all 30 functions.
    assert statistics.signed_rank(np.zeros(30), np.arange(1, 31)) == (465, 0, pytest.approx(1.86e-9, rel=2e-3))


def test_holm():
    np.testing.assert_allclose(statistics.holm([0.04, 0.01, 0.03, 0.9]), [0.09, 0.04, 0.09, 0.9])


def test_friedman():
    test = statistics.friedman([[1, 2, 3], [1, 2, 3], [1, 3, 2], [0, 5, 9]])
    assert test.ranks.tolist() == [1, 2.25, 2.75]
    assert test.p == pytest.approx(np.exp(-6.5 / 2))
    np.testing.assert_allclose(test.p_against_best, [np.nan, 0.0771, 0.02666], rtol=1e-3)


def test_tiny_errors_keep_their_deviation():
    assert statistics.mean_and_deviation([1e-200, 3e-200])[1] / 1e-200 == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    ("figure", "errors", "agrees"),
    [
        (Figure("1.00E-27", "0", 25), [9e-9, 9e-9], True),
        (Figure("2.09E+01", "0", 25), [20.949] * 2, True),
        (Figure("2.09E+01", "0", 25), [20.951] * 2, False),
        (Figure("1.00E+02", "2.00E+01", 25), [112.4, 118.4], True),  # 3·√(9 + 16) + 0.5 away at most
        (Figure("1.00E+02", "2.00E+01", 25), [112.6, 118.6], False),
        (Figure("0.00E+00", "0.00E+00", 25), [1e-3, 1e-3], False),
    ],
)
def test_agreement(figure, errors, agrees):
    assert figure.agrees_with(np.array(errors)) == agrees


def test_the_critical_difference_of_demsars_tables():
    """Demšar 2006 has q = 2.569 for four algorithms and 3.164 for ten, and finds 1.25 for four on 14 data sets."""
    assert statistics.critical_difference(4, 14) == pytest.approx(1.25, abs=0.005)
    assert statistics.critical_difference(10, 1) == pytest.approx(3.164 * np.sqrt(110 / 6), rel=1e-3)
    assert statistics.indistinct_groups(np.array([1, 1.5, 1.9, 2.6, 5]), 1) == [(0, 2), (2, 3)]


def test_the_share_of_targets():
    curves = np.array([[np.nan, 1e3, 1.1, 0], [np.inf, 100, 1.1, 1.1]])
    np.testing.assert_allclose(statistics.targets_reached(curves), np.array([0, 1, 20, 61]) / 102)
