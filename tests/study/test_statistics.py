import numpy as np
import pytest

from jaxde.study import statistics
from jaxde.study.published import Figure


def test_rank_sum():
    assert statistics.rank_sum([1, 2, 3, 4, 5], [6, 7, 8, 9, 10]) == ("+", pytest.approx(2 / 252), 1)
    assert statistics.rank_sum([np.nan] * 5, [6, 7, 8, 9, 10]).mark == "-"
    assert statistics.rank_sum([1, 3], [2, 3])[::2] == ("=", 0.625)
    assert statistics.rank_sum([0] * 9, [0] * 9) == ("=", 1, 0.5)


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
