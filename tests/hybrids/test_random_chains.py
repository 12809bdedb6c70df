"""The budget, the box and the incumbent hold for any chain."""

import jax
import numpy as np
import pytest

import jaxde

from helpers import Recorded

LOWER, UPPER = np.array([-1.0, 0.5, -3]), np.array([2.0, 0.5, 3])
SOLVERS = [jaxde.de(pop_size=5), jaxde.lshade(pop_size=7), jaxde.cma_es(pop_size=4), jaxde.quasi_newton()]


def random_chain(rng, depth=0):
    phases = []
    for _ in range(rng.integers(1, 4)):
        is_nested = depth == 0 and rng.random() < 0.3
        solver = random_chain(rng, 1) if is_nested else SOLVERS[rng.integers(len(SOLVERS))]
        size = [{}, {"share": rng.uniform(0.2, 0.33)}, {"evaluations": int(rng.integers(7, 16))}][
            rng.integers(3 - is_nested)
        ]
        phases.append(jaxde.phase(solver, fresh=not is_nested and bool(rng.integers(2)), **size))
    return jaxde.chain(*phases, repeat=bool(rng.integers(2)))


@pytest.mark.parametrize(
    "seed",
    [
        1,
        pytest.param(0, marks=pytest.mark.exhaustive),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8)),
    ],
)
def test_budget_box_and_incumbent(seed):
    rng = np.random.default_rng(seed)
    algorithm = random_chain(rng)
    budget = int(rng.integers(250, 350))
    hole = [0.0, np.nan, np.inf][seed % 3]

    def objective(x):
        return abs(x[0] - 2.5) + abs(x[2] - 1) + jax.numpy.where(x[0] < -0.5, hole, 0)

    fun, seen = Recorded(lambda x: float(objective(x))), []
    options = {"algorithm": algorithm, "budget": budget, "key": jax.random.key(seed), "history_at": [9, 99, budget]}
    result = jaxde.minimize(fun, LOWER, UPPER, host=True, callback=seen.append, **options)
    points = np.array(fun.points)
    values = np.asarray(jax.vmap(objective)(points))
    assert len(points) == result.nfev <= budget
    assert (result.nfev == budget) == (result.status == jaxde.Status.BUDGET)
    assert result.nfev == budget or not algorithm.repeat
    assert ((LOWER <= points) & (points <= UPPER)).all()
    np.testing.assert_array_equal(result.x, points[np.nanargmin(values)])
    np.testing.assert_array_equal(
        result.history, np.fmin.accumulate(values)[np.minimum([8, 98, budget - 1], len(values) - 1)]
    )
    for state in seen:
        np.testing.assert_equal(float(state.best_fitness), np.fmin.reduce(values[: state.nfev]))
        if state.schedule is not None:
            np.testing.assert_equal(float(state.best_fitness), np.fmin.reduce(state.fitness[state.active]))

    compiled = jax.jit(lambda: jaxde.minimize(objective, LOWER, UPPER, gradient=False, **options))()
    assert (compiled.nfev, compiled.status) == (result.nfev, result.status)
    np.testing.assert_allclose(compiled.history, result.history, rtol=1e-6)
