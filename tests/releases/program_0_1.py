"""A program written against release 0.1.0, with every kind of input that it took. Never adapt it to a later one."""

import contextlib
import functools
import io
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxde
from jaxde import operators as ops
from jaxde.cli import main
from jaxde.study import Results, Study, report_text, run_study, statistics

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
DE = jaxde.de(pop_size=12, F=0.6)
solve = functools.partial(jaxde.minimize, key=key, algorithm=DE, budget=600)


def near(found, expected, tolerance=0.02):
    np.testing.assert_allclose(found, expected, atol=tolerance)


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


class Callable:
    def __call__(self, x):
        return bowl(x)


def bounds_and_functions():
    near(solve(bowl, -3, 3).x, [1])
    for fun in (Callable(), jax.jit(bowl), functools.partial(bowl, centre=1.0), jax.tree_util.Partial(bowl)):
        near(solve(fun, [-3, -3], (3, 3)).x, 1)
    near(solve(bowl, jnp.full(2, -jnp.inf), np.inf, start=(-3, 3), key=jax.random.PRNGKey(0), budget=6e2).x, 1)
    assert solve(bowl, np.zeros((1, 2), np.float32), np.float32(3)).x.dtype == np.float32
    found = solve(
        lambda p: bowl(p["a"]) + bowl(p["b"][0]), {"a": 0, "b": (np.zeros(1),)}, 3, x0={"a": 1, "b": ([2.0],)}
    )
    near(found.x["b"][0], 1)
    lower = jax.tree.map(jnp.zeros_like, eqx.nn.Linear(1, 1, key=key))
    near(solve(lambda model: bowl(model.weight) + bowl(model.bias), lower, 3).x.bias, 1)


def problem_options():
    near(solve(lambda x, c, name: bowl(x, c[name]), [0, 0], 3, args=({"c": 2.0}, "c")).x, 2)
    near(solve(lambda x: ((x - 1) ** 2).sum(1), [0, 0], 3, batched=True).x, 1)
    near(solve(lambda x, key: bowl(x) + 1e-9 * jax.random.normal(key), [0, 0], 3, noisy=True).x, 1)
    near(solve(lambda x: float(np.sum((x - 1) ** 2)), [0, 0], 3, host=True, map=map).x, 1)
    found = solve(bowl, [0, 0], 3, constraints=lambda x: 2 - x[0], integrality=[True, False], bias=1.0)
    near(found.x, [2, 1])
    assert solve(bowl, [0, 0], 3, equalities=lambda x: x[0] - x[1], equality_tolerance=0.1).violation == 0


def run_options():
    assert solve(bowl, [0, 0], 3, target=0.1, history_at=np.array([12, 24])).status == jaxde.Status.TARGET
    assert solve(lambda x: 1.0, [0, 0], 3, patience=3).nit == 3
    assert solve(bowl, [0, 0], 3, stop=lambda state: state.nit == 2).success
    states = []
    solve(bowl, [0, 0], 3, callback=lambda state: states.append(state) or state.nit == 2)
    near(solve(bowl, [0, 0], 3, state=states[-1]).x, 1)
    near(solve(bowl, [0, 0], 3, polish=True, budget=200).x, 1, 1e-5)
    near(jaxde.minimize(jaxde.Problem(bowl, [0, 0], 3), key=key, budget=1000).x, 1)
    near(jax.grad(lambda a: solve(lambda x: bowl(x) + a**2, [0, 0], 3).fun)(2.0), 4)


def optimizers():
    opt = jaxde.Optimizer(jaxde.algorithm("u-jde", pop_size=10), jaxde.Problem(bowl, [0, 0], 3), 500, padding=2)
    keys = jax.random.split(key, 2)
    near(jax.vmap(opt.run)(keys).x, jaxde.run_many(opt, keys).x)
    jaxde.save(Path("state"), opt.step(opt.init(key), key))
    assert opt.result(opt.advance(jaxde.load("state", opt), key, until=100)).nfev == 100
    opt = jaxde.Optimizer(DE, jaxde.Problem(None, [0, 0], 3, constraints=True), 50)
    state = opt.init(key)
    while not state.done:
        candidates, state = opt.ask(state, key)
        x = np.asarray(candidates)[state.counted]
        state = opt.tell(state, list(x.sum(1)), constraints=1 - x)
    assert (state.nfev, state.best_violation, state.population.shape) == (50, 0, (12, 2))
    default = jaxde.default_algorithm(2, pop_size=9, repair="clip")
    assert isinstance(default, jaxde.Algorithm)
    assert (default.pop_size, default.replace(restrained=False).restrained) == (9, False)


class Halving(ops.Control):
    CR: float = 0.9

    def init(self, gen):
        return jnp.asarray(0.9, gen.x.dtype)

    def sample(self, gen, F):
        return ops.Parameters(jnp.full(gen.rows, F), jnp.full(gen.rows, self.CR))

    def update(self, gen, F, used, outcome):
        return (F + 0.5) / 2


class Own(jaxde.Algorithm):
    """It uses every hook that 0.1.0 had."""

    F: float = 0.6

    @property
    def least_size(self):
        return 5

    @property
    def keeps_sorted(self):
        return True

    def sized(self, dim, budget):
        return super().sized(dim, budget).replace(F=0.7)

    def planned_size(self, progress, dim):
        return self.first_size + 0 * progress

    def init(self, gen):
        return gen.population.sorted(), jnp.int32(0)

    def count(self, gen, memory):
        return gen.size

    def ask(self, gen, memory):
        r1, r2, r3 = gen.donors(3)
        return self.repaired(gen, gen[r1] + self.F * (gen[r2] - gen[r3])), ()

    def tell(self, gen, memory, trials, notes):
        return ops.select(gen.population, trials)[0].sorted(), memory + 1


def own_parts():
    def mutation(gen, F):
        r1, r2 = gen.donors(2)
        return gen[gen.pbest(0.3)] + F * (gen[r1] - gen[r2])

    def repair(rng, points, targets, box):
        return jnp.clip(points, box.lower, box.upper)

    recipe = jaxde.Recipe(
        pop_size=12, mutation=mutation, control=Halving(), repair=repair, sampling=ops.latin_hypercube
    )
    for algorithm in (recipe, Own(pop_size=lambda dim, budget: 6 * dim)):
        near(solve(bowl, [0, 0], 3, algorithm=algorithm).x, 1)


def scipy_calls():
    def de(func, bounds=((-3, 3), (-3, 3)), **options):
        return jaxde.differential_evolution(func, bounds, **{"rng": 0, "maxiter": 25, "polish": False} | options).x

    near(de(lambda x: bowl(x.at[0].add(1))), [0, 1])
    near(de(lambda x: jax.lax.fori_loop(0, 2, lambda j, total: total + (x[j] - 1) ** 2, 0.0)), 1)
    near(de(lambda x, c: float(((x - c) ** 2).sum()), Bounds([-3, -3], 3), args=np.array([1.0, 2])), [1, 2])
    near(de(lambda x, c: float(((x - c["c"]) ** 2).sum()), args={"c": 2.0}), 2)
    near(de(lambda x, c: float(((x - c) ** 2).sum()), args=2.0, rng=None, seed=np.random.RandomState(0)), 2)
    limits = [NonlinearConstraint(lambda x: jnp.sum(x[:1]), 2, 3), LinearConstraint([[0, 1]], 2, 3)]
    near(de(bowl, constraints=limits, maxiter=60), 2)
    near(de(lambda x: ((x - 1.2) ** 2).sum(0), vectorized=True, integrality=[True, False], init="sobol"), [1, 1.2])


def studies():
    problem = jaxde.benchmarks.get("cec2013", "sphere", dim=2)
    assert problem.evaluate(problem.optimum[None])[0] == 0
    assert jaxde.benchmarks.suite("cec2013").runs == 51
    study = Study({"a": DE, "b": "DE:pop_size=12,F=(0.5,1)"}, "cec2013", functions=[1], dim=2, runs=3, budget=120)
    errors = run_study(study, "study", progress=False).errors
    assert statistics.rank_sum(errors["a", 1, 2], errors["b", 1, 2]).mark == "="
    Path("other.csv").write_text("Algorithm;Function;Error;Comment\nX;F1;0,5;fine\n")
    assert "5.00e-01" in report_text(Results.load("study").with_csv("other.csv"))
    Path("study.toml").write_text('algorithms = ["DE:pop_size=12"]\nsuite = "cec2013"\ndim = 2\nfunctions = "1"\n')
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["run", "study.toml", "--runs", "2", "--budget", "1.2e2", "--seed", "1", "--out", "cli"]) == 0
        assert main(["report", "cli", "--with", "other.csv", "--text"]) == 0
        assert main(["list"]) == 0


PARTS = [bounds_and_functions, problem_options, run_options, optimizers, own_parts, scipy_calls, studies]

if __name__ == "__main__":
    for part in PARTS:
        part()
