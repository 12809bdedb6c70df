"""Whatever `jit(vmap(f))` accepts is an objective, is compiled once, and has the derivative rules that it has now."""

import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest

import jaxde
from jaxde.problem import tracing

from helpers import KEY, compilations, sphere

DE = jaxde.de(pop_size=12, F=0.6)
BOX = np.zeros(2), 3


def minimize(fun, **options):
    return jaxde.minimize(fun, *BOX, **{"key": KEY, "algorithm": DE, "budget": 600} | options)


def with_newton(x):
    root = optimistix.root_find(lambda y, a: y**3 + y - a, optimistix.Newton(1e-9, 1e-9), jnp.zeros(()), args=2 * x[0])
    return (root.value - 1) ** 2 + (x[1] - 1) ** 2


def with_stiff_solver(x):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    controller = diffrax.PIDController(1e-6, 1e-8)
    solution = diffrax.diffeqsolve(term, diffrax.Kvaerno3(), 0, 1, 0.1, 1.0, args=x[0], stepsize_controller=controller)
    return (solution.ys[0] - np.exp(-1)) ** 2 + (x[1] - 1) ** 2


def with_linear_solver(x):
    return sphere(lineax.linear_solve(lineax.MatrixLinearOperator(2 * jnp.eye(2)), x).value - 0.5)


def with_runtime_check(x):
    return sphere(eqx.error_if(x, x[0] > 100, "outside the box") - 1)


def with_callback(x):
    return jax.pure_callback(lambda x: ((x - 1) ** 2).sum(-1), x[0], x, vmap_method="expand_dims")


def with_batching_rule(x):
    function = jax.custom_batching.custom_vmap(lambda x: sphere(x - 1))
    function.def_vmap(lambda size, is_batched, rows: (((rows - 1) ** 2).sum(1), True))
    return function(x)


def with_local_ref(x):
    ref = jax.new_ref(x)
    ref[...] -= 1
    return jax.lax.reduce(ref[...] ** 2, 0.0, lambda a, b: b + a, (0,))


@pytest.mark.parametrize(
    "fun",
    [
        with_newton,
        pytest.param(with_stiff_solver, marks=pytest.mark.exhaustive),
        with_linear_solver,
        with_runtime_check,
        with_callback,
        with_batching_rule,
        with_local_ref,
    ],
)
def test_an_objective_is_solved_and_compiled_once(fun):
    for _ in range(2):
        with compilations() as compiled:
            result = minimize(fun)
        np.testing.assert_allclose(result.x, 1, atol=0.02)
    assert not compiled


@pytest.mark.exhaustive
def test_the_default_differentiates_through_a_newton_solve():
    for _ in range(2):
        with compilations() as compiled:
            result = minimize(with_newton, algorithm=None, budget=300)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.njev > 0
    assert not compiled


def test_a_ref_is_read_as_it_is_now():
    centre = jax.new_ref(jnp.zeros(2))
    for value in (1.0, 2.0):
        centre[...] = jnp.full(2, value)
        with compilations() as compiled:
            result = minimize(lambda x: jax.lax.fori_loop(0, 2, lambda j, total: total + (x[j] - centre[j]) ** 2, 0.0))
        np.testing.assert_allclose(result.x, value, atol=0.02)
    assert not compiled


def with_jvp(slope):
    identity = jax.custom_jvp(lambda a: a)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return identity


def with_vjp(slope):
    identity = jax.custom_vjp(lambda a: a)
    identity.defvjp(lambda a: (a, None), lambda _, cotangent: (slope * cotangent,))
    return identity


@pytest.mark.parametrize("with_rule", [with_jvp, with_vjp])
def test_a_derivative_follows_the_present_rule(with_rule):
    for slope in (2.0, 5.0):

        def fun(x, a, rule=with_rule(slope)):  # noqa: B008
            return sphere(x) + rule(a)

        def at_a_point(a, fun=fun):
            return jaxde.Problem(fun, *BOX, args=(a,)).evaluate(np.ones((1, 2)))[0]

        assert jax.grad(lambda a, fun=fun: minimize(fun, args=(a,)).fun)(1.0) == slope
        assert jax.grad(at_a_point)(1.0) == slope


def test_a_batching_rule_is_as_it_is_now():
    function = jax.custom_batching.custom_vmap(sphere)
    function.def_vmap(lambda size, is_batched, rows: (factor * rows.sum(1), True))
    for factor in (1.0, 3.0):
        assert jaxde.Problem(lambda x: function(x), *BOX).evaluate(np.ones((1, 2))) == 2 * factor


def test_callbacks_that_write_to_different_places_are_told_apart():
    def recording(calls):
        return lambda x: jax.pure_callback(lambda x: calls.append(1) or x[0], x[0], x, vmap_method="sequential")

    def counting():
        count = 0

        def callback(x):
            nonlocal count
            count += 1
            return x[0]

        return lambda x: jax.pure_callback(callback, x[0], x, vmap_method="sequential"), lambda: count

    for _ in range(2):
        calls, (counted, count) = [], counting()
        for fun in (recording(calls), counted):
            jaxde.Problem(fun, *BOX).evaluate(np.ones((3, 2))).block_until_ready()
        assert len(calls) == count() == 3


def test_a_function_may_set_itself_up_at_its_first_call():
    table = {}

    def fun(x):
        if not table:
            table["centre"] = 1.0
            x = x + 0
        return sphere(x - table["centre"])

    assert jaxde.Problem(fun, *BOX).evaluate(np.zeros((1, 2))) == 2


def test_jax_without_its_private_index_check(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.config", None)
    np.testing.assert_allclose(minimize(lambda x: sphere(x - 1)).x, 1, atol=0.02)


@pytest.mark.parametrize("broken", ["core", "lift_numbers", "describe", "index_past_the_end"])
def test_jaxprs_that_cannot_be_inspected_are_compiled_anew(broken, monkeypatch):
    jaxde.Problem(sphere, *BOX).evaluate(np.zeros((1, 2)))  # which imports the module
    monkeypatch.setattr(tracing.jaxprs, broken, None)
    for centre in (1.0, 2.0):
        problem = jaxde.Problem(lambda x, a, centre=centre: a * sphere(x - centre), *BOX, args=(3.0,))
        assert problem.evaluate(np.zeros((1, 2))) == 6 * centre**2
    if broken == "core":
        np.testing.assert_allclose(minimize(lambda x: sphere(x - 2), stop=lambda state: state.nit > 40).x, 2, atol=0.02)
