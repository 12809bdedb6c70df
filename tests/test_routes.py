"""Every route gives the same run, at sizes that fill the processor's vectors and for long enough to adapt."""

import jax
import numpy as np
import pytest

import jaxde
from jaxde.study import Study, run_study

from helpers import names_with_quick

pytestmark = pytest.mark.optimised
DIM, RUNS = 10, 3


@pytest.fixture(autouse=True)
def release_programs():
    yield
    jax.clear_caches()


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
@pytest.mark.parametrize("name", names_with_quick("jSO", others=("jDE", "CoBiDE", "SaDE", "ReJADE", "RDEx", "Relay")))
def test_every_route_gives_the_same_run(name, tmp_path):
    # Finite differences magnify rounding a hundred million times, so descents agree only for their first steps.
    assert_same_by_every_route(name, "cec2017", 4, tmp_path, checkpoints=4 if name == "Relay" else None)


@pytest.mark.exhaustive
def test_the_defaults_other_legs_agree_to_the_end(tmp_path):
    valley = jaxde.benchmarks.get("cec2017", 4, DIM)
    problem = jaxde.Problem(
        lambda x, key: valley.evaluate(x[None])[0], valley.lower, valley.upper, noisy=True
    )  # no descents
    assert_same_by_every_route("Relay", problem, 1, tmp_path)


def assert_same_by_every_route(name, source, function, tmp_path, checkpoints=None):
    size = jaxde.algorithm(name).sized(DIM, 10_000 * DIM).first_size
    study = Study([f"{name}:pop_size={size}"], source, functions=function, dim=DIM, runs=RUNS, budget=25 * size)
    [cell] = study.cells()
    opt, keys = cell.optimizer(), cell.keys()
    assert len(opt.engine.stages()) == 1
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
    for route, found in curves.items():
        np.testing.assert_allclose(
            np.array(found)[:, :checkpoints], expected[: len(found), :checkpoints], rtol=1e-5, err_msg=route
        )
