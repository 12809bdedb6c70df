"""A program written against release 0.3.0, with the kinds of input that it added. Never adapt it to a later one."""

import contextlib
import functools
import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde import operators as ops
from jaxde.cli import main
from jaxde.study import Study, run_study

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
DE = jaxde.de(pop_size=12, F=0.6)
near = functools.partial(np.testing.assert_allclose, atol=0.02)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


class Compass(jaxde.Solver):
    def bind(self, task):
        assert isinstance(task, jaxde.Task)
        return self

    def spec(self, dim):
        return jaxde.Spec()

    def init(self, gen):
        return gen.population, (gen.box.widths / 4, gen.incumbent)

    def ask(self, gen, memory):
        steps, centre = memory
        return centre.x + jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]), ()

    def request(self, gen, memory):
        return jaxde.Request(count=4)

    def tell(self, gen, memory, trials, notes):
        steps, centre = memory
        return gen.population, (jnp.where(gen.incumbent.beats(centre), steps, steps / 2), gen.incumbent)

    def done(self, gen, memory):
        return memory[0].max() < 1e-4


def hybrids():
    mine = jaxde.chain(
        jaxde.phase("CMA-ES", evaluations=60, fresh=True, until=lambda gen, memory: gen.progress > 0.5),
        jaxde.phase(Compass(), share=0.5, extend=lambda gen, memory: gen.leads),
        jaxde.phase(jaxde.quasi_newton(), when=lambda gen: gen.incumbent.fitness > 0),
    )
    found = jaxde.minimize(bowl, [0, 0], 3, algorithm=mine, key=key, budget=600, batch_size=4, max_time=600)
    near(found.x, 1)
    assert found.status == jaxde.Status.CONVERGED


def simulators():
    def score(p):
        if p["n"] == 1:
            raise RuntimeError("diverged")
        return p["kind"](p["n"]) - abs(np.log10(p["rate"])) - p["w"]

    space = {"rate": jaxde.Log(1e-3, 1), "n": jaxde.Integer(1, 3), "kind": jaxde.Choice([np.sqrt, abs]), "w": (0, 1)}
    options = {"host": True, "catch": (RuntimeError,), "journal": "run", "algorithm": DE, "key": key}
    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(action="ignore"):
        first = jaxde.maximize(score, space, budget=60, executor=pool, **options)
        second = jaxde.maximize(score, space, budget=360, executor=pool, **options)
    assert first.failures > 0
    assert "diverged" in first.traceback
    assert (second.x["n"], second.x["kind"]) == (3, abs)


def fits():
    t = np.arange(4.0)
    options = {"sigma": np.array([2, 2, 2, np.inf]), "absolute_sigma": True, "key": key, "budget": 200}
    options["algorithm"] = jaxde.levenberg_marquardt()

    def fit(y, **more):
        return jaxde.least_squares(lambda p, y: p["a"] * t - y, {"a": (0, 9)}, args=(y,), **options, **more)

    found = fit(3 * t)
    assert isinstance(found, jaxde.Fit)
    near([found.x["a"], found.stderr["a"], found.covariance[0, 0], found.dof], [3, 0.8**0.5, 0.8, 2])
    slopes = jax.grad(lambda y: fit(y, implicit=True, loss="huber", f_scale=0.5).x["a"])(3 * t)
    near(slopes, [0, 0.2, 0.4, 0])


def fronts():
    front = jaxde.pareto(lambda x: [x[0], 1 - x[0] + x[1]], [0, 0], 1, key=key, budget=1000, size=20)
    assert isinstance(front, jaxde.Front)
    near(front.fun[front.on_front].sum(axis=1), 1)
    assert jaxde.hypervolume(front, reference=[1, 1]) > 0.45
    assert jaxde.igd_plus(front, [[0.5, 0.5]]) < 0.1
    algorithm = jaxde.gde3(pop_size=12, F=0.4, pruning=ops.prune_by_indicator, mutation="best/1")
    opt = jaxde.Optimizer(algorithm, jaxde.Problem(None, np.zeros(4), 1, objectives=3), 24)
    candidates, state = opt.ask(opt.init(key), key)
    state = opt.tell(state, jaxde.benchmarks.dtlz(2, 3, 4).evaluate(candidates))
    assert opt.result(state).fun.shape == (12, 3)


def studies():
    options = {"functions": 1, "dim": 2, "runs": 2, "budget": 120, "record_at": [12], "shared_start": True}
    results = run_study(Study({"a": DE, "b": DE.replace(repair="clip")}, "bbob", **options), "study", progress=False)
    early = results.at(12).errors
    near(early["a", 1, 2], early["b", 1, 2])
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["report", "study", "--at", "12:1", "--text"]) == 0


PARTS = [hybrids, simulators, fits, fronts, studies]

if __name__ == "__main__":
    for part in PARTS:
        part()
