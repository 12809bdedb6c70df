"""Every route gives the same run, at sizes that fill the processor's vectors and for long enough to adapt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.study import Study, run_study

from helpers import names_with_quick

pytestmark = pytest.mark.optimised
DIM, RUNS = 10, 3


def by_scan(opt, key):
    return opt.result(
        jax.lax.scan(lambda state, _: (opt.step(state, key), None), opt.init(key), length=opt.budget // 4)[0]
    )


def by_ask_and_tell(opt, key):
    state = opt.init(key)
    while not state.done:
        candidates, state = opt.ask(state, key)
        state = opt.tell(state, opt.problem.evaluate(candidates, key))
    return opt.result(state)


# A fault of the compiler shows in an operator, and these have the main kinds between them.
@pytest.mark.parametrize("name", names_with_quick("jSO", others=("CoBiDE",), without=["Relay"]))
def test_every_route_gives_the_same_run(name, tmp_path):
    assert_same_by_every_route(name, "cec2017", 4, tmp_path)


def terraces(x):
    """Its values are multiples of 2⁻²⁰, so rounding cannot turn a comparison, and it keeps the bowl's gradient."""
    bowl = ((x - 1) ** 2).sum() + jnp.sin(3 * x).sum()
    return jnp.round(bowl * 2**20) / 2**20 + (bowl - jax.lax.stop_gradient(bowl))


@pytest.mark.exhaustive
@pytest.mark.parametrize("gradient", [False, True])
def test_the_default_agrees_over_a_whole_run(gradient):
    """Finite differences magnify rounding a hundred million times, so on most functions routes soon part ways."""
    options = {"budget": 1500, "history_at": range(5, 1501, 5), "trace": True, "gradient": gradient}
    problem = jaxde.Problem(terraces, np.full(3, -5.0), 5)
    opt = jaxde.Optimizer(jaxde.default_algorithm(3), problem, **options)
    keys = jax.random.split(jax.random.key(0))
    expected = jaxde.minimize(problem, key=keys[0], **options)
    assert set(expected.traces["leg"].tolist()) == {0, 1, 2}
    assert (expected.njev > 0) == gradient

    def first(results):
        return jax.tree.map(lambda field: field[0], results)

    routes = {"ask and tell": by_ask_and_tell(opt, keys[0])}
    if gradient:
        stepped, _ = jax.lax.scan(lambda state, _: (opt.step(state, keys[0]), None), opt.init(keys[0]), length=900)
        routes |= {"step under scan": opt.result(stepped), "run_many": first(jaxde.run_many(opt, keys))}
    else:
        routes["vmap"] = first(jax.vmap(opt.run)(keys))
        host = jaxde.Problem(jax.jit(terraces), np.full(3, -5.0), 5, host=True)
        routes["host"] = jaxde.minimize(host, key=keys[0], **options)
    for route, found in routes.items():
        assert (found.nfev, found.nit, found.njev) == (expected.nfev, expected.nit, expected.njev), route
        np.testing.assert_allclose(found.history, expected.history, atol=1e-5, err_msg=route)
        np.testing.assert_allclose(found.traces["diversity"], expected.traces["diversity"], atol=1e-6, err_msg=route)


def assert_same_by_every_route(name, source, function, tmp_path):
    size = (
        jaxde.Optimizer(jaxde.algorithm(name), jaxde.Problem(None, np.zeros(DIM), 1), 10_000 * DIM)
        .setup.solvers[0]
        .spec(DIM)
        .pop_size
    )
    study = Study([f"{name}:pop_size={size}"], source, functions=function, dim=DIM, runs=RUNS, budget=25 * size)
    [cell] = study.cells()
    opt, keys = cell.optimizer(), cell.keys()
    assert len(opt.traced().setup.stages[-1]) == 1
    staged = jaxde.Optimizer(opt.algorithm, opt.problem, opt.budget, history_at=cell.checkpoints, padding=2)

    expected = np.array([staged.run(key).history for key in keys])
    curves = {
        "step under scan": [by_scan(opt, keys[0]).history],
        "ask and tell": [by_ask_and_tell(opt, key).history for key in keys],
        "vmap": jax.vmap(opt.run)(keys).history,
        "run_many": jaxde.run_many(opt, keys).history,
        "study": run_study(study, tmp_path, progress=False).curves[cell.place][1],
    }
    assert (expected[:, -1] < expected[:, 0] / 2).all()
    is_compared = np.ones(len(cell.checkpoints), bool)
    if name == "LSHADE-cnEpSin":
        # Once half of the members are too few to span the space, rounding chooses some of their principal axes.
        sizes = opt.algorithm.planned_size(np.array(cell.checkpoints) / cell.budget, DIM)
        is_compared = sizes >= 2 * (DIM + 1)
        assert is_compared.mean() > 0.8
    for route, found in curves.items():
        found = np.asarray(found)[:, is_compared]
        np.testing.assert_allclose(found, expected[: len(found), is_compared], rtol=1e-5, err_msg=route)
