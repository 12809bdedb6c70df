"""The search for the best setting on the training functions: a sample, a `Tuner`, and a race among the best."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.api.tuning.tuner import Tuner
from jaxde.study.tuning.ranges import Space, rounded, with_values

_SETTINGS_PER_BATCH = 24


class _Heat(NamedTuple):
    """A round of the race. One setting in `one_in` takes part, and at `least` so many."""

    one_in: int
    least: int
    times_the_runs: int

    def size(self, settings: int) -> int:
        return max(self.least, settings // self.one_in)


_HEATS = _Heat(one_in=8, least=4, times_the_runs=3), _Heat(one_in=32, least=2, times_the_runs=9)

ErrorsOf = Callable[[list[str], int], np.ndarray]
"""From specifications and a number of runs, the errors of new runs by setting, function and run."""


class Score(NamedTuple):
    """The chance that a run of a setting beats one of the first sample, and from how many runs on each function."""

    chance: float
    runs: int


def most_runs(settings: int, runs: int) -> int:
    """Return how many runs the search makes on each function, if no setting is proposed twice."""
    in_heats = sum(heat.size(settings) * heat.times_the_runs for heat in _HEATS)
    return (settings + in_heats + _HEATS[-1].times_the_runs) * runs


def ranked_settings(
    start: str, space: Space, errors_of: ErrorsOf, settings: int, runs: int, seed: int
) -> dict[str, Score]:
    """Return every setting with its latest score. The winner comes first, and the start is last and cannot win."""
    key = jax.random.key(seed)
    half = (settings + 1) // 2
    values = _proposed(start, space, half, key)
    sample = errors_of(list(values), runs)
    # All are measured against that even sample. Among the later ones, which crowd together, a trifle would decide.
    chances = dict(zip(values, chances_against(sample, sample), strict=True))

    for done in range(half, settings, _SETTINGS_PER_BATCH):
        known = list(values.values()), list(chances.values())
        count = min(_SETTINGS_PER_BATCH, settings - done)
        proposed = _proposed(start, space, count, jax.random.fold_in(key, done), known)
        if new := [label for label in proposed if label not in values]:
            values |= proposed
            chances.update(zip(new, chances_against(sample, errors_of(new, runs)), strict=True))

    def raced(labels: list[str], runs: int) -> dict[str, Score]:
        """Run settings again, and put the best first. Where the sample cannot tell them apart, their own runs do."""
        errors = errors_of(labels, runs)
        rows = zip(chances_against(sample, errors), chances_against(errors, errors), labels, strict=True)
        return {label: Score(chance, runs) for chance, _, label in sorted(rows, reverse=True)}

    # The best of many scores is partly luck, so fewer and fewer settings run again, with more and more runs.
    scores = {label: Score(chances[label], runs) for label in sorted(chances, key=lambda label: -chances[label])}
    for heat in _HEATS:
        leaders = raced(list(scores)[: heat.size(settings)], heat.times_the_runs * runs)
        scores = leaders | {label: score for label, score in scores.items() if label not in leaders}
    return scores | raced([start], _HEATS[-1].times_the_runs * runs)


def _proposed(start: str, space: Space, count: int, key: jax.Array, known: Any = None) -> dict[str, dict[str, Any]]:
    """Return so many settings by their specifications. With nothing known they are spread evenly over the space."""
    tuner = Tuner(space, key=key, budget=count, workers=count, maximize=True, known=known)
    trials = iter(tuner.ask, None)
    proposed = {with_values(start, values): values for values in (rounded(space, trial.x) for trial in trials)}
    proposed.pop(start, None)
    return proposed


def chances_against(field: np.ndarray, errors: np.ndarray) -> list[float]:
    """Return each setting's chance to beat a run of the field. Both are errors by setting, function and run.

    Every function counts alike. By errors, one that some settings solve would outweigh all the others.
    """
    field, errors = (np.where(np.isnan(each), np.inf, each) for each in (field, errors))
    chances = []
    for rivals, own in zip(field.swapaxes(0, 1), errors.swapaxes(0, 1), strict=True):
        rivals = np.sort(rivals, axis=None)
        # A tie counts half.
        ahead = (np.searchsorted(rivals, own, "left") + np.searchsorted(rivals, own, "right")) / 2
        chances.append(1 - ahead.mean(axis=1) / len(rivals))
    return np.mean(chances, axis=0).tolist()
