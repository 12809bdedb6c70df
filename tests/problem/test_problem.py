import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Problem

from helpers import KEY, sphere


@pytest.mark.parametrize(
    ("lower", "upper", "options", "error", "message"),
    [
        ([0, 0], [1, np.inf], {}, ValueError, "coordinate 1 .* finite range.* needed for initialisation"),
        ([0, 2], 1, {}, ValueError, "coordinate 1 has lower=2.0 and upper=1.0"),
        (np.nan, 1, {}, ValueError, "NaN"),
        (-1e308, 1e308, {}, ValueError, "finite range"),
        ([0, 0], [1, 1, 1], {}, ValueError, r"\(2,\) and upper has shape \(3,\)"),
        ([], [], {}, ValueError, "nothing to optimise"),
        ("0", 1, {}, TypeError, "real numbers"),
        (None, None, {}, TypeError, "lower=None"),
        ({"a": 0}, {"b": 1}, {}, ValueError, "structure"),
        (0, 1, {"start": (0, 2)}, ValueError, "inside the bounds"),
        (0.2, 0.8, {"integrality": True}, ValueError, "an integer between"),
        ([0, 0], 1, {"integrality": [1, 0, 1]}, ValueError, "integrality has shape"),
        (0, 1, {"constraints": [1]}, TypeError, "not callable"),
        (0, 1, {"map": map}, ValueError, "host=True"),
    ],
)
def test_bad_input(lower, upper, options, error, message):
    with pytest.raises(error, match=message):
        Problem(sphere, lower, upper, **options)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: x, r"shape \(2,\)"),
        (lambda x: (x[0], x[1]), "tuple of length 2"),
        (lambda x: None, "NoneType"),
        (lambda x: 1j * x[0], "real"),
    ],
)
def test_a_non_scalar_objective_is_refused_with_what_it_gave(fun, message, host):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxde.minimize(fun, [0, 0], 1, key=KEY, budget=50, host=host)


def test_numpy_code_is_pointed_to_host():
    with pytest.raises(TypeError, match="host=True"):
        Problem(lambda x: np.sin(x).sum(), [0, 0], 1).evaluate(np.zeros((1, 2)))


@pytest.mark.parametrize(
    ("lower", "upper", "dtype"),
    [
        (0, 1, np.float64),
        (np.zeros(2, np.float32), 1.0, np.float32),
        (jnp.zeros(2, jnp.float32), np.ones(2), np.float64),
        (np.arange(2), 3, np.float64),
    ],
)
def test_precision_follows_the_bounds(lower, upper, dtype):
    opt = jaxde.Optimizer(jaxde.de(F=np.float64(0.5)), Problem(lambda x: sphere(x) * np.float64(2), lower, upper), 100)
    state = opt.step(opt.init(KEY), KEY)
    assert state.population.dtype == state.fitness.dtype == dtype


def test_bounds_broadcast_to_the_shape_of_a_solution():
    problem = Problem(lambda x: x["w"][1, 2] + x["b"], {"w": np.zeros((2, 3)), "b": -1}, 5)
    assert problem.dim == 7
    assert jax.tree.map(np.shape, problem.upper) == {"w": (2, 3), "b": ()}
    assert problem.evaluate({"w": np.arange(12).reshape(2, 2, 3), "b": np.array([10, 20])}).tolist() == [15, 31]
    with pytest.raises(ValueError, match=r"points has shape \(4, 3\)"):
        Problem(sphere, [0, 0], 1).evaluate(np.zeros((4, 3)))


def test_integers_are_equally_likely_at_the_bounds():
    state = jaxde.Optimizer(jaxde.de(pop_size=9000), Problem(sphere, -0.2, 2.7, integrality=True), 9000).init(KEY)
    values, counts = np.unique(state.population, return_counts=True)
    assert values.tolist() == [0, 1, 2]
    assert counts.min() > 2800
