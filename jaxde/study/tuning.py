"""Tuning the numbers of a variant on some functions, and testing the winner on others."""

from __future__ import annotations

import contextlib
import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.stats import rankdata
from tqdm import tqdm

from jaxde._base import checks
from jaxde._base.files import write_text
from jaxde._base.space import Choice, Integer, Log, Parameter, Real
from jaxde._base.text import csv_text
from jaxde.api.tuning.tuner import Tuner
from jaxde.optimizer import batch
from jaxde.study.planning import problems, specs
from jaxde.study.planning.plan import Study
from jaxde.study.reporting import statistics
from jaxde.study.running.compute import compute_cells, runs_that_fit
from jaxde.study.running.runner import run_study
from jaxde.study.storing.results import Results

_SETTINGS_PER_BATCH = 12
_FINALISTS = 4
_RUNS_OF_A_FINALIST = 3  # times those of another setting
_LEVELS = 8  # of a whole number, since each value of one is compiled
_SIGNIFICANCE = 0.05

Functions = str | int | Iterable[int | str] | None


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The outcome of `tune`. Printing it gives the verdict in words.

    Attributes:
        start, tuned: the specifications of the variant as it was given, and with the winning numbers.
        scores: by specification, the share of all runs on a training function that beat one of its own, on average.
        results: the study of "start" and "tuned" on the held-out functions.
        effect, p: the chance that a tuned run beats one of the start there, and the p of van Elteren's test.
        marks: by held-out function, the mark of the rank-sum test.
    """

    start: str
    tuned: str
    scores: dict[str, float]
    results: Results
    effect: float
    p: float
    marks: dict[int, str]

    @property
    def is_better(self) -> bool:
        """Whether the tuned variant is significantly better on the held-out functions, and worse on fewer of them."""
        marks = list(self.marks.values())
        return self.p < _SIGNIFICANCE and self.effect > 0.5 and marks.count("+") >= marks.count("-")

    def __str__(self) -> str:
        better, worse, same = map(list(self.marks.values()).count, "+-=")
        verdict = f"The tuned setting is better. Use {self.tuned}"
        if not self.is_better:
            is_worse = self.p < _SIGNIFICANCE and self.effect < 0.5
            verdict = f"There is no gain{', and the tuned setting is worse' * is_worse}. Keep {self.start}"
        return (
            f"The best of {len(self.scores)} settings on the training functions is {self.tuned}\n"
            f"With fresh seeds on held-out functions, it is better than the start on {better}, worse on {worse} and no "
            f"different on {same}. One of its runs beats one of the start's with a chance of {self.effect:.0%} "
            f"(van Elteren's test, p = {self.p:.2g}).\n{verdict}"
        )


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
    settings: int = 48,
    runs: int = 3,
    test_runs: int = 25,
    seed: int = 0,
    progress: bool = True,
) -> Tuning:
    """Tune some numbers of a variant on training functions, and compare the winner with the start on held-out ones.

    A `Tuner` chooses the settings, twelve at a time. The best four then run again, and the best of those is tested.

    Args:
        algorithm: a specification with the starting values, such as "JADE:p=0.05" or "mymodule:my_variant".
        ranges: by option, a pair (low, high), a `Log` or a `Choice`. A pair of ints stands for whole numbers, of which
            up to eight values are tried.
        suite, dim, budget, seed: as for `Study`.
        out: a folder for the study on the held-out functions. It also gets settings.csv, with every setting's score.
        functions, held_out: those for training and those for the test. Either is by default all but the other, and
            with neither given they take every second function each.
        settings: how many to try.
        runs, test_runs: for each function, the runs of a setting in training, and of the two in the test.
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
    settings = checks.whole_number("settings", settings, 2, 100_000)
    checks.whole_number("runs", runs, 1, 10_000)
    checks.whole_number("test_runs", test_runs, 2, 100_000)
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError(f"ranges={ranges!r} must name the options to tune, as in {{'F': (0.1, 1.0)}}")
    space = {name: _parameter(name, given) for name, given in ranges.items()}
    whole = Study([algorithm], suite, dim=dim, budget=budget, seed=seed)
    if len(whole.specs) > 1:
        raise ValueError(f"{algorithm} is a sweep; give one starting value for each option")
    training, testing = _split(whole, functions, held_out)
    if Path(out).is_file() or any(Path(out).glob("[!.]*")):
        raise ValueError(f"{out} is not empty; choose a new folder")

    def study(labelled: Any, functions: list[int], runs: int, turn: int) -> Study:
        return Study(labelled, suite, functions=functions, dim=dim, budget=budget, runs=runs, seed=3 * seed + turn)

    memory = batch.memory_of(jax.local_devices())
    ends = [_with(algorithm, {name: value}) for name, each in space.items() for value in _ends(each)]
    runs_that_fit(study(list(dict.fromkeys(ends)), training[:1], 1, 0).cells(), memory)  # refuses a bad range

    def errors_of(labels: list[str], runs: int, turn: int) -> np.ndarray:
        """Return errors by setting, function and run."""
        cells = study(labels, training, runs, turn).cells()
        with contextlib.closing(compute_cells(cells, runs_that_fit(cells, memory))) as finished:  # type: ignore[type-var]
            found = {cell.place[:2]: each.errors for cell, each, _ in finished}
        return np.array([[found[label, function] for function in training] for label in labels])

    tried: dict[str, tuple[dict, np.ndarray]] = {}  # by specification, its numbers and its errors
    scores: dict[str, float] = {}
    with tqdm(total=settings, desc="settings", disable=not progress) as bar:
        for done in range(0, settings, _SETTINGS_PER_BATCH):
            # Each batch changes the ranks of all, so a new tuner starts from the present ones.
            known = ([values for values, _ in tried.values()], list(scores.values())) if tried else None
            count = min(_SETTINGS_PER_BATCH, settings - done)
            key = jax.random.fold_in(jax.random.key(seed), done)
            tuner = Tuner(space, key=key, budget=settings, workers=_SETTINGS_PER_BATCH, known=known)
            asked = {_with(algorithm, trial.x): trial.x for _ in range(count) if (trial := tuner.ask())}
            if new := [label for label in asked if label not in tried]:
                for label, errors in zip(new, errors_of(new, runs, turn=0), strict=True):
                    tried[label] = asked[label], errors
            ranks = _mean_ranks(np.array([errors for _, errors in tried.values()]))
            scores = dict(zip(tried, ranks.tolist(), strict=True))
            bar.update(count)

    # The best of many scores is partly luck, so the finalists run again.
    finalists = sorted(scores, key=scores.__getitem__)[:_FINALISTS]
    tuned = finalists[_mean_ranks(errors_of(finalists, _RUNS_OF_A_FINALIST * runs, turn=1)).argmin()]
    results = run_study(study({"start": algorithm, "tuned": tuned}, testing, test_runs, 2), out, progress=progress)
    write_text(
        Path(out, "settings.csv"), csv_text([("setting", "score"), *sorted(scores.items(), key=lambda row: row[1])])
    )
    pairs = [tuple(results.errors[label, f, results.dims[0]] for label in ("tuned", "start")) for f in testing]
    marks = {function: statistics.rank_sum(*pair).mark for function, pair in zip(testing, pairs, strict=True)}
    return Tuning(algorithm, tuned, scores, results, *statistics.stratified_rank_sum(pairs), marks)  # type: ignore[arg-type]


def _parameter(name: str, given: Any) -> Parameter:
    if isinstance(given, tuple | list) and len(given) == 2:
        given = Integer(*given) if all(isinstance(end, numbers.Integral) for end in given) else Real(*given)
    if not isinstance(given, Real | Log | Integer | Choice) or np.ndim(given.low) or given.scale.is_joint:
        raise TypeError(f"the range of {name} is {given!r}; give a pair (low, high), a Log or a Choice")
    if isinstance(given, Integer) and (given.low, given.high) == (0, 1):
        raise ValueError(f"the range of {name} has only the whole numbers 0 and 1; for all between, write 0.0 and 1.0")
    if isinstance(given, Integer):
        spaced = np.geomspace if given.low > 0 and given.high - given.low >= _LEVELS else np.linspace
        return Choice(sorted({round(level) for level in spaced(given.low, given.high, _LEVELS)}))
    return given


def _ends(parameter: Parameter) -> tuple:
    return parameter.options if isinstance(parameter, Choice) else (float(parameter.low), float(parameter.high))


def _with(algorithm: str, values: Mapping[str, Any]) -> str:
    """Return the specification with these values. Four digits are what a paper would print."""
    name, options = specs.name_and_options(algorithm)
    options |= {key: str(float(f"{value:.4g}") if isinstance(value, float) else value) for key, value in values.items()}
    return f"{name}:{','.join(f'{key}={text}' for key, text in options.items())}"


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


def _mean_ranks(errors: np.ndarray) -> np.ndarray:
    """From errors by setting, function and run, return for each setting the share of all runs that beat one of its own.

    By ranks every function counts alike. By errors, one that some settings solve would outweigh all the others.
    """
    settings, functions, runs = errors.shape
    by_function = np.where(np.isnan(errors), np.inf, errors).swapaxes(0, 1).reshape(functions, -1)
    shares = (rankdata(by_function, axis=1) - 0.5) / (settings * runs)
    return shares.reshape(functions, settings, runs).mean(axis=(0, 2))
