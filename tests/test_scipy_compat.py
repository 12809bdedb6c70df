import functools
import inspect
import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from jaxde import differential_evolution

from helpers import Recorded, compilations

BOUNDS = [(-2, 2), (-1, 3)]


def valley(x, a=1.0):
    """Traceable, and vectorised over columns."""
    return (a - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2 + 1


def rand_1(candidate, population, rng=None):
    a, b, c = population[rng.choice(len(population), 3, replace=False)]
    return a + 0.7 * (b - c)


CALLS = [
    {},
    {"func": rosen},
    {"bounds": Bounds([-2, 0.5], [2, 0.5])},
    {"args": (1.5,)},
    *(
        {"strategy": stem + kind}
        for stem in ("best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1")
        for kind in ("bin", "exp")
    ),
    {"strategy": rand_1},
    {"maxiter": 3},
    {"popsize": 30},
    {"tol": 1e-9, "polish": False},
    {"mutation": 0.8},
    {"recombination": 0.3},
    {"rng": np.random.default_rng(1)},
    {"rng": None, "seed": np.random.RandomState(1)},
    {"callback": lambda intermediate_result: intermediate_result.fun < 1.1},
    {"disp": True},
    {"polish": functools.partial(optimize.minimize, method="SLSQP")},
    *({"init": init} for init in ("sobol", "halton", "random", np.random.default_rng(0).uniform(-3, 3, (20, 2)))),
    {"atol": 1e-9, "tol": 0, "polish": False},
    {"updating": "deferred"},
    {"updating": "immediate"},
    {"workers": 2, "updating": "deferred", "func": rosen},
    {"workers": map, "updating": "deferred"},
    {"constraints": LinearConstraint([[1, 1]], -np.inf, 1.5)},
    {"constraints": (NonlinearConstraint(lambda x: np.hypot(*x), 0.1, 1), LinearConstraint([1, 0], -1, 0.7))},
    {"constraints": Bounds([-1, -1], [0.7, 1]), "polish": False, "tol": 1e-9},
    {"x0": [0, 0]},
    {"integrality": [True, False], "args": (1.4,)},
    {"vectorized": True, "updating": "deferred"},
    {
        "vectorized": True,
        "updating": "deferred",
        "func": rosen,
        "constraints": NonlinearConstraint(lambda x: x[:1] + x[1:], -9, 1.5),
    },
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "call",
    [pytest.param(call, marks=[pytest.mark.slow] * (number % 6 > 0)) for number, call in enumerate(CALLS)],
    ids=lambda call: "+".join(call),
)
def test_optima_are_as_good_as_scipys(call):
    if callable(call.get("polish")) and "bool, callable" not in optimize.differential_evolution.__doc__:
        pytest.skip("this SciPy takes no callable for polish")
    call = {"func": valley, "bounds": BOUNDS, "rng": 0} | call
    if "seed" in call:
        del call["rng"]
    ours, theirs = differential_evolution(**call), optimize.differential_evolution(**call)
    assert ours.fun <= theirs.fun + 1e-6
    assert ours.fun == pytest.approx(call["func"](ours.x, *call.get("args", ())), abs=1e-12)
    assert (ours.success, ours.message, ours.population.shape) == (
        theirs.success,
        theirs.message,
        theirs.population.shape,
    )
    assert isinstance(ours, optimize.OptimizeResult)
    assert set(theirs) - {"jac"} <= set(ours)


def test_the_signature_and_that_every_argument_is_tried():
    ours, theirs = (inspect.signature(f).parameters for f in (differential_evolution, optimize.differential_evolution))
    assert list(ours) == [*theirs, "host", "devices"]
    assert [name for name in theirs if ours[name].default != theirs[name].default] == ["updating"]
    assert set(theirs) == {name for call in CALLS for name in call}


@pytest.mark.parametrize("options", [{}, {"updating": "immediate"}, {"constraints": LinearConstraint([1, 1], ub=1)}])
def test_an_ordinary_function_is_called_once_per_point_with_real_numbers(options):
    points, values = [], []

    def logged(x):
        points.append(x)
        values.append(valley(x))
        return values[-1]

    result = differential_evolution(logged, BOUNDS, rng=0, **options)
    assert {type(x) for x in points} == {np.ndarray}
    assert values == [valley(x) for x in points]
    assert len(values) == result.nfev or "constraints" in options


@pytest.mark.parametrize(
    "options", [{}, {"vectorized": True}, {"constraints": NonlinearConstraint(jnp.linalg.norm, 0, 1)}]
)
def test_jax_code_is_compiled_and_gives_the_same_run(options):
    def fun(x):
        calls.append(1)
        return jnp.asarray(valley(x))

    calls = []
    compiled = differential_evolution(fun, BOUNDS, rng=0, polish=False, tol=1e-6, **options)
    assert len(calls) < 40 < compiled.nit * 2
    called = differential_evolution(fun, BOUNDS, rng=0, polish=False, tol=1e-6, host=True, **options)
    assert (compiled.nit, compiled.fun) == (called.nit, pytest.approx(called.fun))


def test_host_false_compiles_any_function():
    calls = []
    assert differential_evolution(
        lambda x: calls.append(1) or valley(x), BOUNDS, rng=0, polish=False, host=False
    ).success
    assert len(calls) < 10


@pytest.mark.parametrize("wrap", [float, jnp.asarray])
def test_an_except_branch_is_not_compiled(wrap):
    def fun(x):
        try:
            return wrap(math.sin(3 * x[0]) + 0.1 * (x[0] - 3.7) ** 2 + 1)
        except Exception:
            return wrap(1e10)

    result = differential_evolution(fun, [(-5, 5)], rng=0)
    assert (result.x[0], result.fun) == pytest.approx((3.666, 0.00012), abs=1e-3)


@pytest.mark.parametrize("total", [np.sum, jnp.sum])
def test_a_helper_may_work_in_place(total):
    def shift(x):
        x -= 1

    def fun(x):
        shift(x)
        return total(x * x) + 1

    np.testing.assert_allclose(
        differential_evolution(fun, [(-5, 5)] * 2, rng=0, polish=False, tol=1e-8).x, 1, atol=1e-3
    )


@pytest.mark.parametrize("host", [None, False])
def test_an_index_past_the_end(host):
    with pytest.raises(IndexError):
        differential_evolution(lambda x: x[0] + x[2], BOUNDS, polish=False, host=host)


@pytest.mark.parametrize("total", [np.sum, jnp.sum])
def test_a_loop_of_new_closures_compiles_once(total):
    for centre in (0.5, 0.25, 1.0):
        with compilations() as compiled:
            result = differential_evolution(lambda x, c=centre: total((x - c) ** 2) + 1, BOUNDS, rng=0, tol=centre / 99)
        np.testing.assert_allclose(result.x, centre, atol=1e-5)
    assert not compiled


@pytest.mark.filterwarnings("error")
@pytest.mark.exhaustive
def test_workers_do_not_fork_and_take_a_lambda_constraint():
    constraint = NonlinearConstraint(lambda x: x[0], 0.5, 2)
    options = {"bounds": BOUNDS, "rng": 0, "constraints": constraint, "maxiter": 5, "polish": False}
    here = differential_evolution(special.logsumexp, host=True, **options)
    assert differential_evolution(special.logsumexp, workers=2, **options).fun == here.fun


@pytest.mark.parametrize(
    "call",
    [
        {"func": lambda x, a, b: valley(x, b - a), "args": np.array([1.0, 2.0])},
        {"func": lambda x: np.full((1, 1), valley(x))},
        {"func": lambda x: valley(x)[None], "vectorized": True},
        {"func": lambda x: np.squeeze(valley(x)), "vectorized": True},
        {"mutation": [0.7]},
        {"func": lambda x, a: valley(x, a), "args": (1,), "polish": functools.partial(optimize.minimize, args=(1,))},
    ],
)
def test_what_scipy_lets_pass(call):
    np.testing.assert_allclose(differential_evolution(**{"func": valley, "bounds": BOUNDS, "rng": 0} | call).x, 1, 1e-4)


def test_a_callback_sees_the_violation():
    seen = []
    options = {"constraints": LinearConstraint([1, 0], 3, 4), "maxiter": 2, "polish": False, "rng": 0}
    differential_evolution(
        valley, BOUNDS, callback=lambda intermediate_result: seen.append(intermediate_result), **options
    )
    assert [step.maxcv for step in seen] == [3 - step.x[0] for step in seen]
    assert len(seen) == 2


def test_the_function_may_stop_the_search():
    def fun(x):
        if len(values) == 100:
            raise StopIteration
        values.append(valley(x))
        return values[-1]

    values = []
    result = differential_evolution(fun, BOUNDS, rng=0)
    assert (result.success, result.nfev, result.fun) == (False, 90, min(values[:90]))


@pytest.mark.filterwarnings("error")
def test_immediate_updating_builds_on_a_new_best_at_once():
    bests = []

    def step_from_best(candidate, population, rng=None):
        bests.append(population[0, 0])
        return population[0] - 0.001

    options = {"init": np.linspace(0.5, 1, 5)[:, None], "maxiter": 2, "polish": False, "tol": 0}
    result = differential_evolution(np.sum, [(0, 1)], strategy=step_from_best, updating="immediate", **options)
    np.testing.assert_allclose(bests, 0.5 - 0.001 * np.arange(10))
    assert (result.nit, result.nfev) == (2, 15)


def test_immediate_updating_gives_each_member_its_turn():
    fun, first = Recorded(lambda x: x[0]), np.arange(10.0).reshape(5, 2)
    options = {"init": first, "maxiter": 1, "polish": False, "recombination": 0, "rng": 0}
    differential_evolution(fun, [(-99, 99)] * 2, updating="immediate", **options)
    assert ((np.array(fun.points[5:]) == first).sum(axis=1) == 1).all()


def test_numpy_noise_is_not_frozen_by_compiling():
    noise = np.random.default_rng(0)
    result = differential_evolution(lambda x: 0 * x[0] + noise.random(), BOUNDS, rng=0, maxiter=1, polish=False)
    assert len(set(result.population_energies)) == 30


def test_no_call_outside_the_box_and_no_search_at_infeasible_points():
    fun, limit = Recorded(lambda x: np.sqrt(x[0])), Recorded(lambda x: x[0])
    result = differential_evolution(fun, [(1e-6, 1)], constraints=NonlinearConstraint(limit, -np.inf, 0.5), rng=0)
    assert result.x == pytest.approx(1e-6)
    assert np.min(fun.points + limit.points) >= 1e-6
    assert np.max(fun.points) <= 0.5


def test_an_infeasible_problem():
    with pytest.warns(UserWarning, match="no point satisfies"):
        result = differential_evolution(valley, BOUNDS, constraints=LinearConstraint([1, 0], 3, 4), rng=0, maxiter=60)
    assert not result.success
    assert result.maxcv == pytest.approx(1, abs=1e-3)


def test_callbacks_and_seeds():
    seen = []

    def legacy(xk, convergence):
        seen.append(convergence)
        if len(seen) == 2:
            raise StopIteration

    first, second = (
        differential_evolution(valley, BOUNDS, seed=5, callback=c, maxiter=2, polish=False) for c in (legacy, None)
    )
    assert (first.nit, first.nfev, first.fun) == (2, 90, second.fun)
    assert 0 < seen[0] < 1


@pytest.mark.parametrize(
    "call",
    [
        {"updating": "immediate", "workers": map},
        {"vectorized": True, "workers": map},
        {"strategy": rand_1, "mutation": 0.3},
    ],
)
def test_what_cannot_be_honoured_warns(call):
    with pytest.warns(UserWarning, match="|".join(call)):
        differential_evolution(rosen, BOUNDS, maxiter=0, polish=False, **call)


@pytest.mark.parametrize(
    "call", [{"bounds": [(0, np.inf)]}, {"strategy": "best3bin"}, {"mutation": 3}, {"init": "grid"}, {"x0": [9, 9]}]
)
def test_bad_input(call):
    with pytest.raises(ValueError, match=next(iter(call))):
        differential_evolution(**{"func": rosen, "bounds": BOUNDS} | call)
