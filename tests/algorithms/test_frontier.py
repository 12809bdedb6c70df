"""L-SRTDE, RDEx and ARRDE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.algorithms.arrde import FIRST, REFINE, RESTART
from jaxde.algorithms.arrde_pools import Pools, sample_outside
from jaxde.algorithms.in_turn import accept_in_turn
from jaxde.algorithms.lsrtde import Notes
from jaxde.operators import Points, Rng

from helpers import KEY, assert_follows, assert_rate, box, generation, outcome, over_keys, points, sphere


def started(algorithm, x, **fields):
    gen = generation(x, **fields)
    population, memory = algorithm.init(gen)
    return gen.replace(population=population), memory


class TestLSRTDE:
    def test_a_run_equals_the_sequential_rules(self):
        opt = jaxde.Optimizer(jaxde.lsrtde(pop_size=14), jaxde.Problem(sphere, -np.ones(3), 1), 200)
        state = opt.init(KEY)
        X, T, ring = state.fitness.tolist(), state.fitness.tolist(), 0
        while not state.done:
            candidates, asked = opt.ask(state, KEY)
            values, accepted, size = np.asarray(opt.problem.evaluate(candidates)), [], len(X)
            for value, target in zip(values[asked.counted], asked.proposal.notes.targets.tolist(), strict=False):
                if value <= X[target]:
                    X[ring], ring = value, (ring + 1) % size
                    accepted.append(value)
            state = opt.tell(asked, values)
            kept = max(4, (14 * 200 - 10 * int(state.nfev)) // 200)
            X = [X[j] for j in sorted(np.argsort(X, kind="stable")[:kept])]
            T, ring = sorted(T + accepted)[:kept], ring % kept
            assert state.fitness[state.active].tolist() == X
            assert state.memory.top.fitness[:kept].tolist() == T
            assert state.memory.success_rate == pytest.approx(len(accepted) / size)
            np.testing.assert_array_equal(np.argsort(state.memory.ranks[:kept]), np.argsort(X, kind="stable"))
            np.testing.assert_allclose(opt.problem.evaluate(state.population)[:kept], X)

    def test_F_follows_the_success_rate_and_CR_is_the_realised_one(self):
        gen, memory = started(jaxde.lsrtde(), np.random.default_rng(0).random((3000, 5)))
        memory = memory._replace(success_rate=jnp.array(0.1), history=memory.history._replace(CR=jnp.full(5, 0.4)))
        trials, notes = jax.jit(lambda memory: jaxde.lsrtde().ask(gen, memory))(memory)
        assert_follows(notes.F, stats.norm(0.4 + 0.25 * np.tanh(0.5), 0.02).cdf)
        np.testing.assert_allclose(notes.realised_CR, (np.asarray(trials) != np.asarray(gen.x)[notes.targets]).mean(1))

    def test_donors(self):
        """With X made of unit vectors and T of other ones, a mutant shows where its donors came from."""

        def mutant(key):
            gen, memory = started(jaxde.lsrtde(), np.eye(20)[:10], key=key)
            memory = memory._replace(top=points(np.eye(20)[10:]).first(10), success_rate=jnp.array(0.1))
            return jaxde.lsrtde().plan(gen, memory, jnp.full(10, 9, jnp.int32)).mutants[0]

        mutants = over_keys(mutant, 6000)
        p, r2 = mutants[:, 10:].argmax(1), mutants[:, 10:].argmin(1)
        assert set(p) == {0, 1, 2}  # ⌊7·exp(−0.7)⌋ of the best
        assert (p != r2).all()
        weights = np.exp(-0.3 * np.arange(10))
        assert_rate(mutants[p == 1, 0] > 0, weights[0] / (weights.sum() - weights[1]))
        assert not mutants[p == 1, 1].any()


class TestRDEx:
    @pytest.mark.parametrize(("nfev", "share"), [(69, 0), (70, 0.7)])
    def test_the_ordered_branch_starts_late(self, nfev, share):
        gen, memory = started(jaxde.rdex(), np.arange(3000), nfev=nfev, budget=100)
        assert_rate(jax.jit(lambda memory: jaxde.rdex().plan(gen, memory, gen.index).ordered)(memory), share)

    def test_the_ordered_branch_points_from_worse_to_better(self):
        gen, memory = started(jaxde.rdex(), np.arange(300), nfev=80, budget=100)
        plan = jax.jit(lambda memory: jaxde.rdex().ordered_plan(gen, memory, gen.index))(memory)
        best_plus_difference = (plan.mutants[:, 0] - gen.x[:, 0]) / plan.F + gen.x[:, 0]
        assert (best_plus_difference < 30).all()  # a is among the best 30, and b − w is negative

    def test_perturbation(self):
        gen = generation(np.zeros((5000, 2))).replace(box=box(-100, 100, 2))
        noise = np.asarray(jaxde.rdex().inherited(gen, gen.x))
        assert_rate(noise[:, 0] != 0, 0.4)
        assert_follows(noise[noise[:, 0] != 0], stats.cauchy(0, 0.1).cdf)

    def test_learning(self):
        _, memory = started(jaxde.rdex(), range(3))
        notes = Notes(None, jnp.array([0.2, 0.8, 0.9]), jnp.array([0.1, 0.5, 0.9]), jnp.array([True, False, False]))
        learnt = jaxde.rdex().learn(memory, notes, outcome([1, 3, 0]))
        assert (learnt.history.F[0], learnt.history.CR[0]) == pytest.approx((1.96 / 2.6, (1 + 0.76 / 1.6) / 2))
        assert learnt.ordered_share == 0.25
        assert jaxde.rdex().learn(learnt, notes, outcome([0, 3, 0])).ordered_share == 0.7


class TestARRDE:
    def test_sizes(self):
        algorithm = jaxde.arrde().sized(10, 100_000)
        sizes = algorithm.planned_size(np.array([0, 0.45, 0.9, 0.9000001, 0.95, 1]), 10)
        np.testing.assert_allclose(sizes, [195, 5 + 190 * 0.5**2.34699, 5, 48.75, 5 + 43.75 / 4, 5], rtol=1e-4)

    def test_restarts_avoid_visited_intervals(self):
        starts, ends = jnp.array([[6.0, 0], [1, 0], [2, 0]]), jnp.array([[9.0, 10], [4, 0], [3, 0]])
        x = sample_outside(Rng(KEY), 5000, box(0, 10, 2), starts, ends)
        assert_follows(x[:, 0], lambda t: np.interp(t, [0, 1, 4, 6, 9, 10], [0, 0.25, 0.25, 0.75, 0.75, 1]))
        assert_follows(x[:, 1], stats.uniform(0, 10).cdf)

    def test_refining_fills_from_the_pool_then_the_trail_then_old_archives(self):
        @jax.jit
        def refined():
            gen = generation(range(8))
            pools = Pools.empty(gen, 8, 6).save_population(gen.rng, points([1, 2], [1, 2]).first(2))
            pools = pools.retire(gen.box, gen.population, points([6, 5], [6, 5]).first(2))
            return pools.refined(gen, points([4, 3, 0], [4, 3, 0]).first(2), jnp.asarray(False)).x[:, 0]

        x = refined().tolist()
        assert (sorted(x[:2]), x[2:6]) == ([1, 2], [3, 4, 5, 6])
        assert set(x[6:]) <= {3, 4}

    def test_phases(self):
        problem = jaxde.Problem(sphere, -np.ones(2), 1, bias=100.0)
        opt = jaxde.Optimizer(jaxde.arrde(pop_size=24), problem, 6000)
        _, states = jax.lax.scan(lambda state, _: (opt.step(state, KEY),) * 2, opt.init(KEY), length=1400)
        phase, restarting = np.asarray(states.memory.phase), np.asarray(states.memory.restarting)
        sizes, fitness = np.asarray(states.active).sum(1), np.asarray(states.fitness)
        assert [phase[0], phase[phase != FIRST][0], phase[-1]] == [FIRST, RESTART, REFINE]
        first = restarting.argmax()
        assert fitness[first, : sizes[first]].std() <= 1e-8 * 100 * 1.001 < fitness[first + 1, : sizes[first + 1]].std()
        [jump] = np.flatnonzero(np.diff(sizes) > 0) + 1
        assert states.nfev[jump - 1] <= 5400 < states.nfev[jump]
        assert fitness[jump, 0] == states.memory.pools.champion.fitness[jump]
        assert states.memory.tolerance[jump] == 0


@pytest.mark.parametrize("constrained", [False, True])
def test_accepting_at_once_equals_a_loop_over_the_trials(constrained):
    rows, cases, rng = 12, 2000, np.random.default_rng(0)
    fitness = rng.choice([0, 1, 2, 3, 4, np.inf, np.nan], (cases, 2, rows))
    violation = rng.choice([0.0, 0, 1, 2], fitness.shape) * constrained
    sizes = rng.integers(1, rows + 1, cases)
    counts, rings = (rng.integers(0, sizes + extra) for extra in (1, 0))
    targets = rng.integers(0, sizes[:, None], (cases, rows))

    def at_once(fitness, violation, size, count, targets, ring):
        members, trials = (
            Points(x=fitness[j, :, None], fitness=fitness[j], violation=violation[j] if constrained else None)
            for j in range(2)
        )
        return accept_in_turn(members.first(size), trials.first(count), targets, ring)

    found = jax.vmap(at_once)(fitness, violation, sizes, counts, targets.astype(np.int32), rings.astype(np.int32))
    expected = np.zeros((2, cases, rows), bool)
    for case in range(cases):
        slots, trials = (
            [(1, 0, 0) if np.isnan(f) else (0, v, f) for f, v in zip(fitness[case, j], violation[case, j], strict=True)]
            for j in range(2)
        )
        ring = rings[case]
        for i, trial in enumerate(trials[: counts[case]]):
            expected[:, case, i] = trial <= slots[targets[case, i]], trial < slots[targets[case, i]]
            if expected[0, case, i]:
                slots[ring], ring = trial, (ring + 1) % sizes[case]
    np.testing.assert_array_equal([found.accepted, found.improved], expected)
