"""Every route and entry point gives on a GPU what it gives on the CPU, and leaves the GPU to a user's simulator."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.optimizer import batch
from jaxde.study import Study, run_study

pytestmark = [pytest.mark.gpu, pytest.mark.optimised]
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
KEYS = np.arange(6, dtype=np.uint32).reshape(3, 2)
MATRIX = np.eye(6) + 0.2 * np.random.default_rng(0).normal(size=(6, 6))
SOLUTION = np.linspace(-1, 1, 6)


def residuals(x):
    return MATRIX.astype(x.dtype) @ x - (MATRIX @ SOLUTION).astype(x.dtype)


def squares(x):
    return (residuals(x) ** 2).sum()


def bounds(dtype):
    return np.full(6, -2, dtype), dtype(2)


def by_ask_and_tell(opt, key):
    state = opt.init(key)
    while not state.done:
        candidates, state = opt.ask(state, key)
        state = opt.tell(state, opt.problem.evaluate(candidates))
    return opt.result(state)


def by_scan(opt, key):
    return opt.result(jax.lax.scan(lambda state, _: (opt.step(state, key), None), opt.init(key), length=12)[0])


@PRECISIONS
def test_every_route_gives_the_cpus_run(dtype, accelerator, devices, cpu):
    """The runs are too short for rounding to turn a comparison."""
    problem = jaxde.Problem(squares, *bounds(dtype))
    algorithm = jaxde.lshade(pop_size=32)
    opt = jaxde.Optimizer(algorithm, problem, 200)
    with jax.default_device(cpu):
        expected = opt.run(KEYS[0]).x
    routes = {
        "run": opt.run(KEYS[0]).x,
        "minimize": jaxde.minimize(problem, algorithm=algorithm, key=KEYS[0], budget=200).x,
        "scan": by_scan(opt, KEYS[0]).x,
        "ask and tell": by_ask_and_tell(opt, KEYS[0]).x,
        "vmap": jax.vmap(opt.run)(KEYS).x[0],
        "run_many": jaxde.run_many(opt, KEYS, devices=devices).x[0],
    }
    assert routes["run"].devices() == {accelerator}
    for route, x in routes.items():
        np.testing.assert_allclose(x, expected, atol=1000 * np.finfo(dtype).eps, err_msg=route)


@PRECISIONS
def test_every_entry_point_keeps_the_digits_of_a_matrix_product(dtype, accelerator):
    usual = {"key": KEYS[0], "budget": 1500}
    found = {
        "minimize": jaxde.minimize(squares, *bounds(dtype), **usual).x,
        "maximize": jaxde.maximize(lambda x: -squares(x), *bounds(dtype), **usual).x,
        "least_squares": jaxde.least_squares(residuals, *bounds(dtype), absolute_sigma=True, **usual).x,
    }
    for name, x in found.items():
        np.testing.assert_allclose(x, SOLUTION, atol=2e-5 if dtype == np.float32 else 1e-9, err_msg=name)
    front = jaxde.pareto(lambda x: [squares(x), x @ x], *bounds(dtype), size=20, **usual)
    exact = [squares(np.asarray(x, float)) for x in front.x]
    np.testing.assert_allclose(front.fun[:, 0], exact, rtol=1e-5, atol=1e-6)


def test_scipys_call_and_a_study(accelerator, cpu, tmp_path):
    def solve():
        return jaxde.differential_evolution(squares, [(-2, 2)] * 6, rng=0, maxiter=5, polish=False, host=False).x

    study = Study(["jDE"], "cec2013", functions=2, dim=2, runs=4, budget=300)
    [errors] = run_study(study, tmp_path).errors.values()
    found = solve()
    with jax.default_device(cpu):
        [cell] = study.cells()
        np.testing.assert_allclose(errors, jax.vmap(cell.optimizer().run)(cell.keys()).fun, rtol=1e-6)
        np.testing.assert_allclose(found, solve(), rtol=1e-9)


def test_a_search_for_host_or_told_values_runs_on_the_cpu_and_the_function_where_the_user_said(accelerator, cpu):
    places = set()

    def simulator(x):
        places.update(jnp.asarray(x).devices())
        return squares(x)

    def watch(state):
        assert state.population.devices() == {cpu} and jnp.zeros(()).devices() == {accelerator}

    options = {"algorithm": "jDE", "key": jax.random.key(0), "budget": 300, "host": True}
    result = jaxde.minimize(simulator, *bounds(np.float64), callback=watch, **options)
    assert places == {accelerator} and result.state.population.devices() == {cpu}
    opt = jaxde.Optimizer(jaxde.jde(), jaxde.Problem(None, *bounds(np.float64)), 300)
    candidates, state = opt.ask(opt.init(options["key"]), options["key"])
    assert opt.tell(state, jax.vmap(squares)(candidates)).population.devices() == {cpu}


def test_workers_do_not_preallocate(devices, monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(name, raising=False)
    options = {"workers": 2, "maxiter": 0, "polish": False, "rng": 0}
    found = jaxde.differential_evolution(lambda x: float(os.environ.get(name) != "false"), [(0, 1)], **options)
    assert found.fun == 0 and name not in os.environ


def network(weights, rows):
    return jnp.sum(jnp.tanh(rows @ weights.reshape(4, 8)).T @ jnp.tanh(rows @ weights.reshape(8, 4).T))


def test_batches_leave_room_for_the_objectives_temporaries(devices, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(2000, 4))
    opt = jaxde.Optimizer(jaxde.jde(pop_size=10), jaxde.Problem(network, np.full(32, -1.0), 1, args=(rows,)), 30)
    keys = np.arange(96, dtype=np.uint32).reshape(48, 2)
    memory = 16 * batch.bytes_per_run(opt, devices[0])
    assert memory > 48 * batch.bytes_per_run(opt)
    needs = []
    compiled = batch.many.compiled

    def noting(opt, size, devices, options):
        program = batch.programs.batch_program(batch.unplaced(opt), size, devices, options)
        needs.append(batch.capacity.bytes_of(program) * len(devices))
        return compiled(opt, size, devices, options)

    monkeypatch.setattr(batch.many, "compiled", noting)
    found = jaxde.run_many(opt, keys, devices=devices, memory=memory)
    assert memory / 4 < max(needs) <= memory
    np.testing.assert_allclose(found.fun, jax.vmap(opt.run)(keys).fun, rtol=1e-6)


def test_batches_are_halved_after_running_out_of_memory(devices, monkeypatch, tmp_path):
    call = jax.stages.Compiled.__call__
    refused = []

    def with_little_memory(program, *arguments):
        keys = jax.tree.leaves(arguments[-1])[0]
        if keys.shape[1:] == (2,) and len(keys) > 2 * len(jax.local_devices()):
            refused.append(len(keys))
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return call(program, *arguments)

    study = Study(["jDE"], "cec2013", functions=2, dim=2, runs=13, budget=300)
    [cell] = study.cells()
    expected = jax.vmap(cell.optimizer().run)(cell.keys()).fun
    monkeypatch.setattr(jax.stages.Compiled, "__call__", with_little_memory)
    np.testing.assert_allclose(jaxde.run_many(cell.optimizer(), cell.keys(), devices=devices).fun, expected, rtol=1e-6)
    assert refused
    refused.clear()
    [errors] = run_study(study, tmp_path).errors.values()
    np.testing.assert_allclose(errors, expected, rtol=1e-6)
    assert refused
