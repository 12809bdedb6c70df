"""That each name is the recipe of its authors, and the mechanisms that `Recipe` adds to its parts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators as ops
from jaxde.algorithms.jso import AveragedHistory, WeightedPBest
from jaxde.chains import phases, starting
from jaxde.engine.stages import plan_stages

from helpers import KEY, assert_close, assert_rate, generation, outcome, over_keys, points, sphere, with_donors


@pytest.mark.parametrize(
    ("name", "size", "mutation", "control", "ties", "repair", "archive"),
    [
        ("de/target-to-best/1/exp", 300, ops.CurrentToBest, ops.Constant, True, "reflect", None),
        ("jde", 100, ops.Rand, ops.SelfAdaptive, False, "reflect", None),
        ("JADE", 100, ops.CurrentToPBest, ops.RunningMeans, False, "midpoint", 1),
        ("JADE/eig", 100, ops.CurrentToPBest, ops.RunningMeans, False, "midpoint", 1),
        ("SHADE", 100, ops.CurrentToPBest, ops.SuccessHistory, True, "midpoint", 1),
        ("SHADE1", 100, ops.RandToPBest, ops.SuccessHistory, True, "midpoint", None),
        ("SHADE2", 100, ops.CurrentToPBest, ops.SuccessHistory, True, "midpoint", None),
        ("SHADE3", 100, ops.RandToPBest, ops.SuccessHistory, True, "midpoint", 1),
        ("LSHADE", 540, ops.CurrentToPBest, ops.SuccessHistory, True, "midpoint", 2.6),
        ("CoBiDE", 60, ops.Rand, ops.Bimodal, True, "reflect", None),
        ("AGDE", 50, ops.RankBands, ops.TwoRanges, True, "redraw", None),
        ("OrSHADE", 100, ops.OrderedPBest, ops.SuccessHistory, True, "midpoint", None),
        ("ReDE", 100, ops.QuasiReflection, ops.Constant, True, "redraw", None),
        ("RejDE", 100, ops.QuasiReflection, ops.SelfAdaptive, False, "redraw", None),
        ("ReJADE", 100, ops.QuasiReflection, ops.RunningMeans, False, "redraw", None),
        ("ReSHADE", 100, ops.QuasiReflection, ops.SuccessHistory, True, "redraw", None),
        ("ReSHADE4", 100, ops.QuasiReflection, ops.SuccessHistory, True, "redraw", 1),
        ("Dim-jDE", 30, ops.Rand, ops.PerDimensionF, True, "wrap", None),
        ("TDE", 30, ops.Trigonometric, ops.Constant, True, "reflect", None),
        ("DVR", 100, ops.DifferenceReuse, ops.Constant, True, "reflect", None),
        ("DEGL", 300, ops.Neighbourhood, ops.Constant, True, "reflect", None),
        ("jSO", 466, WeightedPBest, AveragedHistory, True, "midpoint", 1),
    ],
)
def test_defaults_at_30D(name, size, mutation, control, ties, repair, archive):
    recipe = jaxde.algorithm(name).sized(30, 300_000)
    assert (recipe.pop_size, type(recipe.mutation), type(recipe.control)) == (size, mutation, control)
    assert (recipe.accept_ties, recipe.repair, recipe.archive and recipe.archive.rate) == (ties, repair, archive)


NO_DONORS = ("AGDE", "CMA-ES")  # AGDE's bands are disjoint


def last_solvers_proposal(setup):
    state = starting.blank(setup, starting.first_points(setup, KEY), KEY)
    own = phases.own_of(state, -1)
    return setup.searches()[-1].engine.propose(state.record, own, phases.window_of(setup, state), KEY)


@pytest.mark.parametrize("name", [name for name in jaxde.algorithm_names() if name not in NO_DONORS])
def test_the_prefix_changes_the_donors(name, monkeypatch):
    calls = []
    original = ops.distinct_indices
    monkeypatch.setattr("jaxde.operators.generation.distinct_indices", lambda *a: calls.append(a) or original(*a))
    for prefix in ("U-", ""):
        opt = jaxde.Optimizer(jaxde.algorithm(prefix + name, pop_size=8), jaxde.Problem(sphere, 0, 1), 99)
        jax.eval_shape(lambda setup=opt.setup: last_solvers_proposal(setup.in_precision()))
        assert bool(calls) == (prefix == "")


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: jaxde.algorithm("JAED"), ValueError, "did you mean JADE"),
        (lambda: jaxde.algorithm("JADE", popsize=5), TypeError, "did you mean pop_size"),
        (lambda: jaxde.de("rand/2/bin", pop_size=5), ValueError, "pop_size >= 6"),
        (lambda: jaxde.de("rand/3/bin"), ValueError, "unknown strategy 'rand/3/bin'"),
        (lambda: jaxde.de(CR=1.5), ValueError, "CR=1.5"),
        (lambda: jaxde.de(F=np.nan), ValueError, "F=nan"),
        (lambda: jaxde.de(F=(1, 0.5)), ValueError, "pair"),
        (lambda: jaxde.de(pop_size=10.5), ValueError, "whole number"),
        (lambda: jaxde.jade(repair="bounce"), ValueError, "unknown repair"),
        (lambda: jaxde.jade(restrained="no"), TypeError, "True or False"),
    ],
)
def test_bad_settings(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_all_trials_come_from_the_previous_generation():
    opt = jaxde.Optimizer(jaxde.de(pop_size=4, F=0.5, CR=1, repair="none"), jaxde.Problem(sphere, -9, 9), 99)
    state = opt.init(KEY)
    x = np.asarray(state.population)[:, 0]
    for i, trial in enumerate(opt.ask(state, KEY)[0][:, 0]):
        a, b, c = np.delete(x, i)
        assert np.isclose(
            trial, [p + s * (q - r) / 2 for p, q, r in ((a, b, c), (b, a, c), (c, a, b)) for s in (1, -1)]
        ).any()


@pytest.mark.parametrize("archive_trials", [False, True])
def test_lshade_shrinks_drops_the_worst_and_archives_beaten_parents(archive_trials):
    opt = jaxde.Optimizer(
        jaxde.lshade(pop_size=20, archive_trials=archive_trials), jaxde.Problem(sphere, -np.ones(3), 1), 400
    )
    state, stored = opt.init(KEY), set()
    while not state.done:
        candidates, asked = opt.ask(state, KEY)
        assert asked.counted.sum() == min(state.active.sum(), 400 - state.nfev)
        values, before = np.where(asked.counted, opt.problem.evaluate(candidates), np.inf), np.asarray(state.fitness)
        stored |= set((values if archive_trials else before)[values < before])
        state = opt.tell(asked, values)
        size = math.floor(20 - 16 * int(state.nfev) / 400 + 0.5)
        np.testing.assert_array_equal(state.fitness[state.active], np.sort(np.minimum(values, before))[:size])
        archive = state.memory.archive
        assert set(archive.fitness[archive.mask].tolist()) <= stored
        assert 0 < archive.size <= math.floor(2.6 * size + 0.5)
    assert size == 4


def rows_computed(algorithm, dim, budget):
    """Replay a run's sizes through its stages, checking that each generation fits."""
    stages, spent = plan_stages(algorithm.spec(dim), budget, 1.5), algorithm.pop_size
    size = computed = spent
    while spent < budget:
        [rows] = [stage.rows or algorithm.pop_size for stage in stages if stage.start <= spent < (stage.end or budget)]
        spent, computed, before = min(budget, spent + size), computed + rows, size
        size = max(4, math.floor(algorithm.planned_size(np.float64(spent / budget), dim) + 0.5))
        assert max(before, size) <= rows
    return computed


@pytest.mark.parametrize("name", ["L-SHADE", "jSO", "L-SRTDE", "ARRDE"])
@pytest.mark.parametrize(("dim", "budget"), [(2, 400), (10, 3000), (10, 100_000), (30, 300_000), (100, 10**6)])
def test_stages_hold_the_population_with_little_padding(name, dim, budget):
    assert rows_computed(jaxde.algorithm(name).sized(dim, budget), dim, budget) <= 1.5 * budget


@pytest.mark.exhaustive
def test_a_staged_run_computes_few_rows_and_equals_stepping():
    rows = []

    def counting(x):
        jax.debug.callback(lambda: rows.append(len(x)))
        return jnp.sum(x * x, axis=1)

    opt = jaxde.Optimizer(jaxde.lshade(pop_size=40), jaxde.Problem(counting, -np.ones(5), 1, batched=True), 900)
    staged = jax.block_until_ready(opt.advance(opt.advance(opt.init(KEY), KEY, until=333), KEY))
    jax.effects_barrier()
    assert len(set(rows)) > 1
    assert 900 <= sum(rows) <= 1.5 * 900
    state = opt.init(KEY)
    while not state.done:
        state = opt.step(state, KEY)
    assert_close(opt.result(staged), opt.result(state))


def test_ode_jumps():
    opt = jaxde.Optimizer(jaxde.ode(pop_size=6), jaxde.Problem(sphere, -np.ones(2), 3), 10**6)
    first = opt.init(KEY)
    opposites, asked = opt.ask(first, KEY)
    np.testing.assert_allclose(opposites, 2 - first.population)
    values = opt.problem.evaluate(opposites)
    state = opt.tell(asked, values)
    np.testing.assert_array_equal(state.fitness, np.sort(np.concatenate([first.fitness, values]))[:6])

    x = state.population
    jump = opt.ask(state.replace(memory=(state.memory[0], jnp.asarray(True))), KEY)[0]
    np.testing.assert_allclose(jump, x.min(0) + x.max(0) - x)
    assert_rate(over_keys(lambda key: opt.step(state, key).memory[1], 3000), 0.3)


class TestJSO:
    @pytest.mark.parametrize(("nfev", "weight"), [(10, 0.7), (30, 0.8), (40, 1.2)])
    def test_mutation(self, nfev, weight):
        gen = with_donors(generation([0.0, 1, 5, 9], nfev=nfev, budget=100), 1, 0, 3)
        assert WeightedPBest()(gen, 0.5)[2, 0] == pytest.approx(5 + weight * 0.5 * (1 - 5) + 0.5 * (0 - 9))

    @pytest.mark.parametrize(("nfev", "elite", "may_be_itself"), [(40, 4, False), (90, 3, True)])
    def test_elite(self, nfev, elite, may_be_itself):
        drawn = []

        class Watched(ops.Generation):
            def at_rank(self, rank):
                drawn.append(rank)
                return rank

        def ranks(key):
            WeightedPBest()(Watched(ops.Rng(key), points(range(20)), None, nfev=nfev, budget=100), 0.5)
            return drawn[0]

        assert set(over_keys(ranks, 300)[:, 0]) == set(range(0 if may_be_itself else 1, elite))

    @pytest.mark.parametrize(("nfev", "least_CR", "most_F"), [(10, 0.7, 0.7), (30, 0.6, 0.7), (55, 0, 0.7), (60, 0, 1)])
    def test_limits_and_the_fixed_slot(self, nfev, least_CR, most_F):
        gen = generation(np.zeros(10_000), nfev=nfev, budget=100)
        F, CR, _ = AveragedHistory().sample(gen, ops.History.filled(gen, 5, F=0.3, CR=-0.1))
        assert (CR.min(), F.max()) == (least_CR, most_F)
        assert_rate(least_CR < CR, 0.2 * {0.7: 0.97725, 0.6: 0.99865, 0: 1}[least_CR])

    def test_update_averages(self):
        control, gen = AveragedHistory(), generation(range(2))
        used = ops.Parameters(jnp.array([0.2, 0.8]), jnp.zeros(2))
        memory = control.update(gen, control.init(gen), used, outcome([1, 3]))
        assert (memory.F[0], memory.CR[0]) == pytest.approx(((0.3 + 1.96 / 2.6) / 2, (0.8 - 1) / 2))


def test_a_size_is_compiled_only_if_it_saves_enough():
    def stages(fun, budget, **options):
        opt = jaxde.Optimizer(jaxde.jso(), jaxde.Problem(fun, -np.ones(30), 1), budget, **options)
        return len(opt.traced().setup.stages[0])

    def cheap(x):
        return jnp.sum(x * x)

    def costly(x):
        return jax.lax.scan(lambda y, _: (jnp.sin(y), None), x, length=100_000)[0].sum()

    assert stages(cheap, 30_000) == stages(cheap, 300_000, expected_runs=1) == 1
    assert 1 < stages(cheap, 300_000) < stages(cheap, 300_000, padding=1.5) == stages(costly, 300_000)
