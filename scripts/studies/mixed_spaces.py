"""Compare the default with Optuna's TPE and nevergrad's default on spaces with log scales, integers and categories.

    pip install ".[peers]"
    python scripts/studies/mixed_spaces.py --instances 11 12 13 --out DIR

An instance draws each problem's optimum and tables anew. The table gives the mean rank after 100, 300 and 1,000 calls.
Each finished run is added to a file in --out, so the same command goes on after an interruption.
"""

from __future__ import annotations

import argparse
import itertools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxde
from jaxde import Choice, Integer, Log

BUDGETS = (100, 300, 1000)
Problem = tuple[dict[str, Any], Callable[[dict], float]]


def labels(name: str, count: int, options: int) -> dict[str, Choice]:
    return {f"{name}{j}": Choice([f"o{k}" for k in range(options)]) for j in range(count)}


def reals(count: int, reach: float = 5) -> dict[str, tuple]:
    return {f"x{j}": (-reach, reach) for j in range(count)}


def integers(count: int, low: int, high: int) -> dict[str, Integer]:
    return {f"n{j}": Integer(low, high) for j in range(count)}


def of(p: dict, letter: str) -> np.ndarray:
    """The parameters whose names are this letter and a number; for a label, the number in it."""
    values = [p[name] for name in sorted(p) if name[0] == letter and name[1:].isdigit()]
    return np.array([int(value[1:]) if isinstance(value, str) else value for value in values])


def training(rng: np.random.Generator) -> Problem:
    """Like a network's error: the best rate depends on the optimiser and the batch, and too high a rate diverges."""
    rates, costs, others = rng.uniform(-4.5, -1.5, 4), rng.permutation(4) * 0.03, rng.permutation(5) * 0.02
    space = {"rate": Log(1e-6, 1), "decay": Log(1e-8, 0.1), "depth": Integer(1, 12), "width": Integer(8, 512)}
    space |= {"batch": Choice([16, 32, 64, 128, 256]), "dropout": (0, 0.8)} | labels("c", 1, 4) | labels("d", 1, 5)

    def error(p: dict) -> float:
        off = np.log10(p["rate"]) - rates[of(p, "c")[0]] - 0.5 * np.log10(p["batch"] / 64)
        size = np.log2(p["depth"] * p["width"] / 900)
        fitting = 0.02 * size**2 + 0.3 * (p["dropout"] - 0.25 - 0.03 * size) ** 2 + 0.003 * (p["depth"] - 5) ** 2
        rest = 0.005 * (np.log10(p["decay"]) + 4) ** 2 + costs[of(p, "c")[0]] + others[of(p, "d")[0]]
        return 2.0 if off > 1.2 else min(2.0, 0.1 * off**2 + fitting + rest + 1e-4 * p["batch"])

    return space, error


def labelled_bowl(rng: np.random.Generator) -> Problem:
    costs, centre = np.array([rng.permutation(6) for _ in range(4)]), rng.uniform(-3, 3, 4)
    return reals(4) | labels(
        "c", 4, 6
    ), lambda p: ((of(p, "x") - centre) ** 2).sum() + costs[range(4), of(p, "c")].sum()


def moving_bowl(rng: np.random.Generator) -> Problem:
    """Each label moves the best place of the real parameters."""
    centres, costs = rng.uniform(-2, 2, (2, 5, 3)), rng.uniform(0, 3, (2, 5))

    def error(p: dict) -> float:
        chosen = range(2), of(p, "c")
        return ((of(p, "x") - centres[chosen].sum(axis=0)) ** 2).sum() + costs[chosen].sum()

    return reals(3) | labels("c", 2, 5), error


def tilted_ellipsoid(rng: np.random.Generator) -> Problem:
    axes, centre = stats.ortho_group.rvs(6, random_state=rng) * np.logspace(0, 1.5, 6)[:, None], rng.uniform(-3, 3, 6)
    return reals(3) | integers(3, -10, 10), lambda p: ((axes @ (np.r_[of(p, "x"), of(p, "n")] - centre)) ** 2).sum()


def ackley(rng: np.random.Generator) -> Problem:
    places, centre = np.array([rng.permutation(7) - 3 for _ in range(3)]), rng.uniform(-3, 3, 3)

    def error(p: dict) -> float:
        z = np.r_[of(p, "x") - centre, places[range(3), of(p, "c")]]
        return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt((z**2).mean())) - np.exp(np.cos(2 * np.pi * z).mean())

    return reals(3) | labels("c", 3, 7), error


def plateaus(rng: np.random.Generator) -> Problem:
    """Like an error rate on a small test set: in steps, with a ripple."""
    centre, costs = rng.uniform(-3, 2, 3), rng.permutation(4)

    def error(p: dict) -> float:
        z = np.log10(of(p, "x")) - centre
        smooth = (z[0] + z[1]) ** 2 + 0.2 * (z[0] - z[1]) ** 2 + abs(z[2]) + 0.3 * costs[of(p, "c")[0]]
        return round(200 * np.tanh((smooth + 0.1 * abs(p["n0"] - 7)) / 4) + 2 * np.sin(40 * z).sum()) / 200

    return {f"x{j}": Log(1e-5, 1e4) for j in range(3)} | labels("c", 1, 4) | integers(1, 1, 30), error


# The rest took no part in choosing the default's settings.
def pressure_vessel(rng: np.random.Generator) -> Problem:
    def cost(p: dict) -> float:
        (shell, head), (radius, length) = of(p, "n") / 16, of(p, "x")
        weight = (
            0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)
        )
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        return (
            weight + 1e5 * np.maximum([0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1296000], 0).sum()
        )

    return {"x0": (10, 200), "x1": (10, 200)} | integers(2, 1, 99), cost


def coupled_labels(rng: np.random.Generator) -> Problem:
    pairs, centre = rng.uniform(0, 1, (7, 4, 4)), rng.uniform(-3, 3, 2)

    def error(p: dict) -> float:
        return pairs[range(7), of(p, "c")[:-1], of(p, "c")[1:]].sum() + 0.1 * ((of(p, "x") - centre) ** 2).sum()

    return reals(2) | labels("c", 8, 4), error


def valley(rng: np.random.Generator) -> Problem:
    shift, costs = rng.uniform(-0.5, 0.5, 4), rng.permutation(8)

    def error(p: dict) -> float:
        z = np.r_[of(p, "x") - shift, of(p, "n") / 4]
        return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum() + costs[of(p, "c")[0]]

    return reals(4, 2) | integers(2, -8, 8) | labels("c", 1, 8), error


def one_of_several_models(rng: np.random.Generator) -> Problem:
    """A label says which two of the real parameters matter."""
    centres, floors = rng.uniform(-3, 3, (4, 2)), rng.permutation(4) * 0.3

    def error(p: dict) -> float:
        model = of(p, "c")[0]
        z = of(p, "x").reshape(4, 2)[model] - centres[model]
        return floors[model] + np.log1p(z @ z) + 0.2 * (1 - np.cos(4 * z)).sum() + 0.02 * abs(p["n0"] - 11)

    return reals(8) | labels("c", 1, 4) | integers(1, 1, 40), error


TUNING = [training, labelled_bowl, moving_bowl, tilted_ellipsoid, ackley, plateaus]
PROBLEMS = {make.__name__: make for make in [*TUNING, pressure_vessel, coupled_labels, valley, one_of_several_models]}


def by_jaxde(space: dict, fun: Callable, seed: int) -> list[float]:
    return [float(jaxde.minimize(fun, space, host=True, key=jax.random.key(seed), budget=n).fun) for n in BUDGETS]


def by_optuna(space: dict, fun: Callable, seed: int) -> list[float]:
    """TPE takes no account of the budget, so one run serves for all."""
    import optuna

    def suggest(trial: Any, name: str, leaf: Any) -> Any:
        if isinstance(leaf, Choice):
            return trial.suggest_categorical(name, leaf.options)
        if isinstance(leaf, Integer):
            return trial.suggest_int(name, leaf.low, leaf.high)
        return (
            trial.suggest_float(name, *leaf)
            if isinstance(leaf, tuple)
            else trial.suggest_float(name, leaf.low, leaf.high, log=True)
        )

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(lambda trial: fun({name: suggest(trial, name, leaf) for name, leaf in space.items()}), BUDGETS[-1])
    return [min(trial.value for trial in study.trials[:budget]) for budget in BUDGETS]


def by_nevergrad(space: dict, fun: Callable, seed: int) -> list[float]:
    import nevergrad as ng

    def parameter(leaf: Any) -> Any:
        if isinstance(leaf, Choice):
            return ng.p.Choice(leaf.options)
        if isinstance(leaf, Integer):
            return ng.p.Scalar(lower=leaf.low, upper=leaf.high).set_integer_casting()
        return (
            ng.p.Scalar(lower=leaf[0], upper=leaf[1])
            if isinstance(leaf, tuple)
            else ng.p.Log(lower=leaf.low, upper=leaf.high)
        )

    def least(budget: int) -> float:
        values: list[float] = []
        parameters = ng.p.Dict(**{name: parameter(leaf) for name, leaf in space.items()})
        parameters.random_state.seed(seed)
        ng.optimizers.NGOpt(parameters, budget).minimize(lambda p: values.append(float(fun(p))) or values[-1])
        return min(values)

    return [least(budget) for budget in BUDGETS]


OPTIMISERS = {"jaxde": by_jaxde, "optuna": by_optuna, "nevergrad": by_nevergrad}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--optimisers", nargs="+", choices=OPTIMISERS, default=list(OPTIMISERS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--out", type=Path, required=True)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    given.out.mkdir(parents=True, exist_ok=True)
    ranks = {}
    for problem in given.problems:
        found = np.zeros((len(given.optimisers), len(given.instances), len(BUDGETS)))
        for (i, optimiser), (j, instance) in itertools.product(enumerate(given.optimisers), enumerate(given.instances)):
            file = given.out / f"{optimiser}-{problem}-{instance}.json"
            if not file.exists():
                space, fun = PROBLEMS[problem](np.random.default_rng(instance))
                file.write_text(json.dumps(OPTIMISERS[optimiser](space, fun, instance)))
            found[i, j] = json.loads(file.read_text())
        ranks[problem] = stats.rankdata(found.round(6), axis=0).mean(axis=1)
        print(
            f"{problem:24}",
            *(" ".join(f"{rank:.1f}" for rank in column) for column in ranks[problem].T),
            sep="   ",
            flush=True,
        )
    for optimiser, row in zip(given.optimisers, np.mean(list(ranks.values()), axis=0), strict=True):
        print(f"{optimiser:24}", *(f"{rank:.2f}" for rank in row), sep="   ")


if __name__ == "__main__":
    main()
