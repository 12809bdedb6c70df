"""The finished cells of a study, ready for statistics."""

from __future__ import annotations

import dataclasses
import functools
import shlex
import warnings
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxde._base import checks
from jaxde.benchmarks.protocol import Suite, as_ranges
from jaxde.study.planning.plan import Place, check_labels, label_among, labels_among
from jaxde.study.planning.problems import built_in_suite
from jaxde.study.planning.specs import parse_functions
from jaxde.study.storing.comparability import UnlikeRuns
from jaxde.study.storing.curves import as_curves
from jaxde.study.storing.foreign import read_peers
from jaxde.study.storing.logs import read_logs
from jaxde.study.storing.manifest import least_values
from jaxde.study.storing.store import Folder

_AS_STORED = ("errors", "violations", "solutions", "evaluations", "traces")

Key = Place | Any  # a plain tuple of a label, a function and a dimension finds the same entry


@dataclasses.dataclass(frozen=True)
class Results:
    """What a study folder holds.

    Attributes:
        errors: each run's final error, by (algorithm, function, dim).
        curves: by the same keys, the evaluation counts and each run's least error at them.
        planned: every cell that was asked for, finished or not.
        manifest: the folder's settings, versions and devices.
        violations, solutions: by the same keys, each run's total violation and its best point as a flat row.
            Cells from a folder of format 1 have neither, and its runs are NaN in a cell that has grown since.
        evaluations: by the same keys, what each run spent.
        traces: by the same keys and then by name, arrays indexed like the curves. Only a study with `trace` has them.
        former_labels: for each label that was `renamed`, the one that the folder has.
        counts: for each function whose errors were taken `at` an evaluation count, that count.
        caveats: sentences that a report prints, about results that were read `with_csv`.
    """

    errors: dict[Key, np.ndarray]
    curves: dict[Key, tuple[np.ndarray, np.ndarray]]
    planned: list[Place]
    manifest: dict[str, Any]
    violations: dict[Key, np.ndarray] = dataclasses.field(default_factory=dict)
    solutions: dict[Key, np.ndarray] = dataclasses.field(default_factory=dict)
    evaluations: dict[Key, np.ndarray] = dataclasses.field(default_factory=dict)
    traces: dict[Key, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    former_labels: dict[str, str] = dataclasses.field(default_factory=dict)
    counts: dict[int, int] = dataclasses.field(default_factory=dict)
    caveats: tuple[str, ...] = ()

    @classmethod
    def load(cls, folder: str | PathLike) -> Results:
        """Read a study folder, which may be unfinished or still running."""
        opened = Folder.open(Path(folder))
        opened.warn_of_doubts()
        return cls.of(opened)

    @classmethod
    def of(cls, opened: Folder) -> Results:
        finished = opened.finished()
        curves = {place: (runs.checkpoints, runs.curves) for place, runs in finished.items()}
        others: dict[str, Any] = {
            name: {place: getattr(runs, name) for place, runs in finished.items() if getattr(runs, name) is not None}
            for name in _AS_STORED
        }
        return cls(curves=curves, planned=opened.places, manifest=opened.manifest, **others)

    def with_csv(self, path: str | PathLike, *, encoding: str | None = None, decimal: str | None = None) -> Results:
        """These results and another program's, from a file with the columns of results.csv.

        With several rows for each run, at rising `evaluations`, the file gives curves too. So does a folder in
        IOHanalyzer's format, or one of a contest's text files.

        An algorithm whose name is taken gets the file's name after it. `encoding` and `decimal` are needed
        only where the file is ambiguous.
        """
        file = Path(path)
        taken = self.algorithms
        if self.counts:
            raise ValueError(f"{file} holds final errors, which cannot be compared with errors at a count")
        settings = self.manifest["settings"]
        budgets = {dim: settings.get(f"budget at {dim}D") for dim in self.dims}
        with warnings.catch_warnings(record=True, action="always") as caught:
            if file.is_dir() or file.suffix.lower() == ".json":
                theirs = read_logs(file, self.suite, budgets, encoding)
            else:
                theirs = read_peers(file, self.suite, self.dims, encoding, decimal, budgets)
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        caveats = (*self.caveats, *(f"{entry.message}." for entry in caught if entry.category is UnlikeRuns))
        added = {}
        curves = dict(self.curves)
        evaluations = dict(self.evaluations)
        for place, (errors, logs) in theirs.items():
            while place.algorithm in taken:
                place = place._replace(algorithm=f"{place.algorithm} ({file.stem})")
            added[place] = errors
            if logs:
                ours = [counts for other, (counts, _) in self.curves.items() if other.dim == place.dim]
                curves[place] = as_curves(logs, functools.reduce(np.union1d, ours, np.empty(0, int)))
                evaluations[place] = np.array([log.counts[-1] for log in logs])
        return dataclasses.replace(
            self,
            errors=self.errors | added,
            curves=curves,
            evaluations=evaluations,
            planned=[*self.planned, *added],
            caveats=caveats,
        )

    def at(self, count: int, functions: str | int | Iterable[int | str] | None = None) -> Results:
        """With each run's error after `count` evaluations in place of its final one, on these functions or on all.

        The study must have recorded that count: see its `record_at`. A run that had no feasible point yet has an
        infinite error. Violations and solutions, which belong to the end of a run, are left out for those functions.
        """
        count = checks.whole_number("count", count)
        suite = self.suite
        known = {place.function for place in self.planned}
        chosen = known if functions is None else known & set(parse_functions(suite, functions))
        if not chosen:
            raise ValueError(f"the study has none of the functions {functions}; it has {as_ranges(sorted(known))}")
        errors = dict(self.errors)
        curves = dict(self.curves)
        for place in [place for place in self.errors if place.function in chosen]:
            curves[place] = self._curves_until(place, count)
            errors[place] = np.nan_to_num(curves[place][1][:, -1], nan=np.inf, posinf=np.inf, neginf=-np.inf)
            if suite.zero_below is not None:
                errors[place][errors[place] <= suite.zero_below] = 0

        def elsewhere(table: dict[Place, Any]) -> dict[Place, Any]:
            return {place: value for place, value in table.items() if place.function not in chosen}

        return dataclasses.replace(
            self,
            errors=errors,
            curves=curves,
            counts=self.counts | dict.fromkeys(chosen, count),
            violations=elsewhere(self.violations),
            solutions=elsewhere(self.solutions),
            evaluations=self.evaluations
            | {x: np.minimum(n, count) for x, n in self.evaluations.items() if x.function in chosen},
            traces={
                place: {name: values[:, : len(curves[place][0])] for name, values in traces.items()}
                for place, traces in self.traces.items()
            },
        )

    def _curves_until(self, place: Place, count: int) -> tuple[np.ndarray, np.ndarray]:
        if place not in self.curves:
            raise ValueError(f"{place.algorithm} was read from a file of final errors, so it has none at a count")
        counts, curves = self.curves[place]
        if count not in counts:
            nearest = " and ".join(f"{near:,}" for near in sorted(counts[np.argsort(np.abs(counts - count))[:2]]))
            remedy = f"run it with --record-at {count} --redo {shlex.quote(place.algorithm)}"
            raise ValueError(
                f"{place} has no record after {count:,} evaluations; the nearest are {nearest}"
                + f". To record it, {remedy}" * bool(count < counts[-1])
            )
        return counts[counts <= count], curves[:, counts <= count]

    def only(self, labels: Iterable[str]) -> Results:
        """These algorithms alone, in this order. A sweep's own text stands for all of its algorithms."""
        return self._relabelled({label: label for text in labels for label in labels_among(self.algorithms, text)})

    def renamed(self, names: Mapping[str, str]) -> Results:
        """With other labels in tables, figures and exports. The folder does not change."""
        names = {label: label for label in self.algorithms} | {self.label(old): new for old, new in names.items()}
        check_labels(list(names.values()))
        return self._with_pairs(self.pairs)._relabelled(names)

    def against(self, baseline: str) -> Results:
        """With every other algorithm tested against this one."""
        baseline = self.label(baseline)
        return self._with_pairs([(label, baseline) for label in self.algorithms if label != baseline])

    def proposing(self, algorithm: str) -> Results:
        """With this algorithm tested against each of the others, as a paper that proposes it does."""
        return self._with_pairs([pair[::-1] for pair in self.against(algorithm).pairs])

    def label(self, given: str) -> str:
        """One of the labels, given as it is or in another letter case."""
        return label_among(self.algorithms, given)

    def _with_pairs(self, pairs: list[tuple[str, str]]) -> Results:
        return dataclasses.replace(self, manifest=self.manifest | {"compare": pairs})

    def _relabelled(self, names: dict[str, str]) -> Results:
        """The algorithms that have an entry in `names`, in that order and under those names."""
        moved = {x: x._replace(algorithm=new) for old, new in names.items() for x in self.planned if x.algorithm == old}
        by_place: dict[str, Any] = {
            field: {new: getattr(self, field)[old] for old, new in moved.items() if old in getattr(self, field)}
            for field in ("curves", *_AS_STORED)
        }
        entries = self.manifest["algorithms"]
        pairs = self.manifest["compare"]
        manifest = self.manifest | {
            "algorithms": {new: entries[old] for old, new in names.items() if old in entries},
            "compare": [[names[label] for label in pair] for pair in pairs if set(pair) <= names.keys()],
        }
        former = {new: self.former_labels.get(old, old) for old, new in names.items()}
        return dataclasses.replace(
            self, planned=list(moved.values()), manifest=manifest, former_labels=former, **by_place
        )

    @property
    def suite(self) -> Suite:
        """The suite. For problems of your own it has only their names."""
        name = self.manifest["settings"]["suite"]
        functions = {int(number): title for number, title in self.manifest["functions"].items()}
        return built_in_suite(name) or Suite(name, functions, None, self.dims, 0, 0, lambda _: 0)

    @property
    def measure(self) -> str:
        """What `errors` holds: the "error", or the "value" itself if a problem's least value is not known."""
        are_known = {least is not None for least in least_values(self.manifest)}
        return "error" if False not in are_known else "error or value" if True in are_known else "value"

    @property
    def algorithms(self) -> list[str]:
        """The labels, in the order in which they were first given."""
        return list(dict.fromkeys(place.algorithm for place in self.planned))

    @property
    def dims(self) -> list[int]:
        """The dimensions, ascending."""
        return sorted({place.dim for place in self.planned})

    def functions(self, dim: int) -> list[int]:
        """The numbers of the functions at a dimension, ascending."""
        return sorted({place.function for place in self.planned if place.dim == dim})

    def started(self, dim: int) -> list[str]:
        """The algorithms with a finished cell at a dimension."""
        labels = {place.algorithm for place in self.errors if place.dim == dim}
        return [label for label in self.algorithms if label in labels]

    def finished_by_all(self, dim: int, labels: Sequence[str]) -> list[int]:
        """The functions at a dimension that all of these algorithms have finished."""
        return [f for f in self.functions(dim) if all(Place(label, f, dim) in self.errors for label in labels)]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs (algorithm, baseline) to test."""
        return pairs_to_test(self.algorithms, self.manifest["compare"])


def twins_among(labels: list[str]) -> list[tuple[str, str]]:
    """Each "U-" form with the restrained algorithm of the same name."""
    return [(label, twin) for label in labels for twin in labels if label.lower() == f"u-{twin.lower()}"]


def pairs_to_test(labels: list[str], compare: Iterable[Sequence[str]]) -> list[tuple[str, str]]:
    """Those to `compare`, or else the twins. An algorithm that is in none of them meets the first."""
    pairs = [(algorithm, baseline) for algorithm, baseline in compare] or twins_among(labels)
    paired = {label for pair in pairs for label in pair}
    return pairs + [(label, labels[0]) for label in labels[1:] if label not in paired]
