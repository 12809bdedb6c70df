import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import operators as ops

from helpers import KEY, assert_distributed, assert_rate, generation, over_keys, points


def test_four_members_give_a_uniform_permutation_of_the_other_three():
    r1, r2, r3 = over_keys(lambda key: generation(range(4), key=key).donors(3), 6000)
    for target in range(4):
        allowed = [sorted([target, *r]) == [0, 1, 2, 3] for r in itertools.product(range(4), repeat=3)]
        assert_distributed(16 * r1[:, target] + 4 * r2[:, target] + r3[:, target], allowed)


@pytest.mark.parametrize("avoid", [(), (2,), (4, 1), (3, 3), (0, 9), (5, 0, 5)])
def test_exclusions_may_repeat_or_lie_out_of_range(avoid):
    a, b = ops.distinct_indices(ops.Rng(KEY), 30_000, [5, 7], [jnp.int32(index) for index in avoid])
    allowed = np.array([[i != j and i not in avoid and j not in avoid for j in range(7)] for i in range(5)])
    assert_distributed(7 * a + b, allowed)


def test_only_the_last_donor_reaches_the_filled_part_of_the_archive():
    archive = points([10, 11, 12, 13]).first(2)

    def draw(key):
        gen = generation(range(4), key=key, archive=archive)
        r1, r2 = gen.donors(2, archive=True)
        return r1[0], gen.pooled(r2).x[0, 0].astype(int)

    r1, x2 = over_keys(draw, 10_000)
    assert_distributed(r1, [0, 1, 1, 1])
    assert_distributed(x2[r1 == 1], [0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0])


@pytest.mark.parametrize(("p", "pool"), [(0.01, 2), (0.25, 3), (0.5, 5)])
def test_pbest_pool_rounds_halves_up_and_has_at_least_two(p, pool):
    drawn = over_keys(lambda key: generation(range(10), -np.arange(10), key).pbest(p), 500)
    assert_distributed(drawn, [0] * (10 - pool) + [1] * pool)


@pytest.mark.parametrize(
    ("law", "weights"),
    [(ops.LinearRanks(8.0), 8.0 - np.arange(8)), (ops.ExponentialRanks(3 / 8), np.exp(-3 * np.arange(8) / 8))],
)
@pytest.mark.parametrize(("count", "avoid"), [(8, ()), (8, (3, 0, 3)), (4, (1, 6))])
def test_rank_weights_are_renormalised_without_the_exclusions(law, weights, count, avoid):
    ranks = ops.weighted_ranks(ops.Rng(KEY), 50_000, law, count, [jnp.int32(rank) for rank in avoid])
    assert_distributed(ranks, [w if j < count and j not in avoid else 0 for j, w in enumerate(weights)])


def test_wang_table_1():
    """How often unrestrained indices make differences vanish, for NP = 30."""
    x = np.random.default_rng(0).random(30)

    def draw(key):
        gen = generation(x, key=key, restrained=False)
        return gen.donors(4), ops.Best()(gen, 1.0), ops.Best(differences=2)(gen, 1.0), ops.CurrentToBest()(gen, 1.0)

    (r1, r2, r3, r4), best_1, best_2, current_to_best = over_keys(draw, 20_000)
    assert_rate(r1 == r2, 1 / 30)
    assert_rate((r1 == r2) & (r3 == r4), 1 / 900)
    assert_rate((r1 == r2) ^ (r3 == r4), 2 * 29 / 900)
    assert_rate(np.abs(best_1 - x[0]) < 1e-14, 1 / 30)
    assert_rate(np.abs(current_to_best - x[0]) < 1e-14, 1 / 30)
    # The paper's 1/NP² leaves out that two differences can cancel each other.
    assert_rate(np.abs(best_2 - x[0]) < 1e-14, 59 / 30**3)


@pytest.mark.parametrize("restrained", [True, False])
def test_wang_properties_6_and_7(restrained):
    """The mean of all possible mutants."""
    x = np.array([1.0, 2, 4, 8, 16, 32, 64])
    of_others = (x.sum() - x) / 6 if restrained else x.mean()
    expected = [of_others, of_others, x[0], x[0], x + 0.5 * (x[0] - x)]
    mutations = [ops.Rand(), ops.Rand(differences=2), ops.Best(), ops.Best(differences=2), ops.CurrentToBest()]
    mutants = over_keys(
        lambda key: [m(generation(x, key=key, restrained=restrained), 0.5)[:, 0] for m in mutations], 40_000
    )
    for samples, mean in zip(mutants, expected, strict=True):
        assert (np.abs(samples.mean(0) - mean) < 4.5 * samples.std(0) / 200).all()
