"""A plain call keeps the objective and the budget out of the search's programs, and gives the fused driver's run."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.drivers import fused, running, stepped

from helpers import KEY, assert_close, assert_same

LOWER = np.full(4, -5.0)
TIMES = np.linspace(0, 4, 20)
exhaustive = pytest.mark.exhaustive


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def ridges(x):
    return (abs(x - 1) ** 0.5).sum() + abs(x[0] - x[1])


@contextlib.contextmanager
def programs_compiled():
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def fit(fun, *arguments, **options):
    return jaxde.least_squares(
        lambda p: p[0] + p[1] * TIMES + fun(p / 10) * TIMES**2 - np.sin(TIMES), *arguments, **options
    )


def front(fun, *arguments, **options):
    return jaxde.pareto(lambda x: [fun(x), x @ x], *arguments, **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("host", [False, pytest.param(True, marks=exhaustive)])
@pytest.mark.parametrize(
    ("entry", "options"),
    [
        (jaxde.minimize, {}),
        (jaxde.minimize, {"algorithm": "L-SHADE"}),
        pytest.param(jaxde.minimize, {"constraints": lambda x: 1 - x[0]}, marks=exhaustive),
        pytest.param(jaxde.minimize, {"algorithm": "JADE", "polish": True}, marks=exhaustive),
        pytest.param(fit, {}, marks=exhaustive),
        pytest.param(front, {}, marks=exhaustive),
    ],
)
def test_another_formula_or_budget_compiles_no_solver(entry, options, host):
    entry(ridges, LOWER, 5, key=KEY, budget=3000, host=host, **options)
    with programs_compiled() as names:
        entry(lambda x: ridges(x) + abs(x[2]), LOWER, 5, key=KEY, budget=3000, host=host, **options)
        entry(ridges, LOWER, 5, key=KEY, budget=3700, host=host, **options)
    assert set(names) <= ({"with_best"} if host else {"with_best", "_scores", "_jacobians"})
    assert host or "_scores" in names


@pytest.mark.parametrize("options", [{}, {"polish": True}])
def test_one_trace_serves_every_solver_and_the_gradient(options):
    """The second call only checks that the function does the same again."""
    calls = []
    result = jaxde.minimize(lambda x: calls.append(x) or valley(x), LOWER, 5, key=KEY, budget=1000, **options)
    assert len(calls) == 2 and result.njev > 0


@pytest.mark.exhaustive
def test_a_journal_of_four_budgets_compiles_as_one_does(tmp_path):
    def run(budget, folder):
        return jaxde.minimize(ridges, LOWER, 5, key=KEY, budget=budget, host=True, journal=tmp_path / folder)

    run(400, "first")
    run(450, "first")
    with programs_compiled() as names:
        results = [run(budget, "second") for budget in (300, 420, 560, 700, 700)]
    assert set(names) <= {"with_best"}
    assert_same(results[-1], results[-2])


HYBRIDS = {
    "jSO": jaxde.chain(jaxde.phase(jaxde.cma_es(pop_size=7), share=0.3), jaxde.jso(pop_size=21)),
    "RDEx first": jaxde.chain(jaxde.phase(jaxde.rdex(pop_size=19), share=0.6), jaxde.cma_es(diagonal=True)),
    "ε level": jaxde.chain(jaxde.phase(jaxde.lshade(pop_size=15, constraint_handling=True), share=0.5), repeat=True),
}


@exhaustive
@pytest.mark.parametrize("name", HYBRIDS)
def test_padding_changes_no_run(name):
    """`Optimizer.run` is one fused program, in which no solver is padded."""
    constraints = (lambda x: jnp.stack([x @ x - 2, x[0] - x[3]])) if name == "ε level" else None
    problem = jaxde.Problem(ridges, LOWER, 5, constraints=constraints)
    options = {"history_at": [50, 200, 400, 600], "trace": True}
    whole = jaxde.minimize(problem, algorithm=HYBRIDS[name], key=KEY, budget=600, **options)
    # CMA-ES adds up its rows in another order, and the square roots magnify that.
    chex.assert_trees_all_close(whole, jaxde.Optimizer(HYBRIDS[name], problem, 600, **options).run(KEY), rtol=1e-6)
    # A state has no spare rows, so a run that goes on in the middle of a phase must make them again.
    for nfev in (100, 250, 450):
        usual = {"algorithm": HYBRIDS[name], "key": KEY, "budget": 600, **options}
        part = jaxde.minimize(problem, callback=lambda state, nfev=nfev: state.nfev > nfev, **usual)
        assert_same(jaxde.minimize(problem, state=part, **usual), whole)


@exhaustive
@pytest.mark.parametrize("gradient", [True, False])
def test_spare_descents_change_no_fit(gradient):
    def run():
        local = jaxde.levenberg_marquardt(starts=5)
        options = {"algorithm": local, "key": KEY, "budget": 200, "gradient": gradient, "history_at": [20, 60]}
        return jaxde.least_squares(lambda p: jnp.exp(p[0] * TIMES / 5) + p[1] - TIMES, [-5, -5], 5, **options)

    plain, compiled = run(), jax.jit(run)()
    assert (plain.nfev, plain.nit, plain.njev) == (compiled.nfev, compiled.nit, compiled.njev)
    np.testing.assert_allclose([*plain.history, *plain.stderr], [*compiled.history, *compiled.stderr], rtol=1e-5)


@exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "size", "budget"), [("L-SHADE", 44, 1200), ("L-SRTDE", 44, 1000)])
def test_a_size_that_falls_on_a_half_rounds_alike_by_both_drivers(name, size, budget):
    with jax.enable_x64(False):
        algorithm = jaxde.algorithm(name, pop_size=size)
        problem = jaxde.Problem(ridges, LOWER.astype(np.float32), 5)
        watched = {"history_at": range(size, budget + 1), "trace": True}
        plain = jaxde.minimize(problem, algorithm=algorithm, key=KEY, budget=budget, **watched)
        fused = jaxde.Optimizer(algorithm, problem, budget, **watched).run(KEY)
    # The points themselves may part ways, as two programs round differently in float32.
    np.testing.assert_array_equal(plain.traces["pop_size"], fused.traces["pop_size"])
    assert plain.nit == fused.nit and plain.traces["pop_size"][-1] < size / 4


class Tiring(jaxde.Solver):
    """Asks for no point in its fourth generation."""

    def ask(self, gen, memory):
        return jaxde.operators.uniform(gen.rng, 3, gen.box), ()

    def request(self, gen, memory):
        return jaxde.Request(count=3 - gen.nit)

    def tell(self, gen, memory, trials, notes):
        return gen.population, memory


@pytest.mark.parametrize("host", [False, True])
def test_an_empty_generation_ends_the_run_by_every_driver(host):
    result = jaxde.minimize(ridges, LOWER, 5, algorithm=Tiring(), key=KEY, budget=31, host=host)
    expected = jaxde.Optimizer(Tiring(), jaxde.Problem(ridges, LOWER, 5), 31).run(KEY)
    assert (result.nfev, result.nit, result.status) == (7, 4, expected.status)


def test_a_users_own_algorithm_gets_its_budget_as_a_python_number():
    seen = []

    def mutation(gen, F):
        seen.append(gen.budget)
        return gen.x + F * gen[gen.donors(1)[0]]

    for budget in (100, 120):
        jaxde.minimize(ridges, LOWER, 5, algorithm=jaxde.Recipe(pop_size=10, mutation=mutation), key=KEY, budget=budget)
    assert set(map(type, seen)) == {int} and set(seen) == {100, 120}


@pytest.mark.parametrize(
    ("budget", "options", "is_watched", "expected"),
    [
        (100_000, {}, False, stepped),
        (100_001, {}, False, fused),
        (100_001, {}, True, stepped),
        (100_001, {"host": True}, False, stepped),
    ],
)
def test_the_rule_that_chooses_a_driver(budget, options, is_watched, expected):
    opt = jaxde.Optimizer(jaxde.jade(pop_size=50), jaxde.Problem(valley, LOWER, 5, **options), budget)
    assert running.driver_for(opt.traced().setup, is_watched) is expected.moments


def costly(x):
    """To `work_of`, a loop of unknown length makes a hundred passes. These make none, as x stays in the box."""

    def repeated(body):
        return lambda grid: jax.lax.while_loop(lambda grid: grid[0] > 9, body, grid)

    return ridges(x) + 0 * repeated(repeated(repeated(jnp.sin)))(jnp.full(2000, x[0])).sum(), {"twice": 2 * x}


def test_a_costly_objective_is_compiled_once_for_a_chain_and_gives_the_fused_run():
    algorithm = jaxde.chain(jaxde.phase(jaxde.jde(pop_size=21), share=0.3), jaxde.lshade(pop_size=70))
    problem = jaxde.Problem(costly, LOWER, 5, has_aux=True, constraints=lambda x: 1.5 - x[0])
    with programs_compiled() as names:
        plain = jaxde.minimize(problem, algorithm=algorithm, key=KEY, budget=1000)
    assert names.count("_scores") == 1 and "_run_until" not in names
    assert_close(plain, jaxde.Optimizer(algorithm, problem, 1000, padding=np.inf).run(KEY))


def test_a_fit_runs_its_function_only_to_trace_it_and_to_check_that_trace():
    calls = []
    found = fit(lambda p: calls.append(p) or p[2], LOWER[:3], 5, key=KEY, budget=1000)
    assert len(calls) == 2 and found.njev > 0 and np.isfinite(found.stderr).all()


@pytest.mark.parametrize("algorithm", [HYBRIDS["jSO"], jaxde.lshade(pop_size=21)])
def test_a_callback_gets_the_states_that_steps_give(algorithm):
    problem = jaxde.Problem(lambda x: (ridges(x), 2 * x), LOWER, 5, has_aux=True, host=True)
    options = {"history_at": [50, 150], "budget": 200}
    states = []
    jaxde.minimize(problem, algorithm=algorithm, key=KEY, callback=states.append, **options)
    opt = jaxde.Optimizer(algorithm, problem, **options)
    state = opt.init(KEY)
    for seen in states:
        state = opt.step(state, KEY)
        assert_same(seen, state)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(seen.replace(aux=None)))
    assert state.done


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("L-SHADE", marks=exhaustive),
        *(pytest.param(name, marks=exhaustive) for name in ["jSO", "RDEx", "ARRDE"]),
    ],
)
def test_a_shrinking_population_under_constraints_makes_one_run_by_every_route(name):
    def run(**options):
        algorithm = jaxde.algorithm(name, pop_size=40)
        return jaxde.minimize(
            ridges, LOWER, 5, constraints=lambda x: 1.5 - x[0], algorithm=algorithm, key=KEY, budget=700, **options
        )

    on_host = run(host=True)
    for padding in (np.inf, 1.2):
        np.testing.assert_allclose(run(padding=padding).x, on_host.x, rtol=1e-7)
