"""CoDE, SaDE and EPSDE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.algorithms.epsde import configuration
from jaxde.algorithms.sade import universal_sample
from jaxde.operators import Rng

from helpers import KEY, assert_distributed, assert_follows, assert_rate, generation, over_keys, points, with_donors

X = [5.0, 0, 4, 2, 3, 7, 15]


class TestCoDE:
    def test_three_strategies(self):
        def trials(key):
            return jaxde.code().ask(with_donors(generation(X, key=key), 2, 3, 4, 6, 1, 1, 2, 5, 3, 6, 0), ())[0][:3, 0]

        rand_1, current_to_rand, rand_2 = over_keys(trials, 3000).T
        assert set(rand_1.round(9)) == {3.0, 3.2}
        assert_rate(rand_1 == 3, 2 / 3)
        assert_follows(current_to_rand, stats.uniform(5, 10).cdf)
        assert_follows(rand_2, lambda v: (2 * stats.uniform(14, 5).cdf(v) + stats.uniform(12, 5).cdf(v)) / 3)

    @pytest.mark.parametrize("restrain_all", [False, True])
    def test_only_the_second_strategy_has_free_donors(self, restrain_all):
        algorithm = jaxde.code(restrain_all=restrain_all)
        trials = over_keys(lambda key: algorithm.ask(generation(np.eye(6), key=key), ())[0][1], 500)
        assert ((trials[:, 1:] != 0).sum(1) == 3).all() == restrain_all

    def test_the_best_of_three_replaces_and_the_earliest_wins_ties(self):
        trials = points(range(10, 19), [5, 1, 1, 9, 9, 4, 7, 0, 0]).first(7)
        survivors, _ = jaxde.code().tell(generation(range(3), [4, 4, 4]), (), trials, ())
        assert survivors.x[:, 0].tolist() == [11, 15, 2]


class TestSaDE:
    def test_universal_sampling_gives_each_strategy_its_share(self):
        drawn = over_keys(lambda key: universal_sample(Rng(key), 10, jnp.array([2.0, 5, 1, 12])), 2000)
        counts = np.stack([(drawn == k).sum(1) for k in range(4)], axis=1)
        assert (np.abs(counts - [1, 2.5, 0.5, 6]) < 1).all()
        assert_distributed(drawn[:, 0], [2, 5, 1, 12])

    @pytest.mark.parametrize(
        ("strategy", "frozen", "base", "direction"),
        [(0, False, 3, 2), (1, False, 5, -5 + 2 - 4), (1, True, 5, 4 + 2 - 4), (2, False, 15, 2 - 4)],
    )
    def test_strategies_and_untruncated_F(self, strategy, frozen, base, direction):
        algorithm = jaxde.sade(frozen_best=frozen)

        def trial(key):
            gen = with_donors(generation(X, X, key), 2, 3, 4, 5, 6)
            memory = algorithm.init(gen)[1]._replace(weights=jnp.eye(4)[strategy], first_best=jnp.array([9.0]))
            return algorithm.ask(gen, memory)[0][0, 0]

        assert_follows((over_keys(trial, 3000) - base) / direction, stats.norm(0.5, 0.3).cdf)

    def test_learning_equals_the_original_lists(self):
        algorithm, rng, size, period = jaxde.sade(learning_period=4), np.random.default_rng(0), 12, 4
        memory, lists, tallies = algorithm.init(generation(np.zeros(size)))[1], [[] for _ in range(4)], []

        @jax.jit
        def tell(memory, nit, won, strategy, CR):
            gen = generation(np.zeros(size), np.zeros(size), KEY, nit=nit)
            return algorithm.tell(gen, memory, points(np.zeros(size), jnp.where(won, 0, 1)), (strategy, CR))[1]

        for g in range(1, 60):
            for k in range(4) if g >= period else ():
                if lists[k]:
                    assert memory.mean_CR[k] == pytest.approx(np.median(np.concatenate(lists[k])), abs=0.004)
                    lists[k].pop(0)
                assert (g, k, int(memory.histogram[k].sum())) == (g, k, sum(map(len, lists[k])))
            strategy, CR = rng.integers(4, size=size).astype(np.int32), rng.random(size)
            won = rng.random(size) < np.array([0.9, 0.6, 0.3, 0.05])[strategy]
            memory = tell(memory, g - 1, won, strategy, CR)
            for k in np.unique(strategy[won]):
                lists[k].append(CR[won & (strategy == k)])
            tallies.append([np.bincount(strategy[won], minlength=4), np.bincount(strategy, minlength=4)])
            wins, uses = np.sum(tallies[-period:], axis=0)
            np.testing.assert_allclose(memory.weights, wins / np.maximum(uses, 1) + 0.01 if g >= period else 1)


class TestEPSDE:
    def test_the_162_configurations(self):
        table = np.array(configuration(jnp.arange(162), float)).T.round(9)
        assert set(map(tuple, table)) == {
            (s, CR / 10, F / 10) for s in range(3) for CR in range(1, 10) for F in range(4, 10)
        }

    def test_the_list_is_used_at_the_failure_rate(self):
        gen = generation(np.zeros(20_000), nit=2)
        memory = jaxde.epsde().init(gen)[1]
        assert_distributed(jaxde.epsde().ask(gen, memory)[1][0], np.ones(162))
        memory = memory._replace(
            listed=memory.listed.at[jnp.array([5, 99])].set(jnp.array([1, 3], jnp.int32)),
            failure_rates=jnp.zeros(11).at[:2].set(0.7),
        )
        assert_distributed(jaxde.epsde().ask(gen, memory)[1][0], 0.3 / 162 + 0.7 * memory.listed / 4)

    @pytest.mark.parametrize(("number", "base", "direction"), [(0, 0, 2 - 4), (54, 4, -1)])
    def test_strategies_and_jittered_F(self, number, base, direction):
        def trial(key):
            gen = with_donors(generation(X, X, key, nit=1), 2, 3, 4, 5)
            memory = jaxde.epsde().init(gen)[1]
            memory = memory._replace(listed=memory.listed.at[number].set(1), failure_rates=jnp.eye(11)[0])
            return jaxde.epsde().ask(gen, memory)[0][0, 0]

        assert_follows((over_keys(trial, 2000) - base) / direction, stats.norm(0.4, 0.001).cdf)

    def test_successes_join_and_reused_ones_delete(self):
        gen = generation(range(4), [1, 1, 1, 1])
        notes = jnp.array([7, 7, 8, 9]), jnp.array([True, False, False, True])
        memory = jaxde.epsde().tell(gen, jaxde.epsde().init(gen)[1], points(range(4), [0, 0, 1, 2]), notes)[1]
        assert memory.listed[7] == memory.listed.sum() == 1
        assert memory.failure_rates[0] == 0.5
