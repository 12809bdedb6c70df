"""The engine serves searches whose result is no single best point, with no chain and no optimizer above it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators as ops
from jaxde.drivers import fused, stepped
from jaxde.engine.engine import Engine
from jaxde.engine.phase import Search
from jaxde.engine.record import Record, Status, Window, newcomer, unevaluated
from jaxde.problem.objective import Objective

from helpers import KEY

drivers = pytest.mark.parametrize("driver", [stepped, fused], ids=["stepped", "fused"])


def run_phase(solver, fun, x, evaluations, driver):
    problem = jaxde.Problem(fun, -4.0, 4.0).traced(list)
    engine = Engine(solver=solver, box=problem.box, dim=1, dtype=problem.dtype)
    zero = jnp.int32(0)
    points = unevaluated(x, is_constrained=False)
    record = Record(best=points[0], nfev=zero, nit=zero, history=x[:0, 0], stalled=zero, status=zero, improved_at=zero)
    window = Window.between(0, evaluations)
    own = newcomer(engine.begin(record, points, window, KEY), record)
    search = Search(engine=engine, objective=Objective(evaluator=problem.evaluator))
    *_, last = driver.moments(search, record, own, window, KEY, lambda nfev: evaluations)
    record, own = last.read()
    assert (record.nfev, record.status) == (evaluations, Status.BUDGET)
    return own.slot


class Climbers(jaxde.Solver):
    def ask(self, gen, memory):
        return gen.x + gen.rng.normal(gen.x.shape, 0, 0.05), ()

    def tell(self, gen, memory, trials, notes):
        return ops.select(gen.population, trials)[0], memory


@drivers
def test_several_minima(driver):
    slot = run_phase(Climbers(), lambda x: (x[0] ** 2 - 4) ** 2, np.array([[-3.0], [3.0]]), 400, driver)
    np.testing.assert_allclose(slot.population.x[:, 0], [-2, 2], atol=0.02)


class Metropolis(jaxde.Solver):
    def init(self, gen):
        return gen.population, jnp.zeros((200, gen.rows))

    def ask(self, gen, memory):
        return gen.x + gen.rng.normal(gen.x.shape), ()

    def tell(self, gen, draws, trials, notes):
        stays = jnp.log(gen.rng.uniform(gen.rows)) > gen.population.fitness - trials.fitness
        chains = gen.population.where(~stays, trials)
        return chains, draws.at[gen.nit].set(chains.x[:, 0])


@drivers
def test_draws(driver):
    slot = run_phase(Metropolis(), lambda x: 2 * (x[0] - 1) ** 2, np.ones((50, 1)), 10_000, driver)
    np.testing.assert_allclose([slot.memory[20:].mean(), slot.memory[20:].std()], [1, 0.5], atol=0.05)


class WidestGap(jaxde.Solver):
    """Is told of one point at a time, and reads an archive of all that it has seen."""

    def init(self, gen):
        return gen.population, jnp.full(9, 4.0).at[0].set(-4)

    def ask(self, gen, archive):
        places = jnp.sort(archive)
        gap = jnp.diff(places).argmax()
        return (places[gap] + places[gap + 1]).reshape(1, 1) / 2, ()

    def tell(self, gen, archive, trials, notes):
        return gen.population, archive.at[gen.nfev + 1].set(trials.x[0, 0])


@drivers
def test_one_point_at_a_time(driver):
    slot = run_phase(WidestGap(), lambda x: x[0], np.zeros((1, 1)), 7, driver)
    np.testing.assert_array_equal(np.sort(slot.memory), np.arange(-4, 5))
