"""The parts of RDE26, LSHADE-cnEpSin and NL-SHADE-RSP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators as ops
from jaxde.algorithms.nl_shade_rsp import SelectivePressure, SortedHistory, either_crossover

from helpers import KEY, assert_distributed, assert_rate, generation, outcome, over_keys

X = np.random.default_rng(0).normal(size=(40, 4))


@pytest.mark.parametrize(
    ("name", "t", "chance"),
    [("RDEx", 0.65, 0), ("RDEx", 0.8, 0.2), ("RDE26", 0.55, 0), ("RDE26", 0.6, 0.5), ("RDE26", 0.9, 1)],
)
def test_the_chance_of_the_ordered_branch(name, t, chance):
    algorithm = jaxde.algorithm(name, pop_size=40)

    def ordered(key):
        gen = generation(X, key=key, nfev=round(100 * t), budget=100)
        population, memory = algorithm.init(gen)
        memory = memory._replace(ordered_share=jnp.asarray(0.2))
        return algorithm.plan(gen.replace(population=population), memory, gen.index).ordered

    assert_rate(over_keys(ordered, 200), chance)


@pytest.mark.parametrize(("name", "chance", "size"), [("RDEx", 0.4, 540), ("RDE26", 0.02, 435)])
def test_the_chance_of_a_perturbation_and_the_size(name, chance, size):
    algorithm = jaxde.algorithm(name).sized(30, 300_000)
    assert algorithm.pop_size == size
    assert_rate(over_keys(lambda key: (algorithm.inherited(generation(X, key=key), X) != X).any(axis=1), 500), chance)


@pytest.mark.parametrize(("dim", "generations"), [(10, 2163), (30, 2745), (50, 3022), (100, 3401)])
def test_the_planned_generations_are_the_authors_constants(dim, generations):
    assert ops.planned_generations(10_000 * dim, jnp.asarray(18.0 * dim), 4) == pytest.approx(generations, rel=1e-3)
    assert ops.planned_generations(1000, jnp.asarray(50.0), 50) == 20


def test_a_window_forgets_and_is_even_until_it_is_full():
    window = ops.SuccessWindow.empty(generation(X), 2, 2).add(jnp.array([9, 0]), jnp.array([10, 10]))
    assert list(window.chances()) == [0.5, 0.5]
    window = window.add(jnp.array([1, 3]), jnp.array([10, 10])).add(jnp.array([1, 5]), jnp.array([10, 10]))
    assert window.chances() == pytest.approx(np.array([0.11, 0.41]) / 0.52)


def test_f_is_sinusoidal_in_the_first_half_only():
    control = ops.Sinusoidal(frequency=0.1)

    def sample(key, nfev):
        gen = generation(X, key=key, nit=11, nfev=nfev, budget=4000)
        return control.sample(gen, control.init(gen))

    F, _, (frequencies, is_fading) = over_keys(lambda key: sample(key, 2000), 200)
    assert_rate(is_fading, 0.5)
    assert F[is_fading] == pytest.approx((1 + np.sin(2 * np.pi * 1.2 + np.pi) * 0.88) / 2)
    assert F[~is_fading] == pytest.approx((1 + np.sin(2 * np.pi * frequencies[~is_fading] * 12) * 0.12) / 2)
    assert np.ptp(sample(KEY, 2001).F) > 0.3


def test_the_frequency_follows_the_successes():
    control, gen = ops.Sinusoidal(), generation(X[:3])
    used = ops.Parameters(jnp.full(3, 0.5), jnp.full(3, 0.5), (jnp.array([0.2, 0.4, 0.9]), jnp.asarray(False)))
    memory = control.update(gen, control.init(gen), used, outcome([1, 1, 0]))
    assert memory.frequencies[:2] == pytest.approx(np.array([1 / 3, 0.5]))
    assert memory.window.successes[0].tolist() == [1, 2] and memory.window.trials[0].tolist() == [2, 3]


@pytest.mark.parametrize(("nearest", "kept"), [(True, [0.5, 0.5]), (None, [0.5, -0.5])])
def test_the_axes_are_those_of_the_members_nearest_to_the_best(nearest, kept):
    gen = generation([[0, 0], [9, -9], [1, 1], [20, 5]])
    part = ops.Eigenvector(probability=1.0, elite=0.5, nearest=nearest)
    steps = part(gen, lambda rng, zeros, steps, CR: steps.at[:, 0].set(0), gen.x + jnp.array([[1.0, 0]]), 0.5) - gen.x
    assert steps[0] == pytest.approx(np.array(kept))


def test_better_members_get_smaller_crs():
    gen = generation(X, X[:, 0])
    CR = SortedHistory().sample(gen, SortedHistory().init(gen)).CR
    assert (np.diff(CR[np.argsort(X[:, 0])]) >= 0).all() and np.ptp(CR) > 0.2


def test_the_last_donor_is_drawn_by_rank_or_from_the_archive():
    def steps(key):
        gen = generation(np.eye(9)[:8], key=key, restrained=False)
        gen = gen.replace(archive=generation(np.eye(9)[8:]).population.first(1))
        mutants, uses_archive = SelectivePressure().propose(gen, jnp.asarray(0.3), jnp.ones((8, 1)))
        return mutants, uses_archive

    mutants, uses_archive = over_keys(steps, 4000)
    assert_rate(uses_archive, 0.3)
    assert np.array_equal(mutants[..., 8] == -1, uses_archive)
    # With F = 1 a mutant is x_p + x_r1 − x_r2. Past the two best, only r1 can hide r2, and it does so evenly.
    lost = np.argwhere(mutants[~uses_archive][:, 2:8] == -1)[:, 1]
    assert_distributed(lost, np.exp(-np.arange(2, 8) / 8))


def test_the_archives_chance_follows_its_mean_gain():
    gen, used = generation(X[:4]), jnp.array([True, True, False, False])
    chances = [SelectivePressure().update(gen, 0.5, used, outcome(gains)) for gains in ([3, 0, 1, 2], [0, 0, 1, 1])]
    assert chances == pytest.approx([3 / (3 + 1), 0.5])


@pytest.mark.parametrize(("nfev", "CR", "mean"), [(40, 0, 1), (75, 0, (1 + 2.5) / 2), (40, 1, (2.5 + 1) / 2)])
def test_either_crossover(nfev, CR, mean):
    def count(key):
        gen = generation(X, key=key, nfev=nfev, budget=100)
        return either_crossover(gen, jnp.zeros((40, 4)), jnp.ones((40, 4)), jnp.full(40, float(CR))).sum(axis=1).mean()

    assert over_keys(count, 2000).mean() == pytest.approx(mean, abs=0.07)


def test_the_population_falls_as_the_paper_says():
    algorithm = jaxde.nl_shade_rsp(pop_size=300)
    assert algorithm.next_size(generation(X, nfev=20, budget=100), 5) == round(300 - 296 * 0.25**0.75)
    assert algorithm.planned_size(np.array([0, 0.25, 1]), 10) == pytest.approx([300, 300 - 296 * 0.25**0.75, 4])


def test_a_traced_archive_gets_a_clear_error():
    for make in (lambda rate: jaxde.jade(archive=rate), lambda rate: jaxde.lshade(archive_rate=rate)):
        with pytest.raises(TypeError, match="cannot be traced"):
            jax.jit(make)(1.0)


@pytest.mark.parametrize("host", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_gde3_by_name_with_objectives_in_a_dict(host):
    def run(fun):
        return jaxde.pareto(fun, [0, 0], 1, key=KEY, budget=200, algorithm="GDE3", host=host).fun

    expected = run(lambda x: [x[0], 1 - x[0] + x[1]])
    with pytest.warns(UserWarning, match=r"columns are \['cost', 'weight'\]"):
        assert np.array_equal(run(lambda x: {"weight": 1 - x[0] + x[1], "cost": x[0]}), expected)
