import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import operators as ops

from helpers import assert_distributed, over_keys, points

nan, inf = np.nan, np.inf


@pytest.mark.parametrize("rows", [40, 700])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_order_is_that_of_a_stable_sort_with_nan_last(rows, dtype):
    values = np.random.default_rng(0).choice([nan, -nan, inf, -inf, 0.0, -0.0, 1, -1, 2.5, -1e-30], rows).astype(dtype)
    population = ops.Points(x=jnp.zeros((rows, 1)), fitness=jnp.asarray(values))
    np.testing.assert_array_equal(population.order(), np.argsort(values, kind="stable"))
    assert population.argbest() == np.nanargmin(values)


def test_feasible_then_least_violating_then_nan_then_padding():
    population = points(range(6), [nan, -9, 5, 3, -20, -99]).replace(violation=jnp.array([0, 1, 0, 0, 2.0, 0])).first(5)
    assert population.order().tolist() == [3, 2, 1, 4, 0, 5]
    assert population.argbest() == 3


@pytest.mark.parametrize("accept_ties", [True, False])
def test_selection(accept_ties):
    targets, trials = points([0] * 7, [3, 3, 3, nan, inf, 3, 3]), points([1] * 7, [1, 3, nan, inf, 2, -inf, 0]).first(6)
    survivors, outcome = ops.select(targets, trials, accept_ties)
    assert survivors.x[:, 0].tolist() == [1, accept_ties, 0, 1, 1, 1, 0]
    assert outcome.improved.tolist() == [1, 0, 0, 1, 1, 1, 0]
    assert outcome.gain.tolist() == [2, 0, 0, 0, 0, 0, 0]


def test_gain_follows_the_feasibility_order():
    targets = points([0] * 3, [1, 5, 5]).replace(violation=jnp.array([4.0, 0, 0]))
    trials = points([1] * 3, [9, 3, 0]).replace(violation=jnp.array([1.0, 0, 1]))
    assert ops.compare(targets, trials).gain.tolist() == [3, 2, 0]


def archived(key, **options):
    """Two old points, room for three, and three of four newcomers."""
    old, wanted = points([0, 1, -1]).first(2), jnp.array([True, False, True, True])
    archive = ops.add_to_archive(ops.Rng(key), old, points([2, 9, 3, 4]), wanted, 3, **options)
    return (2 ** archive.x[:, 0]).sum().astype(int)


def test_a_full_archive_keeps_a_uniform_subset_of_old_and_new():
    assert_distributed(over_keys(archived, 10_000), [subset.bit_count() == 3 for subset in range(32)])


def test_overwriting_equals_the_sequential_rule():
    chances = np.zeros(32)
    for first, second in itertools.product(range(3), repeat=2):
        slots = [0, 1, 2]
        slots[first] = 3
        slots[second] = 4
        chances[sum(2**point for point in slots)] += 1
    assert_distributed(over_keys(lambda key: archived(key, overwrite=True), 10_000), chances)


def test_padding_never_beats_padding_under_constraints():
    """A shrunken population would otherwise learn from trials that were never counted."""
    members = points([0, 1], [5, 5]).replace(violation=jnp.zeros(2)).first(1)
    trials = points([2, 3], [1, 1]).replace(violation=jnp.zeros(2)).first(1)
    assert ops.compare(members, trials).improved.tolist() == [True, False]
