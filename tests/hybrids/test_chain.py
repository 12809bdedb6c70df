"""Chains: who gets which evaluations, and that a chain or a solver goes wherever an algorithm does."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status, chain, phase
from jaxde import operators as ops
from jaxde.study import Study, run_study

from helpers import KEY, Recorded, assert_close, assert_same, compilations, sphere

DE = jaxde.de(pop_size=10)


class Marker(jaxde.Solver):
    """Proposes its own number, three times a generation, and is done after `generations` of them."""

    number: float
    generations: int = ops.static(default=10**6)

    def ask(self, gen, memory):
        return jnp.full((3, gen.dim), self.number), ()

    def tell(self, gen, memory, trials, notes):
        return gen.population, memory

    def done(self, gen, memory):
        return gen.nit >= self.generations


A, B, C = (Marker(number=number) for number in (1.0, 2.0, 3.0))


def turns(algorithm, budget=100, **options):
    """Each phase's number with its evaluations, and the status. The run's first point counts for the first phase."""
    fun = Recorded(lambda x: x[0])
    result = jaxde.minimize(fun, 0, 9, x0=1.0, host=True, algorithm=algorithm, budget=budget, key=KEY, **options)
    assert result.success
    return [(int(x), len(list(own))) for x, own in itertools.groupby(np.ravel(fun.points))], Status(int(result.status))


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        (chain(phase(A, share=0.3), phase(B, share=0.5), C), [(1, 30), (2, 50), (3, 20)]),
        (chain(A, phase(B, evaluations=11), C), [(1, 45), (2, 11), (3, 44)]),
        (chain(*(phase(each, share=1 / 3) for each in (A, B, C))), [(1, 33), (2, 33), (3, 34)]),
        (chain(phase(A.replace(generations=2), share=0.3), phase(B, share=0.5), C), [(1, 7), (2, 73), (3, 20)]),
        (chain(phase(A, share=0.3), phase(B, share=0.5, when=lambda gen: False), C), [(1, 30), (3, 70)]),
        (
            chain(phase(A, share=0.3, until=lambda gen, _: gen.nfev > 8), phase(B, evaluations=5), C),
            [(1, 10), (2, 5), (3, 85)],
        ),
        (
            chain(phase(A, share=0.1, extend=lambda gen, _: gen.nfev < 18), phase(B, share=0.2), C),
            [(1, 19), (2, 20), (3, 61)],
        ),
        (chain(phase(A, evaluations=25), phase(B, evaluations=20), repeat=True), [(1, 25), (2, 20)] * 2 + [(1, 10)]),
        (
            chain(phase(chain(phase(A, evaluations=20), phase(B, evaluations=10), repeat=True), share=0.55), C),
            [(1, 20), (2, 10), (1, 20), (2, 5), (3, 45)],
        ),
    ],
)
def test_the_evaluations_are_shared_out(algorithm, expected):
    assert turns(algorithm) == (expected, Status.BUDGET)


def test_a_chain_that_ends_early_has_converged():
    assert turns(chain(phase(A, share=0.2), B.replace(generations=3))) == ([(1, 20), (2, 9)], Status.CONVERGED)


def test_a_chain_that_spends_nothing_does_not_repeat():
    algorithm = chain(phase(A, evaluations=9, when=lambda gen: gen.evaluations_left > 95), repeat=True)
    assert turns(algorithm) == ([(1, 9)], Status.CONVERGED)


def test_patience_ends_a_phase_and_a_round_without_gain_ends_the_run():
    found = turns(chain(A, B, repeat=True), patience=2)
    assert found == ([(1, 10), (2, 9), (1, 9), (2, 9)], Status.STAGNATION)


def test_a_larger_budget_is_a_new_round():
    options = {"algorithm": chain(A, B), "key": KEY, "host": True}
    first = jaxde.minimize(lambda x: x[0], 0, 9, budget=20, **options)
    fun = Recorded(lambda x: x[0])
    assert jaxde.minimize(fun, 0, 9, budget=30, state=first, **options).nfev == 30
    assert np.ravel(fun.points).tolist() == [1] * 5 + [2] * 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: chain(), "at least one phase"),
        (
            lambda: chain(phase(DE, share=0.7), phase("CMA-ES", share=0.4)),
            r"phase 2 \(CMAES\) brings the shares to 1\.1",
        ),
        (lambda: phase(DE, share=1.5), r"phase of Recipe: share=1\.5 is out of range"),
        (lambda: phase(DE, share=0), "gives it nothing"),
        (lambda: phase(DE, evaluations=2.5), "phase of Recipe: evaluations=2.5"),
        (lambda: phase(jaxde.jade), "must be a name or a Solver"),
        (lambda: chain(A, phase(DE, share=0.05)), r"phase 2 \(Recipe\): it gets 5 evaluations and needs 10"),
        (lambda: chain(phase(DE, share=1), jaxde.quasi_newton()), r"phase 2 \(QuasiNewtonSolver\): it gets 0"),
        (lambda: chain(phase(A, share=0.5), phase(B, evaluations=60)), r"phase 2 .* asks for 60 .* 50 left"),
        (lambda: chain(A, chain(B, phase(DE, share=0.1))), r"phase 2 \(Chain\): phase 2 \(Recipe\): it gets 5"),
        (lambda: chain(phase(chain(A), fresh=True)), "not for a chain"),
        (lambda: jaxde.cma_es(pop_size=200), "too small for CMAES, which needs 200"),
        (lambda: jaxde.algorithm("U-CMA-ES"), "no donors"),
    ],
)
def test_a_chain_that_makes_no_sense(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxde.Optimizer(make(), jaxde.Problem(sphere, 0, 1), 100)


def test_a_solver_that_does_not_apply_is_named():
    problem = jaxde.Problem(sphere, 0, 9, integrality=True)
    with pytest.warns(UserWarning, match=r"phase 2 \(QuasiNewtonSolver\) does not apply"):
        assert jaxde.Optimizer(chain(phase(DE, share=0.5), jaxde.quasi_newton()), problem, 100).setup.solvers
    with pytest.raises(ValueError, match="does not apply"):
        jaxde.Optimizer(jaxde.quasi_newton(), problem, 100)


@pytest.mark.exhaustive
def test_a_phase_is_the_run_of_its_algorithm_with_that_budget():
    options = {"key": KEY, "history_at": [50, 200]}
    shrinking = jaxde.lshade(pop_size=20)
    alone = jaxde.minimize(sphere, [-5, -5], 5, algorithm=shrinking, budget=200, **options)
    for algorithm, budget in ((chain(shrinking), 200), (chain(phase(shrinking, share=0.5), A), 400)):
        found = jaxde.minimize(sphere, [-5, -5], 5, algorithm=algorithm, budget=budget, padding=1.5, **options)
        assert_close((found.history, found.x), (alone.history, alone.x))


@pytest.mark.parametrize("fresh", [False, True])
def test_a_phase_starts_from_the_incumbent_unless_it_is_fresh(fresh):
    fun = Recorded(lambda x: abs(x[0] - 1))
    algorithm = chain(
        phase(A, evaluations=4), phase(DE, evaluations=10, fresh=fresh), phase(jaxde.cma_es(sigma=1e-6), fresh=fresh)
    )
    result = jaxde.minimize(fun, 0, 9, algorithm=algorithm, host=True, budget=18, key=KEY)
    assert (fun.points[4] == 1, abs(fun.points[14] - 1) < 1e-3) == (not fresh, not fresh)
    assert result.state.fitness.min() == result.fun == 0


HYBRID = chain(phase(jaxde.jade(pop_size=8), share=0.3), phase(jaxde.cma_es(), share=0.3), jaxde.quasi_newton())


def awkward(**options):
    """A constraint, an integer, a fixed coordinate and an aux, in a dict. The least value is 1.16."""

    def fun(p):
        return (p["x"] - 1) ** 2 + (p["n"] - 2.4) ** 2 + 0 * p["c"], 2 - p["x"], 2 * p["x"]

    space = {"x": (-5, 5), "n": (0, 5), "c": (1, 1)}
    return jaxde.Problem(fun, space, integrality={"n": True}, constraints=True, has_aux=True, **options)


@pytest.mark.parametrize(
    "algorithm",
    [pytest.param(HYBRID, marks=pytest.mark.exhaustive), pytest.param(jaxde.cma_es(), marks=pytest.mark.slow)],
)
def test_every_route_with_every_feature(algorithm, tmp_path):
    opt = jaxde.Optimizer(algorithm, awkward(), 400, history_at=[30, 150, 230, 400])
    expected = opt.run(KEY)
    assert (expected.success, expected.x["x"]) == (True, pytest.approx(2, abs=5e-4))
    assert expected.x["n"] == 2 or algorithm is not HYBRID  # a local search may end one integer away
    assert expected.aux == 2 * expected.x["x"]

    def ask_and_tell(state, _=None):
        p, state = opt.ask(state, KEY)
        values, g, aux = opt.problem.evaluator.functions.objective(p)
        return opt.tell(state, values, constraints=g, aux=aux), None

    state = opt.init(KEY)
    while not state.done:
        if state.nit % 20 == 0:
            jaxde.save(tmp_path / "state", state)
            state = jaxde.load(tmp_path / "state", opt)
        state, _ = ask_and_tell(state)
    found = {
        "ask and tell": opt.result(state),
        "those under scan": opt.result(jax.lax.scan(ask_and_tell, opt.init(KEY), length=200)[0]),
        "host": jaxde.minimize(
            awkward(host=True), algorithm=algorithm, key=KEY, budget=400, history_at=[30, 150, 230, 400]
        ),
        "vmap": jax.tree.map(lambda field: field[1], jax.vmap(opt.run)(jnp.stack([jax.random.key(1), KEY]))),
    }
    for route, result in found.items():
        np.testing.assert_allclose(result.history, expected.history, rtol=1e-6, err_msg=route)
        assert result.aux == 2 * result.x["x"]


@pytest.mark.parametrize("algorithm", [HYBRID, jaxde.cma_es(), jaxde.multi_start(), jaxde.relay()])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nothing_is_promoted_or_broadcast_by_accident(algorithm, dtype):
    problem = jaxde.Problem(
        jnp.sum, np.zeros(3, dtype), np.ones(3, dtype), constraints=lambda x: x, integrality=[1, 0, 0]
    )
    opt = jaxde.Optimizer(algorithm, problem, 200, history_at=[42], target=0.0, patience=9, gradient=True, trace=True)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = jax.eval_shape(opt.init, KEY)
        chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(opt.step, state, KEY), state)
    assert {leaf.dtype for leaf in jax.tree.leaves(state) if leaf.dtype.kind == "f"} == {np.dtype(dtype)}


def test_new_numbers_compile_nothing_and_can_be_batched():
    def solve(sigma):
        algorithm = chain(phase(DE, share=0.2), jaxde.cma_es(sigma=sigma))
        return jaxde.minimize(sphere, [-5, -5], 5, algorithm=algorithm, key=KEY, budget=100).fun

    first = solve(0.1)
    with compilations() as compiled:
        second = solve(0.01)
    assert not compiled
    assert_close(jax.vmap(solve)(jnp.array([0.1, 0.01])), jnp.array([first, second]))


@pytest.mark.exhaustive
def test_a_chain_and_cma_es_in_a_study(tmp_path):
    study = Study({"CMA-ES": "CMA-ES:sigma=0.3", "mine": HYBRID}, "cec2013", functions=1, dim=2, runs=2, budget=1000)
    results = run_study(study, tmp_path)
    assert_same(list(results.errors.values()), [np.zeros(2)] * 2)
    other = Study({"mine": HYBRID.replace(repeat=True)}, "cec2013", functions=1, dim=2, runs=3, budget=1000)
    with pytest.raises(ValueError, match="repeat was False"):
        run_study(other, tmp_path)


class Forwarding(jaxde.Solver):
    inner: jaxde.Solver

    def bind(self, task):
        return Forwarding(inner=self.inner.bind(task))

    def spec(self, dim):
        return self.inner.spec(dim)

    def init(self, gen):
        return self.inner.init(gen)

    def ask(self, gen, memory):
        return self.inner.ask(gen, memory)

    def request(self, gen, memory):
        return self.inner.request(gen, memory)

    def tell(self, gen, memory, trials, notes):
        return self.inner.tell(gen, memory, trials, notes)

    def done(self, gen, memory):
        return self.inner.done(gen, memory)


@pytest.mark.parametrize("inner", [jaxde.lshade(pop_size=9, constraint_handling=True), jaxde.quasi_newton()])
def test_a_wrapper_of_seven_methods_loses_nothing(inner):
    assert len([name for name in vars(jaxde.Solver) if not name.startswith("_")]) == 7
    plain, wrapped = (
        jaxde.minimize(awkward(), algorithm=each, key=KEY, budget=99) for each in (inner, Forwarding(inner=inner))
    )
    assert_close(wrapped, plain)
    with pytest.raises(TypeError, match="cannot be wrapped"):
        jaxde.Optimizer(Forwarding(inner=HYBRID), awkward(), 400)


class GaussNewton(jaxde.Solver):
    """Two starts in lockstep, which read the residuals and their Jacobians."""

    def spec(self, dim):
        return jaxde.Spec(reads_outputs=True, jacobian_rows=2)

    def init(self, gen):
        return gen.population, ops.uniform(gen.rng, 2, gen.box)

    def ask(self, gen, x):
        return x, ()

    def request(self, gen, x):
        return jaxde.Request(jacobians=2)

    def tell(self, gen, x, trials, notes):
        steps = jax.vmap(lambda J, r: jnp.linalg.lstsq(J, r)[0])(gen.jacobians[:, 1:], trials.outputs)
        return gen.population, trials.x - steps


def test_outputs_and_jacobians_reach_a_solver_and_are_charged():
    def fun(x):
        residuals = {"a": x - jnp.array([1.0, 2]), "b": x.sum() - 3}
        return sphere(residuals["a"]) + residuals["b"] ** 2, residuals

    result = jaxde.minimize(fun, [-5, -5], 5, has_aux=True, algorithm=GaussNewton(), key=KEY, budget=17)
    # The first point, two generations of two points with their Jacobians, and two points with one Jacobian.
    assert (result.nfev, result.nit, result.njev, result.fun) == (17, 3, 5, pytest.approx(0, abs=1e-25))
    with pytest.raises(ValueError, match="has_aux=True"):
        jaxde.minimize(sphere, [-5, -5], 5, algorithm=GaussNewton(), key=KEY)


def test_rounds_double_and_the_last_is_stretched():
    hybrid = jaxde.chain(jaxde.phase(jaxde.de(pop_size=50), share=0.2), jaxde.de(pop_size=50), repeat=True)
    counts = np.arange(50, 100_001, 50)
    options = {"budget": 100_000, "history_at": counts, "trace": True}
    problem = jaxde.Problem(lambda x, key: jax.random.uniform(key), 0, 1, noisy=True)  # it never converges
    phases = jaxde.Optimizer(hybrid, problem, **options).run(KEY).traces["phase"]
    assert counts[:-1][np.diff(phases) == -1].tolist() == [2500, 7500, 17_500]
