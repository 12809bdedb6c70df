"""`differential_evolution` takes every function that SciPy takes, and every one that is written for JAX."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

from jaxde import differential_evolution
from jaxde.api.scipy_compat.calling import extra_arguments

from helpers import sphere

BOUNDS = [(-5, 5)] * 2


def with_at(x):
    return jnp.sum(x.at[0].add(1) ** 2, axis=0)


def with_traced_index(x):
    return jax.lax.fori_loop(0, 2, lambda j, total: total + (x[j] + 1 - j) ** 2, 0.0)


def with_type_check(x):
    assert isinstance(x, jax.Array)
    return (x[0] + 1) ** 2 + x[1] ** 2


def _add_square(total, y):
    return total + y**2, None


def with_float32_carry(x):
    return jax.lax.scan(_add_square, jnp.float32(0), jnp.array([x[0] + 1, x[1]]))[0]


def with_callback(x):
    shape = jax.ShapeDtypeStruct((), jnp.asarray(x).dtype)
    return jax.pure_callback(lambda x: (x[0] + 1) ** 2 + x[1] ** 2, shape, x, vmap_method="sequential")


def with_float32_callback(x):
    shape = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(lambda x: (x[0] + 1) ** 2 + x[1] ** 2, shape, x, vmap_method="sequential")


@pytest.fixture
def without_x64():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    ("func", "options"),
    [
        (with_at, {}),
        (with_at, {"host": True}),
        (with_at, {"host": False}),
        (with_at, {"vectorized": True}),
        (with_at, {"workers": map}),
        (with_traced_index, {}),
        (with_type_check, {}),
        (with_float32_carry, {"maxiter": 8}),
        (with_callback, {}),
        (with_callback, {"host": False}),
        (with_callback, {"callback": lambda intermediate_result: False}),
        (with_float32_callback, {"maxiter": 8}),
    ],
)
def test_functions_written_for_jax(func, options, without_x64):
    result = differential_evolution(func, BOUNDS, **{"rng": 0, "maxiter": 30, "popsize": 10} | options)
    np.testing.assert_allclose(result.x, [-1, 0], atol=0.3 if "maxiter" in options else 1e-3)


def test_a_jax_constraint_beside_an_ordinary_objective():
    def func(x):
        assert type(x) is np.ndarray
        return x @ x

    constraint = NonlinearConstraint(lambda x: x.at[0].multiply(2).sum(), 5, np.inf)
    result = differential_evolution(func, BOUNDS, constraints=constraint, rng=0, maxiter=30)
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("func", "error", "message"),
    [
        (lambda x: x.summ(), AttributeError, "ndarray.* has no attribute 'summ'"),
        (lambda x: x.at[0].add(1) + "a", TypeError, "unsupported operand"),
        (lambda x: x[2], IndexError, "out of bounds"),
    ],
)
def test_a_mistake_arrives_as_itself(func, error, message):
    with pytest.raises(error, match=message):
        differential_evolution(func, BOUNDS)


def test_an_error_in_a_later_call_is_not_tried_again():
    calls = []

    def func(x):
        calls.append(x)
        return sphere(x) if len(calls) < 3 else x.missing

    with pytest.raises(AttributeError):
        differential_evolution(func, BOUNDS)
    assert len(calls) == 3


def one(x, a): ...
def two(x, a, b): ...
def any_number(x, *rest): ...


@pytest.mark.parametrize(
    ("func", "args", "count"),
    [
        (two, range(2), 2),
        (any_number, range(2), 2),
        (two, {1, 2}, 2),
        (two, "ab", 2),
        (two, jnp.arange(2), 2),
        (two, iter([1, 2]), 2),
        (two, {"a": 1, "b": 2}.values(), 2),
        (any_number, np.arange(3), 3),
        (one, np.arange(3), 1),
        (one, jnp.arange(3), 1),
        (one, range(2), 1),
        (one, 2.5, 1),
        (one, np.array(2.5), 1),
        (one, itertools.count(), 1),
        (any_number, {"a": 1, "b": 2}, 1),
        (any_number, pd.DataFrame({"a": [1, 2]}), 1),
        (any_number, None, 0),
    ],
)
def test_args_are_unpacked_as_the_function_needs(func, args, count):
    found = extra_arguments(func, args)
    assert len(found) == count
    assert count != 1 or found[0] is args


def test_args_that_fit_either_way_are_unpacked_with_a_warning():
    with pytest.warns(UserWarning, match=r"args=\(data,\)"):
        assert len(extra_arguments(lambda x, a, b=0: 0, pd.Series([1, 2]))) == 2


def test_a_range_of_args():
    result = differential_evolution(lambda x, a, b: (x[0] - a) ** 2 + (x[1] - b) ** 2, BOUNDS, args=range(2), rng=0)
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-6)


@pytest.mark.exhaustive
def test_workers_need_neither_a_file_nor_a_guard():
    program = """
import jaxde
def func(x):
    return (x.at[0].add(1) ** 2).sum()
print(jaxde.differential_evolution(func, [(-5, 5)] * 2, workers=2, rng=0, maxiter=10).x.round(3) + 0)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True, timeout=200)
    assert printed.stdout.split() == ["[-1.", "0.]"]
