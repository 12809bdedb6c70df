"""The entry point: it divides the functions, has the settings searched, and tests the winner."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxde._base import checks
from jaxde._base.files import write_text
from jaxde._base.space import Choice
from jaxde._base.text import csv_text
from jaxde.optimizer import batch
from jaxde.study.planning import problems, specs
from jaxde.study.planning.plan import Study
from jaxde.study.reporting import statistics
from jaxde.study.running.compute import runs_that_fit
from jaxde.study.running.runner import run_study
from jaxde.study.storing.results import Results
from jaxde.study.tuning import folder
from jaxde.study.tuning.ranges import Space, ends_of, space_of, with_values
from jaxde.study.tuning.search import most_runs, ranked_settings
from jaxde.study.tuning.verdict import Tuning

_MOST_SETTINGS = 2_000
_SEEDS = 1_000  # of one tuning, which gives each of its studies another

Functions = str | int | Iterable[int | str] | None


def tune(
    algorithm: str,
    ranges: Mapping[str, Any],
    suite: problems.Source,
    out: str | PathLike,
    *,
    functions: Functions = None,
    held_out: Functions = None,
    dim: int | None = None,
    budget: int | None = None,
    settings: int = 192,
    runs: int = 3,
    test_runs: int = 25,
    seed: int = 0,
    progress: bool = True,
) -> Tuning:
    """Tune some numbers of a variant on training functions, and compare the winner with the start on held-out ones.

    Half of the settings are spread evenly over the ranges, and a `Tuner` chooses the others. The best eighth then run
    again with three times the runs, and the best quarter of those with nine times. The winner of that race is tested.

    Args:
        algorithm: a specification with the starting values, such as "JADE:p=0.05" or "mymodule:my_variant".
        ranges: by option, a pair (low, high), a `Log` or a `Choice`. A pair of ints stands for whole numbers, of which
            up to eight values are tried.
        suite, dim, budget, seed: as for `Study`.
        out: a folder for all runs, so that the same call goes on after an interruption. In it, `held-out` is the study
            of the test, and settings.csv has every setting's score.
        functions, held_out: those for training and those for the test. Either is by default all but the other, and
            with neither given they take every second function each.
        settings: how many to try, up to 2,000.
        runs, test_runs: for each function, the first runs of a setting in training, and those of the two in the test.
        progress: show progress bars.

    Examples:
        >>> from jaxde.study import tune
        >>> sizes = {"functions": 1, "held_out": 5, "dim": 5, "budget": 2000, "settings": 12, "test_runs": 10}
        >>> start = "DE/rand/1/bin:pop_size=20,CR=0.9,F=1.5"
        >>> tune(start, {"F": (0.3, 1.5)}, "cec2013", "results/tuned", progress=False, **sizes).is_better
        True
    """
    if not isinstance(algorithm, str):
        raise TypeError(f"algorithm={algorithm!r} must be a specification, such as 'JADE' or 'mymodule:my_variant'")
    settings = checks.whole_number("settings", settings, 4, _MOST_SETTINGS)
    runs = checks.whole_number("runs", runs, 1, 10_000)
    test_runs = checks.whole_number("test_runs", test_runs, 2, 100_000)
    space = space_of(ranges)
    whole = Study([algorithm], suite, dim=dim, budget=budget, seed=seed)
    if len(whole.specs) > 1:
        raise ValueError(f"{algorithm} is a sweep; give one starting value for each option")
    if len(whole.budgets) > 1:
        raise ValueError(f"dim={dim!r} has several dimensions; tune in one at a time")
    [start] = whole.specs
    [(dimension, evaluations)] = whole.budgets.items()
    training, testing = _split(whole, functions, held_out)

    def study(labelled: Any, functions: list[int], runs: int, turn: int) -> Study:
        own_seed = _SEEDS * whole.seed + turn
        return Study(labelled, suite, functions=functions, dim=dim, budget=budget, runs=runs, seed=own_seed)

    ends = [with_values(start, {name: end}) for name, parameter in space.items() for end in ends_of(parameter)]
    cells = study(list(dict.fromkeys([start, *ends])), training[:1], 1, 0).cells()
    runs_that_fit(cells, batch.memory_of(jax.local_devices()))  # refuses a bad range before any run

    _warn_of_compiling(start, space)

    arguments = {
        "algorithm": start,
        **{f"the range of {name}": f"{type(each).__name__}{ends_of(each)}" for name, each in space.items()},
        "suite": whole.suite.name,
        "functions": training,
        "held_out": testing,
        "dim": dimension,
        "budget": evaluations,
        "settings": settings,
        "runs": runs,
        "test_runs": test_runs,
        "seed": whole.seed,
    }
    path = Path(out)
    turns = itertools.count(1)
    with folder.claimed(path, arguments):
        bar = tqdm(total=most_runs(settings, runs) * len(training), desc="training", unit="run", disable=not progress)

        def errors_of(labels: list[str], runs: int) -> np.ndarray:
            turn = next(turns)
            done = run_study(study(labels, training, runs, turn), path / folder.TRAINING / str(turn), progress=False)
            bar.update(len(labels) * len(training) * runs)
            return np.array([_errors(done, label, training) for label in labels])

        with bar:
            scores = ranked_settings(start, space, errors_of, settings, runs, whole.seed)
            bar.total = bar.n
        rows = [(label, *score) for label, score in scores.items()]
        write_text(path / folder.SCORES, csv_text([("setting", "score", "runs"), *rows]))
        tuned = next(iter(scores))
        test = study({"start": start, "tuned": tuned}, testing, test_runs, 0)
        results = run_study(test, path / folder.HELD_OUT, progress=progress)

    pairs = list(zip(_errors(results, "tuned", testing), _errors(results, "start", testing), strict=True))
    marks = {function: statistics.rank_sum(*pair).mark for function, pair in zip(testing, pairs, strict=True)}
    effect, p = statistics.stratified_rank_sum(pairs)
    chances = {label: score.chance for label, score in scores.items()}
    return Tuning(start, tuned, chances, results, effect, p, marks)


def _warn_of_compiling(start: str, space: Space) -> None:
    def structure(name: str, value: float) -> object:
        return jax.tree.structure(specs.parse_algorithm(with_values(start, {name: value})))

    fractions = {name: ends_of(each) for name, each in space.items() if not isinstance(each, Choice)}
    if names := [name for name, (low, high) in fractions.items() if structure(name, low) != structure(name, high)]:
        checks.warn(
            f"each value of {' and '.join(names)} must be compiled, which makes tuning many times slower. If the "
            "variant is yours, define no function inside its factory, and keep its numbers in the fields of a part, "
            "such as a subclass of Mutation",
            UserWarning,
        )


def _errors(results: Results, label: str, functions: list[int]) -> list[np.ndarray]:
    [dim] = results.dims
    return [results.errors[label, function, dim] for function in functions]


def _split(study: Study, functions: Functions, held_out: Functions) -> tuple[list[int], list[int]]:
    every = study.functions
    training, testing = (specs.parse_functions(study.suite, given) for given in (functions, held_out))
    if functions is None:
        training = every[::2] if held_out is None else [number for number in every if number not in testing]
    if held_out is None:
        testing = [number for number in every if number not in training]
    if shared := sorted(set(training) & set(testing)):
        raise ValueError(f"F{shared[0]} is both a training function and a held-out one; a fair test needs others")
    if not (training and testing):
        raise ValueError("tuning needs a function to train on, and another to hold out for the test")
    return training, testing
