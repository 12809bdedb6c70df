"""`devices=` changes where the points are evaluated, and not the run. A search also works under the user's own mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxde

from helpers import KEY

pytestmark = pytest.mark.gpu
LOWER = np.full(3, -5.0)
DATA = np.random.default_rng(0).normal(size=(24, 3))


def residuals(x, data):
    return jnp.tanh(data @ x) - data[:, 0] / 3 + data[:, 1] ** 2 / 9


def loss(x, data):
    return (residuals(x, data) ** 2).sum()


def search(data=DATA, fun=loss, **options):
    options = {"algorithm": jaxde.lshade(pop_size=23), "budget": 150} | options
    return jaxde.minimize(fun, LOWER, 5, args=(data,), key=KEY, **options)


def assert_same_run(found, expected):
    assert (found.nfev, found.nit, found.njev) == (expected.nfev, expected.nit, expected.njev)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-6)


def noisy(x, key, data):
    return loss(x, data) + jax.random.normal(key)


CALLS = {
    "a population that shrinks": search,
    "the default, with gradients": lambda **options: search(algorithm=None, batch_size=8, **options),
    "chunks": lambda **options: search(chunk_size=7, constraints=lambda x: 1 - x[0], **options),
    "batched": lambda **options: search(fun=jax.vmap(loss, (0, None)), batched=True, **options),
    "noise": lambda **options: search(fun=noisy, noisy=True, **options),
    "jit": lambda **options: jax.jit(lambda data: search(data, **options))(DATA),
    "a fit": lambda **options: jaxde.least_squares(residuals, LOWER, 5, args=(DATA,), key=KEY, budget=300, **options),
    "a front": lambda **options: jaxde.pareto(
        lambda x: [loss(x, DATA), x @ x], LOWER, 5, key=KEY, budget=99, size=11, **options
    ),
    "an Optimizer": lambda **options: jaxde.Optimizer(
        jaxde.jde(pop_size=11), jaxde.Problem(loss, LOWER, 5, args=(DATA,)), 99, **options
    ).run(KEY),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_run_is_the_same(name, devices):
    assert_same_run(CALLS[name](devices=devices), CALLS[name]())


def test_scipys_call(devices):
    def solve(**options):
        return jaxde.differential_evolution(loss, [(-5, 5)] * 3, (DATA,), rng=0, maxiter=3, polish=False, **options).x

    np.testing.assert_allclose(solve(devices=devices), solve(host=False), rtol=1e-9)


@pytest.mark.parametrize(("chunk_size", "rows"), [(None, 24), (12, 12)])
def test_each_device_computes_only_its_rows(chunk_size, rows, devices):
    problem = jaxde.Problem(lambda x: jnp.tanh(x[0] * np.arange(77.0)).sum(), LOWER, 5, chunk_size=chunk_size)
    opt = jaxde.Optimizer(jaxde.jde(pop_size=24), problem, 99, devices=devices)
    text = jax.jit(opt.run).lower(KEY).compile().as_text()
    assert f"[{-(-rows // len(devices))},77]" in text
    assert len(devices) == 1 or f"[{rows},77]" not in text


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_beside_sharded_data_and_then_without_the_mesh(kind, devices):
    devices = jax.local_devices()
    shape = (2, -1) if len(devices) % 2 == 0 else (1, -1)
    mesh = Mesh(np.reshape(devices, shape), ("data", "spare"), axis_types=(kind, kind))
    data = jax.device_put(DATA, NamedSharding(mesh, P("data")))
    with jax.set_mesh(mesh):
        found = [search(), search(data), search(data, devices=devices)]
    found += [search(data, devices=devices), jax.jit(lambda data: search(data, devices=devices))(data)]
    for each in found:
        assert_same_run(each, search())


@pytest.mark.parametrize("entry", ["default", "fit"])
def test_each_shard_of_a_shard_map_has_its_own_search(entry, devices):
    """The sum of all shards' gradients would lead elsewhere."""

    def solve(data):
        if entry == "fit":
            return jaxde.least_squares(residuals, LOWER, 5, args=(data,), key=KEY, budget=300)
        return search(data, algorithm=jaxde.quasi_newton(), budget=40)

    parts = np.stack([DATA * (1 + j) for j in range(len(devices))])
    each = jax.shard_map(
        lambda data: solve(data[0]).x[None], mesh=Mesh(np.array(devices), "a"), in_specs=P("a"), out_specs=P("a")
    )
    np.testing.assert_allclose(jax.jit(each)(parts), [solve(part).x for part in parts], rtol=1e-6)


def test_shards_that_add_up_their_losses_make_one_search(devices):
    def solve(data, fun):
        return search(data, fun, algorithm=jaxde.quasi_newton(), budget=40).x

    data = np.tile(DATA, (len(devices), 1)) * np.linspace(1, 2, 24 * len(devices))[:, None]
    together = jax.shard_map(
        lambda data: solve(data, lambda x, data: jax.lax.psum(loss(x, data), "a")),
        mesh=Mesh(np.array(devices), "a"),
        in_specs=P("a"),
        out_specs=P(),
    )
    np.testing.assert_allclose(jax.jit(together)(data), solve(data, loss), rtol=1e-6)
