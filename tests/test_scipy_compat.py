import functools
import inspect

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from jaxde import differential_evolution

from helpers import Recorded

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
    [pytest.param(call, marks=[pytest.mark.exhaustive] * (number % 6 > 0)) for number, call in enumerate(CALLS)],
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
    assert list(ours) == [*theirs, "host"]
    assert [name for name in theirs if ours[name].default != theirs[name].default] == ["updating"]
    assert set(theirs) == {name for call in CALLS for name in call}


def test_traceable_objectives_are_compiled_and_others_run_on_the_host():
    calls = []
    result = differential_evolution(lambda x: calls.append(1) or valley(x), BOUNDS, rng=0, polish=False)
    assert len(calls) < 10 < result.nfev
    fun = Recorded(valley)
    result = differential_evolution(fun, BOUNDS, rng=0)
    assert len(fun.points) == result.nfev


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
    "call", [{"updating": "immediate"}, {"vectorized": True, "workers": map}, {"strategy": rand_1, "mutation": 0.3}]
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
