"""What a search does with JAX's settings, with bad `devices`, and in several processes. None of it needs a GPU."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

from helpers import KEY, assert_close, sphere

LOWER = np.full(3, -5, np.float32)
MATRIX = np.arange(12, dtype=np.float32).reshape(4, 3)


def precisions_on_a_gpu(gradient):
    problem = jaxde.Problem(lambda x: jnp.sum(jax.jit(jnp.dot)(MATRIX, x) ** 2), LOWER, np.float32(5))
    opt = jaxde.Optimizer(jaxde.quasi_newton() if gradient else jaxde.jde(), problem, 300, gradient=gradient)
    text = jax.export.export(jax.jit(opt.run), platforms=["cuda"])(KEY).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line and "4x3xf32" in line]
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}


@pytest.mark.parametrize("gradient", [False, True])
def test_matrix_products_keep_their_digits_unless_the_user_has_chosen(gradient):
    assert precisions_on_a_gpu(gradient) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions_on_a_gpu(gradient) == {"HIGH"}


@pytest.mark.exhaustive
def test_debug_nans_finds_the_users_nan_and_none_of_ours():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert jaxde.minimize(sphere, LOWER, 5, key=KEY, budget=300, history_at=[1, 300]).success
        assert jaxde.least_squares(
            lambda x: MATRIX[:, :2] @ x - jnp.arange(4) ** 2, [-9, -9], 9, key=KEY, budget=300
        ).success
        with pytest.raises(FloatingPointError):
            jaxde.minimize(lambda x: jnp.log(x[0]), LOWER, 5, key=KEY, budget=300)


def test_a_front_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        assert jaxde.pareto(lambda x: [x[0], x @ x], LOWER, np.float32(5), key=KEY, budget=60, size=10).success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": []}, "list of JAX's devices"),
        ({"devices": 2}, "list of JAX's devices"),
        ({"devices": ["gpu"]}, "list of JAX's devices"),
        ({"devices": jax.devices()[:1] * 2}, "distinct"),
        ({"devices": jax.devices(), "host": True}, "executor="),
    ],
)
def test_bad_devices(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxde.minimize(sphere, LOWER, 5, key=KEY, **options)


def test_run_many_takes_its_own_devices():
    opt = jaxde.Optimizer(jaxde.jde(), jaxde.Problem(sphere, LOWER, 5), 300, devices=jax.devices())
    with pytest.raises(ValueError, match="spreads whole runs"):
        jaxde.run_many(opt, jax.random.split(KEY))


IN_TWO_PROCESSES = """
import sys
import jax, numpy as np, jaxde, pytest

address, number = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(number), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
assert (jax.device_count(), jax.local_device_count()) == (2, 1)

def search(**options):
    fun = lambda x: ((x - 1) ** 2).sum() + jax.numpy.sin(3 * x).sum()
    return jaxde.minimize(fun, [-5.0] * 3, 5, key=jax.random.key(0), budget=300, batch_size=4, **options)

spread, alone = search(devices=jax.devices()), search()
assert spread.njev == alone.njev > 0
np.testing.assert_allclose(spread.x, alone.x, rtol=1e-6)
compiled = jax.jit(lambda: search(devices=jax.devices(), algorithm="jDE").x)()
np.testing.assert_allclose(compiled, search(algorithm="jDE").x, rtol=1e-6)
with pytest.raises(ValueError, match="give a budget"):
    search(devices=jax.devices(), max_time=9)
"""


@pytest.mark.exhaustive
def test_two_processes_share_one_population():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "JAX_ENABLE_X64": "1", "GLOO_SOCKET_IFNAME": "lo"}
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | settings
    commands = [[sys.executable, "-c", IN_TWO_PROCESSES, address, str(number)] for number in range(2)]
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["RDEx", "JADE"])
@pytest.mark.parametrize("constraints", [None, lambda x: 1 - x[0]])
def test_the_ways_that_a_gpu_takes_give_the_cpus_run(name, constraints, monkeypatch):
    def run():
        jax.clear_caches()
        problem = jaxde.Problem(lambda x: jnp.round(x @ x), LOWER.astype(float), 5, constraints=constraints)
        opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=30), problem, 600)
        return jax.jit(lambda key: opt.advance(opt.init(key), key))(KEY)

    def as_on_a_gpu(*operands, default, **branches):
        taken.append("cuda" in branches)
        return branches.get("cuda", default)(*operands)

    taken = []
    expected = run()
    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_gpu)
    assert_close(run(), expected)
    assert any(taken)
    jax.clear_caches()
