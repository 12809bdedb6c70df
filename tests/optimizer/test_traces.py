import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators as ops

from helpers import KEY, assert_close, assert_same, names_with_quick, sphere

PROBLEM = jaxde.Problem(sphere, np.full(3, -5.0), 5)


@pytest.mark.exhaustive
def test_traces_are_what_stepping_shows():
    opt = jaxde.Optimizer(jaxde.lshade(pop_size=20), PROBLEM, 200, history_at=range(1, 201), trace=True)
    state, traces = opt.init(KEY), opt.run(KEY).traces
    assert np.isnan(traces["F"][:20]).all()
    while not state.done:
        trials, asked = opt.ask(state, KEY)
        values, used, before = opt.problem.evaluate(trials), asked.proposal.notes[0], state
        state = opt.tell(asked, values)
        x = state.population[state.active]
        expected = {
            "F": used.F[before.active].mean(),
            "CR": used.CR[before.active].mean(),
            "success_rate": (values < before.fitness)[asked.counted].mean(dtype=float),
            "pop_size": len(x),
            "diversity": np.linalg.norm(x - x.mean(axis=0), axis=1).mean(),
        }
        assert traces.keys() == expected.keys()
        for name, value in expected.items():
            np.testing.assert_allclose(traces[name][before.nfev : state.nfev], value, rtol=1e-9, err_msg=name)
    assert_close(state.traces, traces)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.exhaustive) for name in ("jDE", "CoDE", "RDEx")]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("SaDE", "EPSDE", "ODE", "Relay")],
)
def test_tracing_works_under_vmap_and_changes_no_run(name):
    def runs(trace):
        opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=10), PROBLEM, 100, history_at=[50, 100], trace=trace)
        return jax.vmap(opt.run)(jax.random.split(KEY))

    plain, traced = runs(False), runs(True)
    assert plain.traces is None
    np.testing.assert_allclose(traced.history, plain.history, atol=1e-9)
    shown = ["leg"] if name == "Relay" else ["F", "CR", "success_rate"]
    assert all(((traced.traces[x] >= 0) & (traced.traces[x] <= 2)).all() for x in shown)


@pytest.mark.parametrize("name", names_with_quick())
def test_every_algorithm_has_traces(name):
    opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=10), PROBLEM, 100, history_at=[50], trace=True)
    assert {"Relay": "leg", "CMA-ES": "sigma"}.get(name, "F") in jax.eval_shape(opt.run, KEY).traces


def test_exposing_costs_nothing_when_off():
    def program(is_exposing):
        def mutation(gen, F):
            if is_exposing:
                gen.expose(spread=gen.x)
            return gen.x * F

        return (
            jax.jit(jaxde.Optimizer(jaxde.Recipe(pop_size=5, mutation=mutation), PROBLEM, 50).run).lower(KEY).as_text()
        )

    assert program(True) == program(False)


def test_exposing_inside_a_branch_and_tracing_without_counts_are_refused():
    def mutation(gen, F):
        return jax.lax.cond(gen.nit > 1, lambda: (gen.expose(late=1), gen.x)[1], lambda: gen.x)

    with pytest.raises(ValueError, match="late cannot be exposed inside"):
        jaxde.minimize(
            PROBLEM, key=KEY, algorithm=jaxde.Recipe(pop_size=5, mutation=mutation), history_at=[9], trace=True
        )
    with pytest.raises(ValueError, match="needs history_at"):
        jaxde.minimize(PROBLEM, key=KEY, trace=True)


def test_traces_go_through_polishing_and_resuming():
    options = {"key": KEY, "algorithm": jaxde.de(pop_size=10), "trace": True}
    polished = jaxde.minimize(PROBLEM, budget=100, history_at=[50, 100], polish=20, **options)
    assert_same(polished.traces["pop_size"], np.array([10, np.nan]))
    longer = jaxde.minimize(PROBLEM, budget=200, history_at=[50, 200], state=polished, **options)
    assert_close(longer.traces["CR"], np.full(2, 0.9))


class Giving(ops.Control):
    F: float

    def sample(self, gen, memory):
        return ops.Parameters(self.F, 0.9)


def test_a_control_may_give_plain_numbers_and_only_nan_is_no_success():
    def run(control):
        return jaxde.minimize(PROBLEM, key=KEY, budget=200, algorithm=jaxde.de(pop_size=10).replace(control=control))

    results = jax.vmap(lambda F: run(Giving(F=F)))(jnp.array([0.5, jnp.nan]))
    assert results.status.tolist() == [jaxde.Status.BUDGET, jaxde.Status.NAN_TRIALS]
    assert results.success.tolist() == [True, False]
    assert_close(results.fun[0], run(ops.Constant()).fun)
