"""A program written against release 0.2.0, with the kinds of input that it added. Never adapt it to a later one."""

import contextlib
import functools
import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde import operators as ops
from jaxde.cli import main
from jaxde.study import Results, Study, export, remove_algorithms, replay, run_study

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
DE = jaxde.de(pop_size=12, F=0.6)
solve = functools.partial(jaxde.minimize, key=key, algorithm=DE, budget=600)


def near(found, expected, tolerance=0.02):
    np.testing.assert_allclose(found, expected, atol=tolerance)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def problems():
    assert solve(lambda p: bowl(p["a"] + p["n"]), {"a": (0, 0.1), "n": (0, 3)}, integrality={"n": True}).x["n"] == 1
    model = eqx.nn.MLP(1, 1, 1, 0, key=key)
    near(solve(lambda model: bowl(model(jnp.ones(1))), -3, 3, like=model).fun, 0)
    options = {"constraints": True, "equalities": True, "has_aux": True, "equality_tolerance": 9, "chunk_size": 5}
    found = solve(lambda x: (bowl(x), 2 - x[0], x[1], {"twice": 2 * x}), [0, 0], 3, **options)
    near(found.aux["twice"], [4, 2], 0.05)
    assert solve(lambda x: (float(x @ x), object()), [0, 0], 3, host=True, has_aux=True, noisy=True).nfev == 600


def runs():
    first = solve(bowl, [0, 0], 3, budget=120, history_at=[120], trace=True)
    near(first.traces["F"], 0.6, 1e-12)
    assert solve(bowl, [0, 0], 3, state=first, history_at=[120], trace=True).fun < first.fun
    opt = jaxde.Optimizer(DE, jaxde.Problem(bowl, [0, 0], 3), 240, history_at=[120], trace=True, expected_runs=1)
    assert opt.advance(opt.resume(first.state), key).nfev == 240
    found = solve(
        bowl, [0, 0], 3, constraints=lambda x: 2 - x, algorithm=DE.replace(constraint_handling=True), polish=50
    )
    near(found.x, 2, 1e-6)
    assert found.njev > 0


def the_default():
    algorithm = jaxde.relay(search=jaxde.jde(), pop_size=10, constraint_handling=ops.EpsilonLevel(newton=0.0))
    assert isinstance(algorithm, jaxde.Algorithm)
    assert isinstance(algorithm.search, jaxde.Recipe)
    opt = jaxde.Optimizer(algorithm, jaxde.Problem(None, [0, 0], 3), 200, history_at=[200], trace=True)
    assert opt.algorithm.pop_size == 10
    state = opt.init(key)
    while not state.done:
        candidates, state = opt.ask(state, key)
        state = opt.tell(state, ((np.asarray(candidates) - 1) ** 2).sum(1))
    near(state.best_x, 1, 1e-5)
    assert state.population.shape == (10, 2)
    assert "leg" in state.traces


class Downhill(jaxde.Algorithm):
    """It uses every hook that 0.2.0 added: steps down the gradient, and then CMA-ES from the operators."""

    only: int | None = ops.static(default=None)

    @property
    def reads_gradients(self):
        return True

    @property
    def reads_limits(self):
        return True

    @property
    def skips_padding(self):
        return True

    def first_count(self, dim):
        return 4

    def modes(self, gen):
        return [self.replace(only=0), self.replace(only=1)] if self.only is None else [self]

    def is_due(self, memory):
        return (memory[0] >= 3) == self.only

    def wants_gradient(self, memory):
        return memory[0] < 3

    def estimates(self, population, memory):
        return memory[1].mean[None]

    def init(self, gen):
        cloud = ops.CovarianceAdaptation(samples=gen.rows).start(gen, gen.x[0], 0.01)
        return gen.population.replace(limits=None), (jnp.int32(0), cloud)

    def count(self, gen, memory):
        return jnp.where(memory[0] < 3, 3, gen.rows)

    def ask(self, gen, memory):
        samples = ops.CovarianceAdaptation(samples=gen.rows).ask(gen, memory[1])
        return jnp.where(memory[0] < 3, memory[1].mean[None], samples), ()

    def tell(self, gen, memory, trials, notes):
        steps, cloud = memory
        descended = cloud._replace(mean=cloud.mean - 0.5 * gen.slopes[0]) if gen.has_gradients else cloud
        adapted = ops.CovarianceAdaptation(samples=gen.rows).tell(gen, cloud, trials)
        return gen.population, (steps + 1, jax.tree.map(functools.partial(jnp.where, steps < 3), descended, adapted))


class Descending(jaxde.Algorithm):
    def init(self, gen):
        return gen.population, ops.QuasiNewton().start(gen, gen.x[0], gen.box.widths, 0)

    def count(self, gen, descent):
        return ops.QuasiNewton().count(gen, descent)

    def ask(self, gen, descent):
        return ops.QuasiNewton().ask(gen, descent), ()

    def tell(self, gen, descent, trials, notes):
        return gen.population, ops.QuasiNewton().tell(gen, descent, trials)


def own_hooks():
    found = solve(bowl, [0, 0], 3, algorithm=Downhill(pop_size=6), budget=73)
    assert (found.njev, found.nit) == (3, 13)
    near(found.x, 1, 1e-12)
    near(solve(bowl, [0, 0], 3, algorithm=Descending(pop_size=4), budget=30).x, 1, 1e-5)


def scipy_calls():
    options = {"rng": 0, "maxiter": 5, "popsize": 4}
    found = jaxde.differential_evolution(
        lambda x, a, b: (x[0] - a) ** 2 + (x[1] - b) ** 2,
        [(0, 3)] * 2,
        np.array([1, 2]),
        updating="immediate",
        **options,
    )
    near(found.x, [1, 2])


def studies():
    assert jaxde.benchmarks.get("bbob", 1, 2, instance=3).dim == 2
    assert jaxde.benchmarks.get("cec2006", "g06").constrained
    study = Study(["DE:pop_size=12,CR=[0.1,0.9]"], "bbob-2", functions=1, dim=2, runs=2, budget=120, trace=True)
    first, second = run_study(study, "study", progress=False, side_by_side=False).algorithms
    results = Results.load("study").renamed({first: "a"}).only(["a", second]).proposing("a")
    assert results.pairs == [("a", second)]
    near(replay("study", second, 1).fun, results.errors[second, 1, 2][0], 1e-9)
    assert len(export(results, "export", "cec")) == 2
    assert remove_algorithms("study", first).algorithms == [second]
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["report", "study", "--only", second, "--rename", f"{second}=b", "--text"]) == 0
        assert main(["export", "study", "--format", "IOH"]) == 0
        flags = ["--suite", "bbob-2", "--dim", "2", "--functions", "1", "--runs", "2", "--budget", "120", "--trace"]
        assert main(["run", "--algorithm", second, "--redo", second, *flags, "--no-cache", "--out", "study"]) == 0


PARTS = [problems, runs, the_default, own_hooks, scipy_calls, studies]

if __name__ == "__main__":
    for part in PARTS:
        part()
