import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

import jaxde
from jaxde.optimizer import batch

from helpers import KEY, assert_close, sphere

OPT = jaxde.Optimizer(jaxde.de(pop_size=10), jaxde.Problem(sphere, [-5, -5], 5), 300)


def test_run_many_equals_vmap():
    keys = jax.random.split(KEY, 5)
    assert_close(jaxde.run_many(OPT, keys), jax.vmap(OPT.run)(keys))


def test_run_many_computes_a_users_arctan_rightly():
    problem = jaxde.Problem(lambda x: (jnp.arctan(x[0]) - 1) ** 2 + x[1] ** 2, [-5, -5], 5)
    opt, keys = jaxde.Optimizer(jaxde.de(pop_size=32), problem, 640), jax.random.split(KEY, 2)
    results = jaxde.run_many(opt, keys)
    assert_close(results, jax.vmap(opt.run)(keys))
    np.testing.assert_allclose(results.fun, (np.arctan(results.x[:, 0]) - 1) ** 2 + results.x[:, 1] ** 2)


def test_an_xla_that_knows_no_compile_option_will_do(monkeypatch):
    compile, calls = jax.stages.Lowered.compile, []

    def knowing_none(lowered, compiler_options=None):
        calls.append(compiler_options)
        return compile(lowered, {f"unknown_{name}": value for name, value in (compiler_options or {}).items()})

    monkeypatch.setattr(jax.stages.Lowered, "compile", knowing_none)
    opt = jaxde.Optimizer(jaxde.de(pop_size=11), OPT.problem, 33)
    assert jaxde.run_many(opt, jax.random.split(KEY)).success.all()
    assert calls


def test_blas_has_one_thread_only_while_runs_share_the_cores(monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def watched(x):
        jax.debug.callback(lambda: seen.update(blas_threads()))
        return sphere(x)

    seen, opt = set(), jaxde.Optimizer(jaxde.de(pop_size=10), jaxde.Problem(watched, [-5, -5], 5), 20)
    monkeypatch.setattr(batch.capacity, "core_count", lambda: 2)
    with threadpool_limits(2, user_api="blas"):
        if not blas_threads():
            pytest.skip("this BLAS has no thread count to set")
        jaxde.run_many(opt, jax.random.split(KEY))
        assert (seen, blas_threads()) == ({1}, {2})


def test_a_run_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"GiB.*lower pop_size"):
        jaxde.run_many(OPT, jax.random.split(KEY), memory=100)


class Gpu:
    platform = "gpu"


@pytest.mark.parametrize(("fitting", "devices", "size"), [(1000, 1, 51), (20, 1, 17), (1000, 4, 52), (30, 4, 28)])
def test_a_gpu_gets_all_runs_that_fit_in_one_program(fitting, devices, size):
    assert batch.division(51, fitting, [Gpu()] * devices) == (size, 1)


@pytest.mark.exhaustive
def test_several_devices_with_uneven_and_split_batches(tmp_path):
    program = f"""
import jax, numpy as np, jaxde
from jaxde.study import Study
from jaxde.study import run_study
assert jax.device_count() == 3
opt = jaxde.Optimizer(jaxde.jade(pop_size=10), jaxde.Problem(lambda x: (x * x).sum(), [-5, -5], 5), 300, target=1e-3)
keys = jax.random.split(jax.random.key(0), 7)
expected = jax.vmap(opt.run)(keys)
for memory in (None, 3 * jaxde.optimizer.batch.bytes_per_run(opt)):
    results = jaxde.run_many(opt, keys, memory=memory)
    np.testing.assert_allclose(results.fun, expected.fun, rtol=1e-6)
    np.testing.assert_array_equal(results.nfev, expected.nfev)
study = Study(["jDE"], "cec2013", functions=2, dim=2, runs=4, budget=300)
[errors] = run_study(study, {str(tmp_path)!r}).errors.values()
[cell] = study.cells()
np.testing.assert_allclose(errors, jax.vmap(cell.optimizer().run)(cell.keys()).fun, rtol=1e-6)
"""
    subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"},
        check=True,
    )


@pytest.mark.parametrize("name", ["JADE", "ReSHADE", "SaDE", "EPSDE", "DEGL", "L-SRTDE", "ARRDE"])
def test_nothing_is_quadratic_in_the_population(name):
    opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=100_003), OPT.problem, 10**7, padding=np.inf)
    assert "100003x100003" not in jax.jit(opt.run).lower(KEY).as_text()


@pytest.mark.parametrize("statistics", [None, {"bytes_in_use": 0}])
def test_a_device_that_does_not_tell_its_memory(statistics):
    device = Gpu()
    device.memory_stats = lambda: statistics
    assert batch.memory_of([device]) == 3 * 2**30


def test_cuda_graphs_are_an_option_that_xla_knows():
    options = dict(batch.compile_options([Gpu()], cuda_graphs=True))
    assert "WHILE" in options["xla_gpu_enable_command_buffer"]
    assert jax.jit(jnp.sin).lower(0.0).compile(options)(0.0) == 0


@pytest.mark.exhaustive
def test_data_that_is_already_on_a_device_or_in_a_mesh():
    program = """
import jax, numpy as np, jaxde
keys, centre, mesh = jax.random.split(jax.random.key(0), 3), np.float32([1, 2]), jax.make_mesh((2,), ("data",))

def run(centre):
    problem = jaxde.Problem(lambda x, c: ((x - c) ** 2).sum(), [-5, -5], 5, args=(centre,))
    return jaxde.run_many(jaxde.Optimizer(jaxde.de(pop_size=10), problem, 100), keys).x

expected = run(centre)
np.testing.assert_array_equal(run(jax.device_put(centre, jax.devices()[1])), expected)
with jax.set_mesh(mesh):
    np.testing.assert_array_equal(run(centre), expected)
    np.testing.assert_array_equal(run(jax.device_put(centre, jax.P("data"))), expected)
"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
