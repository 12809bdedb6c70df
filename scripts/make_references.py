"""Write the reference values of `jaxde check`.

    pip install ".[test,peers]"
    python scripts/make_references.py

Values come from other programs where there is one: optproblems (CEC2005), pymoo (CEC2006), pygmo (CEC2013, CEC2014),
minionpy (CEC2017, CEC2020, CEC2022) and ioh (BBOB).
The rest are jaxde's own, computed one operation at a time and so with none of the compiler's optimisations.
"""

from __future__ import annotations

from collections.abc import Callable

import ioh
import jax
import minionpy
import numpy as np
import pygmo
from optproblems import cec2005

import jaxde
from jaxde import benchmarks
from jaxde.study.running import check

# Distances from the optimum, as fractions of the way to a random point. Farther out, CEC2013 F8 is rounding noise.
REACHES = np.array([1, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4])[:, None]


def outside_program(suite: str, number: int, dim: int) -> Callable[[list[float]], float] | None:
    if suite == "cec2013" and number != 5:  # pygmo does not round F5's exponents down, as the organisers' code does
        return lambda x: pygmo.problem(pygmo.cec2013(number, dim)).fitness(x)[0]
    if suite == "cec2014":
        return lambda x: pygmo.problem(pygmo.cec2014(number, dim)).fitness(x)[0]
    if suite == "bbob":
        return ioh.get_problem(number, 1, dim)
    if suite in ("cec2017", "cec2020", "cec2022"):
        return lambda x: getattr(minionpy, f"{suite.upper()}Functions")(number, dim)([x])[0]
    if suite == "cec2005" and not benchmarks.get(suite, number, dim).noisy:  # its noise cannot be switched off
        return getattr(cec2005, f"F{number}")(dim).objective_function
    return None


def function_references(suite: benchmarks.Suite, number: int) -> dict[str, np.ndarray]:
    dim = 10 if 10 in suite.dims else suite.dim
    problem = benchmarks.get(suite.name, number, dim, noise=False)
    anywhere = np.random.default_rng(number).uniform(*problem.box[2:], (len(REACHES), problem.dim))
    reaches = REACHES * (0.01 if (suite.name, number) == ("cec2013", 8) else 1)
    centre = np.where(np.isfinite(problem.optimum), problem.optimum, anywhere[0])
    x = np.clip(centre + reaches * (anywhere - centre), problem.lower, problem.upper)
    if suite.name == "cec2006":
        program = pygmo.problem(pygmo.cec2006(number))
        f, h, g = np.split(np.array([program.fitness(row) for row in x]), [1, 1 + program.get_nec()], axis=1)
        violations = np.maximum(np.hstack([g, np.abs(h) - 1e-4]), 0).sum(axis=1)
        return {
            f"cec2006/{number}/points": x,
            f"cec2006/{number}/values": np.array([f[:, 0] - problem.bias, violations]),
        }
    if program := outside_program(suite.name, number, dim):
        values = np.array([program(row) for row in x.tolist()]) - problem.bias
    else:
        with jax.disable_jit():
            values = np.asarray(problem.evaluate(x))
    worst_first = np.argsort(-values)
    return {f"{suite.name}/{number}/points": x[worst_first], f"{suite.name}/{number}/values": values[worst_first]}


def curve(opt: jaxde.Optimizer, key: np.ndarray) -> np.ndarray:
    """By single steps, which a study never compiles."""
    state = opt.init(key)
    while not state.done:
        state = opt.step(state, key)
    return np.asarray(state.history)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    references = {}
    for suite in check.distinct_suites():
        for number in suite.functions:
            references |= function_references(suite, number)
    for cell in check.short_study(check.FAMILIES).cells():
        references[f"runs/{cell.place.algorithm}"] = np.array(
            [curve(cell.optimizer(), key) for key in list(cell.keys())]
        )
    np.savez_compressed(check.REFERENCES, **references)


if __name__ == "__main__":
    main()
