"""Compare a `Tuner` with Optuna's TPE on a simulated queue, and time its calls.

    pip install ".[peers]"
    python scripts/studies/own_queue.py race --out DIR
    python scripts/studies/own_queue.py latency
    python scripts/studies/own_queue.py known

In the race, eight workers run jobs of log-normal length with σ = 0.8, and one job in twenty never comes back. Both
optimisers get the same lengths and losses. The time that they take to ask and tell is put on the clock, on which a
median job takes a second. Each finished run is added to a file in --out, so the same command goes on after an
interruption.
"""

from __future__ import annotations

import argparse
import heapq
import itertools
import json
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import mixed_spaces
import numpy as np
from mixed_spaces import Problem

import jaxde
from jaxde import Choice, Integer, Log, Real

WORKERS = 8
TIMES = (15, 60)


def classifiers(rng: np.random.Generator) -> Problem:
    """Like the choice among three families of models, of which the best is the hardest to tune."""
    places = rng.uniform(-2, 2, 5)
    kernel = Choice([{"kind": "rbf", "gamma": Log(1e-5, 1e3)}, {"kind": "poly", "degree": Integer(2, 6)}])
    options = [
        {"name": "svm", "C": Log(1e-3, 1e4), "kernel": kernel},
        {"name": "forest", "depth": Integer(1, 30), "share": Real(0, 1)},
        {"name": "ridge", "alpha": Log(1e-5, 1e3)},
    ]

    def error(p: dict) -> float:
        m = p["model"]
        if m["name"] == "ridge":
            own = 0.5 + 0.02 * (np.log10(m["alpha"]) - places[0]) ** 2
        elif m["name"] == "forest":
            own = 0.25 + 0.1 * np.log(m["depth"] / 12) ** 2 + 0.3 * (m["share"] - 0.4) ** 2
        elif m["kernel"]["kind"] == "poly":
            own = 0.3 + 0.1 * abs(m["kernel"]["degree"] - 3) + 0.03 * (np.log10(m["C"]) - places[1]) ** 2
        else:
            a, b = np.log10(m["C"]) - places[2], np.log10(m["kernel"]["gamma"]) - places[3]
            own = np.tanh(0.3 * (a + b) ** 2 + 0.05 * (a - b) ** 2)
        return own + 0.2 * (p["kept"] - 0.6 - 0.1 * places[4]) ** 2 + 0.03 * (p["scaler"] != "standard")

    return {"model": Choice(options), "kept": (0.1, 1), "scaler": Choice(["none", "standard", "robust"])}, error


# These two took no part in choosing the solver's settings.
def schedules(rng: np.random.Generator) -> Problem:
    """Like a training run, with parameters for each optimiser and for each schedule."""
    rates, floors = rng.uniform(-4, -1, 3), rng.permutation(3) * 0.05
    optimisers = [
        {"name": 0, "momentum": Real(0, 0.99)},
        {"name": 1, "beta": Real(0.5, 0.999), "epsilon": Log(1e-10, 1e-2)},
        {"name": 2},
    ]
    decays = [
        None,
        {"kind": "steps", "count": Integer(1, 9), "factor": Log(0.01, 0.9)},
        {"kind": "cosine", "warm": Real(0, 0.5)},
    ]

    def error(p: dict) -> float:
        o, d = p["optimiser"], p["decay"]
        off = np.log10(p["rate"] / (1 - o.get("momentum", 0))) - rates[o["name"]] - 0.5 * (d is not None)
        own = (o.get("beta", 0.9) - 0.9) ** 2 + 0.003 * (np.log10(o.get("epsilon", 1e-7)) + 7) ** 2
        own += 0.1 * (o.get("momentum", 0.8) - 0.8) ** 2 + floors[o["name"]]
        if d is None:
            own += 0.15
        else:
            own += (
                0.03 + abs(d["warm"] - 0.1) / 3 if "warm" in d else 0.02 * (d["count"] * np.log10(d["factor"]) + 2) ** 2
            )
        return min(2.0, own + 0.15 * abs(off) ** 1.5 + 0.02 * np.log2(p["width"] / 200) ** 2)

    return {
        "rate": Log(1e-6, 1),
        "width": Integer(8, 1024),
        "optimiser": Choice(optimisers),
        "decay": Choice(decays),
    }, error


def stages(rng: np.random.Generator) -> Problem:
    """A pipeline of three stages. Each may be left out or be of two kinds, and the values are a little noisy."""
    centres, gains = rng.uniform(-2, 2, (3, 2, 2)), rng.uniform(0.3, 1, (3, 2))
    stage = Choice([None, *({"kind": kind, "a": Real(-4, 4), "b": Real(-4, 4)} for kind in (0, 1))])

    def error(p: dict) -> float:
        total = carried = 0.0
        for j in range(3):
            if (s := p[f"stage{j}"]) is not None:
                z = np.array([s["a"] + carried, s["b"]]) - centres[j, s["kind"]]
                total += 0.2 - (0.2 + gains[j, s["kind"]]) * np.exp(-(z @ z) / 6) + 0.003 * np.sin(1e4 * s["a"])
                carried = 0.3 * s["b"]
        return total

    return {f"stage{j}": stage for j in range(3)}, error


TUNING = [make.__name__ for make in (*mixed_spaces.TUNING, classifiers)]
PROBLEMS = mixed_spaces.PROBLEMS | {make.__name__: make for make in (classifiers, schedules, stages)}


def by_jaxde(space: dict, seed: int) -> tuple[Callable, Callable]:
    tuner = jaxde.Tuner(space, key=jax.random.key(seed), budget=1000, workers=WORKERS)
    return tuner.ask, tuner.tell


def by_optuna(space: dict, seed: int) -> tuple[Callable, Callable]:
    """`constant_liar` is what Optuna advises for trials that run side by side."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, constant_liar=True))

    def suggest(trial: Any, name: str, node: Any) -> Any:
        if isinstance(node, dict):
            return {key: suggest(trial, f"{name}.{key}", inner) for key, inner in node.items()}
        if isinstance(node, Choice):
            place = trial.suggest_categorical(name, range(len(node.options)))
            return suggest(trial, f"{name}{place}", node.options[place])
        if isinstance(node, Integer):
            return trial.suggest_int(name, node.low, node.high)
        if isinstance(node, Log | Real):
            return trial.suggest_float(name, node.low, node.high, log=isinstance(node, Log))
        return trial.suggest_float(name, *node) if isinstance(node, tuple) else node

    def ask() -> tuple[int, dict]:
        trial = study.ask()
        return trial.number, suggest(trial, "", space)

    return ask, study.tell


def on_the_clock(ask: Callable, tell: Callable, fun: Callable, seed: int) -> list[float]:
    """Return the best value at each of the `TIMES`, and the share of the time that the workers were busy."""
    rng = np.random.default_rng([seed, 1])
    events: list[tuple] = [(0.0, -worker, None) for worker in range(1, WORKERS + 1)]
    best = dict.fromkeys(TIMES, np.inf)
    busy = served = 0.0
    while (now := events[0][0]) < TIMES[-1]:
        _, number, value = heapq.heappop(events)
        started = time.process_time()
        if value is not None:
            tell(number, value)
            best = {end: min(least, value) if now <= end else least for end, least in best.items()}
        number, x = ask()
        served = max(served, now) + time.process_time() - started
        length = rng.lognormal(0, 0.8)
        busy += max(0, min(length, TIMES[-1] - served))
        heapq.heappush(events, (served + length, number, None if rng.random() < 0.05 else float(fun(x))))
    return [*best.values(), busy / (WORKERS * TIMES[-1])]


def warm_up(space: dict, fun: Callable) -> None:
    ask, tell = by_jaxde(space, 0)
    for _ in range(40):
        number, x = ask()
        tell(number, fun(x))


def race(given: argparse.Namespace) -> None:
    given.out.mkdir(parents=True, exist_ok=True)
    found = np.zeros((len(given.problems), len(given.instances), 2, 3))
    for i, problem in enumerate(given.problems):
        for (j, instance), (k, make) in itertools.product(enumerate(given.instances), enumerate((by_jaxde, by_optuna))):
            file = given.out / f"{make.__name__}-{problem}-{instance}.json"
            if not file.exists():
                space, fun = PROBLEMS[problem](np.random.default_rng(instance))
                if make is by_jaxde and not j:
                    warm_up(space, fun)
                file.write_text(json.dumps(on_the_clock(*make(space, instance), fun, instance)))
            found[i, j, k] = json.loads(file.read_text())
        ahead = (found[i, :, 0, :2] < found[i, :, 1, :2]).sum(axis=0)
        medians = np.median(found[i, :, :, :2], axis=0).T.ravel()
        print(
            f"{problem:24} ahead in {ahead} of {len(given.instances)}; medians",
            *map("{:.4g}".format, medians),
            flush=True,
        )
    is_held_out = np.array([problem not in TUNING for problem in given.problems])
    for name, part in (("all", found), ("held out", found[is_held_out])):
        if part.size:
            print(
                f"{name}: ahead after {TIMES} durations in",
                (part[:, :, 0, :2] < part[:, :, 1, :2]).mean(axis=(0, 1)).round(2),
            )
    print("busy, for jaxde and Optuna:", found[..., 2].mean(axis=(0, 1)).round(3))


def latency(given: argparse.Namespace) -> None:
    space, fun = PROBLEMS["training"](np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        options = {"key": jax.random.key(0), "budget": 11_000, "workers": WORKERS, "journal": folder}
        tuner = jaxde.Tuner(space, **options)
        clock = []
        while trial := (clock.append(time.perf_counter()) or tuner.ask()):
            value = fun(trial.x)
            clock.append(time.perf_counter())
            tuner.tell(trial.number, value)
        for name, seconds in zip(("ask", "tell"), np.diff(clock).reshape(-1, 2)[10_000:].T, strict=True):
            print(
                name,
                "in ms: median, mean, 99% and most",
                *(f"{1e3 * t:.1f}" for t in (np.median(seconds), seconds.mean(), *np.quantile(seconds, [0.99, 1]))),
            )
        started = time.perf_counter()
        jaxde.Tuner(space, **options)
        print(f"opening the journal again takes {time.perf_counter() - started:.1f} s")


def known(given: argparse.Namespace) -> None:
    """The 40 known points are random. A search that has them is judged by its result, and by its own 60 alone."""
    wins = np.zeros((2, 2), int)
    for problem in given.problems:
        ahead = np.zeros((2, 2), int)
        for instance in given.instances:
            space, fun = PROBLEMS[problem](np.random.default_rng(instance))
            sampler = jaxde.Tuner(space, key=jax.random.key(instance + 1000), budget=40, workers=40)
            points = [sampler.ask().x for _ in range(40)]
            values = list(map(fun, points))
            own = _after_60(space, fun, instance, (points, values))
            ahead += np.less([np.minimum(own, min(values)), own], _after_60(space, fun, instance, None))
        print(f"{problem:24} minimize and Tuner end better in {ahead[0]}, by their own in {ahead[1]}", flush=True)
        wins += ahead > len(given.instances) / 2
    print(f"of {len(given.problems)} problems, better on {wins[0]}, and by their own on {wins[1]}")


def _after_60(space: dict, fun: Callable, seed: int, earlier: tuple | None) -> list[float]:
    options = {"key": jax.random.key(seed), "budget": 60, "known": earlier}
    values: list[float] = []
    jaxde.minimize(lambda p: values.append(fun(p)) or values[-1], space, host=True, **options)
    tuner = jaxde.Tuner(space, **options)
    while trial := tuner.ask():
        tuner.tell(trial.number, fun(trial.x))
    return [min(values), tuner.trials()["value"].min()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["race", "latency", "known"])
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13, 14, 15])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--out", type=Path, default=Path("own-queue"))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    {"race": race, "latency": latency, "known": known}[given.what](given)


if __name__ == "__main__":
    main()
