import jax
import numpy as np
import pytest

import jaxde

from helpers import KEY, Recorded, assert_same, sphere

DE = jaxde.de(pop_size=10)


def minimize(fun=sphere, reach=5, **options):
    return jaxde.minimize(fun, np.full(3, -reach), reach, key=KEY, **options)


def test_a_larger_budget_equals_one_long_run():
    first = minimize(algorithm=DE, budget=200, history_at=[100])
    longer = {"algorithm": DE, "budget": 500, "history_at": [100, 200, 400]}
    assert_same(minimize(state=first, **longer), minimize(**longer))


@pytest.mark.parametrize("name", ["jSO", *(pytest.param(n, marks=pytest.mark.exhaustive) for n in ("RDEx", "ARRDE"))])
def test_a_shrunken_population_grows_again_from_true_points(name):
    fun, sizes = Recorded(lambda x: np.abs(x - 1).sum() + 1), []
    first = minimize(fun, algorithm=name, budget=1500, host=True)

    def watch(state):
        active = np.asarray(state.active)
        sizes.append(active.sum())
        members = np.asarray(state.population)[active]
        np.testing.assert_allclose(np.asarray(state.fitness)[active], np.abs(members - 1).sum(1) + 1)

    second = minimize(fun, algorithm=name, budget=6000, host=True, state=first.state, callback=watch)
    assert sizes[0] > first.state.active.sum()
    assert second.nfev == len(fun.points) == 6000
    assert second.fun < first.fun


@pytest.mark.exhaustive
def test_the_default_goes_on_with_a_larger_budget():
    def rastrigin(x):
        return (x * x + 10 - 10 * jax.numpy.cos(2 * np.pi * x)).sum()

    first = minimize(rastrigin, budget=300)
    second = minimize(rastrigin, budget=30_000, state=first)
    assert (second.nfev, second.fun < 1e-9 < first.fun) == (30_000, True)


def test_a_polished_run_goes_on():
    first = minimize(algorithm=DE, budget=200, polish=True, history_at=[190])
    second = minimize(algorithm=DE, budget=400, state=first, history_at=[190, 400])
    assert (second.nfev, second.history[0]) == (400, first.history[0])
    assert second.fun <= first.fun


@pytest.mark.parametrize(
    ("options", "message"),
    [({"reach": 1}, "coordinate 0 lay between -5.0 and 5.0"), ({"history_at": [50]}, "passed without recording")],
)
def test_a_state_that_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(algorithm=DE, budget=400, state=minimize(algorithm=DE, budget=200), **options)


def test_a_result_that_has_left_jit_has_no_state():
    with pytest.raises(AttributeError, match="under jit"):
        minimize(algorithm=DE, budget=400, state=jax.jit(lambda: minimize(algorithm=DE, budget=200))())


@pytest.mark.exhaustive
def test_polishing_leaves_room_for_the_starting_points():
    x0 = np.random.default_rng(0).uniform(-5, 5, (18, 10))
    assert jaxde.minimize(sphere, np.full(10, -5), 5, key=KEY, budget=1000, polish=True, x0=x0).fun < 1e-9
