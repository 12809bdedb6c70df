"""What a study runs: algorithms × functions × dimensions × runs."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import inspect
import json
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._base import checks
from jaxde._base.module import replace_unchecked
from jaxde._base.text import read_text
from jaxde.benchmarks.cec2017 import is_contest_record
from jaxde.contract import Solver
from jaxde.optimizer import MOST_EVALUATIONS, Optimizer
from jaxde.problem import Problem
from jaxde.study.planning import problems, specs, sweeps
from jaxde.study.planning.blame import blaming

MOST_RUNS = 100_000
_CURVE_POINTS = 40


class Place(NamedTuple):
    """A cell's place in the tables. `dim` is 0 in a suite whose functions each have their own."""

    algorithm: str
    function: int
    dim: int

    def __str__(self) -> str:
        return f"{self.algorithm} on F{self.function}" + (f" at {self.dim}D" if self.dim else "")


@dataclasses.dataclass(frozen=True)
class Cell:
    """All runs of one algorithm on one function. It holds whatever another machine needs to compute them."""

    place: Place
    algorithm: Solver
    source: problems.Source
    suite: str
    runs: int
    budget: int
    seed: int
    target: float | None
    checkpoints: tuple[int, ...]
    family: tuple[int, ...] = ()
    stored: int = 0  # the first runs, which need no computing
    trace: bool = False
    shared_start: bool = False

    def keys(self) -> np.ndarray:
        """The words of each new run's key. They depend on nothing but the seed, the cell and the run's number."""
        place = self.place._replace(algorithm="") if self.shared_start else self.place
        keys = np.array([_key(self.seed, self.suite, *place, run) for run in range(self.stored + 1, self.runs + 1)])
        return keys ^ _key(self.place.algorithm) if self.shared_start else keys

    @property
    def least(self) -> float:
        return problems.least_of(self.source, self.place.function, self.place.dim)

    def optimizer(self) -> Optimizer:
        problem = problems.problem_of(self.source, self.place.function, self.place.dim, self.family)
        # A suite's functions share programs. The number of runs plays no part, so that a cell can grow.
        sharing = 25 if problems.is_own(self.source) else 200
        opt = Optimizer(
            self.algorithm,
            problem,
            self.budget,
            target=None if self.target is None else self.target + self.least,
            history_at=self.checkpoints,
            trace=self.trace,
            expected_runs=sharing,
        )
        # Taking the label out of the key again leaves the same key for every algorithm's first population.
        sampling_mask = _key(self.place.algorithm) if self.shared_start else None
        return replace_unchecked(opt, setup=opt.setup.replace(sampling_mask=sampling_mask))


def _key(*names: object) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(json.dumps(names).encode()).digest()[:8], "<u4").astype(np.uint32)


class Study:
    """A comparison of algorithms. What is left out follows the suite's own protocol.

    Args:
        algorithms: specifications such as "JADE:pop_size=50" or "mymodule:my_variant", which are also the
            labels; or a mapping from labels to specifications or `Solver` objects. Lists in a specification
            sweep: "JADE:p=[0.05,0.2],c=[0.1,0.3]" is four algorithms.
        suite: the name of a suite; or a `Problem`, or "mymodule:my_problem" for one or a function that makes one.
            A mapping from names to such problems is a suite of your own. A pair (problem, least value) gives errors.
        functions: numbers and names, or text such as "1-5,9".
        dim: one dimension or several.
        runs, budget: per cell, and evaluations per run.
        seed: from which every run's key is derived.
        stop_early: whether a run stops at the protocol's target error.
        target: that error, for problems of your own whose least values are known.
        compare: pairs (algorithm, baseline) of labels to test. By default each "U-" form meets its twin, or
            else every algorithm meets the first.
        trace: record F, CR, the success rate and more along each run: see `State`.
        record_at: evaluation counts at which to record each run's error, beside the protocol's and the curves'.
        compare_at: a count at which the report compares the algorithms too, beside their final errors. A mapping such
            as {6600: "6,10-13"} gives counts to some functions, and leaves the others their final errors.
        shared_start: in each run, all algorithms start from the same first population. A smaller one is the first
            members of a larger one, provided that both are sampled uniformly.
        title, claim: for the report. The claim is a sentence that says what the study tests.
        published: the name of a paper's study, whose figures the report sets beside the results.

    Examples:
        >>> from jaxde.study import Study
        >>> study = Study(["jDE", "JADE:p=[0.05,0.2]"], "cec2017", functions="1-5", dim=10)
        >>> list(study.algorithms), study.runs
        (['jDE', 'JADE:p=0.05', 'JADE:p=0.2'], 51)
    """

    def __init__(
        self,
        algorithms: Sequence[str] | Mapping[str, str | Solver],
        suite: problems.Source,
        *,
        functions: str | int | Iterable[int | str] | None = None,
        dim: int | Sequence[int] | None = None,
        runs: int | None = None,
        budget: int | None = None,
        seed: int = 0,
        stop_early: bool = True,
        compare: Sequence[Sequence[str]] = (),
        trace: bool = False,
        title: str = "",
        published: str | None = None,
        record_at: int | Sequence[int] = (),
        compare_at: int | Mapping[int | str, Any] | None = None,
        shared_start: bool = False,
        claim: str = "",
        target: float | None = None,
    ):
        dims: list[Any] = list(dim) if isinstance(dim, list | tuple) and dim else [dim]
        with jax.enable_x64(True):
            self.source = suite
            self.suite = problems.suite_of(suite, dims[0] and checks.whole_number("dim", dims[0]))
            size = self.suite.checked_dim(dims[0]) or 2
            self._sweeps = {label: sweeps.swept(label, spec, size) for label, spec in _labelled(algorithms).items()}
            check_labels([label for sweep in self._sweeps.values() for label in sweep])
            self.specs: dict[str, Any] = {x: spec for sweep in self._sweeps.values() for x, spec in sweep.items()}
            self.algorithms = {label: _parsed(label, spec) for label, spec in self.specs.items()}
        self.functions = specs.parse_functions(self.suite, functions)
        self.runs = self.suite.runs if runs is None else checks.whole_number("runs", runs, 1, MOST_RUNS)
        self.budgets = {
            size: checks.whole_number(
                "budget", self.suite.budget(size) if budget is None else budget, 1, MOST_EVALUATIONS
            )
            for size in map(self.suite.checked_dim, dims)
        }
        self.seed = checks.whole_number("seed", seed, 0)
        checks.flags(stop_early=stop_early, trace=trace, shared_start=shared_start)
        self.trace = trace
        self.shared_start = shared_start
        self.compare_at = self._counts_by_function(compare_at)
        counts = [self._count("record_at", count) for count in np.atleast_1d(np.asarray(record_at, object))]
        self.record_at = sorted({*counts, *self.compare_at.values()})
        self._first_sizes: dict[tuple[str, int, int], int | None] = {}
        self.claim = str(claim)
        self.target = self.suite.target if target is None else self._checked_target(target)
        self.target = self.target if stop_early else None
        self.title = str(title)
        self.published = published
        if published is not None:
            checks.look_up("published study", published, dict.fromkeys(paper_names()))
        self.compare = [
            pair
            for entry in (compare if isinstance(compare, list | tuple) else [compare])
            for pair in self._pairs(entry)
        ]

    def _checked_target(self, target: float) -> float:
        checks.number("target", target, 0)
        if not problems.is_own(self.source):
            raise ValueError(
                f"target is for problems of your own, and {self.suite.name} has its protocol; leave it out"
            )
        for own in self.own_problems().values():
            if own.least is None:
                raise ValueError(f"target is an error, and {own.name} has no least value; give (problem, least value)")
        return float(target)

    def own_problems(self) -> dict[tuple[int, int], problems.Own]:
        """The user's problems in this study, by function and dimension."""
        with jax.enable_x64(True):
            suites = {
                dim: problems.own_problems(self.source, dim) for dim in self.budgets if problems.is_own(self.source)
            }
        return {(number, dim): own[number] for dim, own in suites.items() for number in self.functions}

    def first_size(self, label: str, dim: int, budget: int) -> int | None:
        """The evaluations of an algorithm's first population, if the study records the counts of the 2026 contest."""
        if (label, dim, budget) not in self._first_sizes:
            is_contest = is_contest_record(self.suite.name, self._checkpoints(dim, budget), dim)
            self._first_sizes[label, dim, budget] = self._first_size(label, dim, budget) if is_contest else None
        return self._first_sizes[label, dim, budget]

    def _first_size(self, label: str, dim: int, budget: int) -> int:
        with jax.enable_x64(True), blaming(label):
            return Optimizer(self.algorithms[label], Problem(None, np.zeros(dim), 1), budget).setup.first_count

    def _count(self, name: str, given: Any) -> int:
        count = checks.whole_number(name, int(given) if isinstance(given, str) and given.isdigit() else given)
        if count > min(self.budgets.values()):
            raise ValueError(f"{name} holds {count:,}, which is more than the budget of {min(self.budgets.values()):,}")
        return count

    def _counts_by_function(self, given: int | Mapping[int | str, Any] | None) -> dict[int, int]:
        table = given if isinstance(given, Mapping) else {} if given is None else {given: None}
        counts: dict[int, int] = {}
        for count, functions in table.items():
            for number in specs.parse_functions(self.suite, functions):
                if number in counts:
                    raise ValueError(f"compare_at gives F{number} two counts; give it one")
                counts[number] = self._count("compare_at", count)
        return {number: counts[number] for number in self.functions if number in counts}

    def _pairs(self, pair: object) -> list[list[str]]:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(f"compare holds {pair!r}; each entry must be a pair [algorithm, baseline]")
        ours, theirs = (self.labels(label, "label in compare") for label in pair)
        return [[algorithm, baseline] for algorithm in ours for baseline in theirs if algorithm != baseline]

    def labels(self, given: str, kind: str = "label") -> list[str]:
        """The labels that a label or a sweep stands for."""
        found = label_among([*self.specs, *self._sweeps], given, kind)
        return list(self._sweeps.get(found, [found]))

    def label(self, given: str, kind: str = "label") -> str:
        """One of the labels, given as it is or in another letter case."""
        return label_among(list(self.specs), given, kind)

    @classmethod
    def from_file(cls, path: str | PathLike, *, encoding: str | None = None, **overrides: Any) -> Study:
        """A study from a TOML file whose keys are the arguments above; `overrides` replace them."""
        try:
            table = tomllib.loads(read_text(Path(path), encoding))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{path} is not valid TOML: {error}") from None
        known = {name: name for name in inspect.signature(cls).parameters}
        arguments = {checks.look_up(f"key in {path}", name, known): value for name, value in table.items()} | overrides
        if missing := [name for name in ("algorithms", "suite") if name not in arguments]:
            raise ValueError(f'{path} has no {missing[0]}; it needs algorithms = ["JADE", ...] and suite = "cec2013"')
        return cls(**arguments)

    @classmethod
    def from_paper(cls, name: str, **overrides: Any) -> Study:
        """One of the papers' studies: see `paper_names`."""
        file = paper_file(name)
        if "budget" in overrides:  # a shorter run does not reach all of the paper's counts
            budget = checks.whole_number("budget", overrides["budget"])
            counts = tomllib.loads(read_text(file)).get("compare_at", {})
            overrides = {"compare_at": {count: counts[count] for count in counts if int(count) <= budget}} | overrides
        return cls.from_file(file, **overrides)

    def cells(self) -> list[Cell]:
        """Every cell, in the order of the tables' columns."""
        return [
            self.cell(Place(label, number, dim), budget)
            for dim, budget in self.budgets.items()
            for label in self.algorithms
            for number in self.functions
        ]

    def cell(self, place: Place, budget: int) -> Cell:
        """The cell of one of these algorithms, on any function and dimension of the suite."""
        algorithm = self.algorithms[place.algorithm]
        checkpoints = self._checkpoints(place.dim, budget)
        if first_size := self.first_size(place.algorithm, place.dim, budget):
            checkpoints = tuple(sorted({first_size, *checkpoints}))
        return Cell(
            place,
            algorithm,
            self.source,
            self.suite.name,
            self.runs,
            budget,
            self.seed,
            self.target,
            checkpoints,
            trace=self.trace,
            shared_start=self.shared_start,
        )

    def _checkpoints(self, dim: int, budget: int) -> tuple[int, ...]:
        """The protocol's counts, the study's own, and evenly spaced ones for the curves."""
        counts = [
            *self.suite.checkpoints(dim, budget),
            *self.record_at,
            *(budget * k // _CURVE_POINTS for k in range(1, _CURVE_POINTS + 1)),
        ]
        return tuple(sorted({count for count in [budget // 500, *counts] if 1 <= count <= budget}))


def label_among(labels: list[str], given: str, kind: str = "label") -> str:
    """One of the labels, given as it is or in another letter case."""
    return given if given in labels else checks.look_up(kind, given, {label: label for label in labels})


def labels_among(labels: list[str], given: str) -> list[str]:
    """The labels that a text stands for: one label, or those of a sweep, given by its own text or its own label."""
    spellings = {label.lower() for label in labels}
    if given.strip().lower() not in spellings:
        with contextlib.suppress(ValueError):  # it is no specification
            if (texts := sweeps.texts_of(given)) and {text.lower() for text in texts} <= spellings:
                return [label_among(labels, text) for text in texts]
        if len(swept := [label for label in labels if label.lower().startswith(f"{given.strip().lower()}:")]) > 1:
            return swept
    return [label_among(labels, given)]


def _parsed(label: str, spec: str | Solver) -> Solver:
    with blaming(label):
        return specs.parse_algorithm(spec)


def _labelled(algorithms: Any) -> dict[str, str | Solver]:
    if isinstance(algorithms, str):
        algorithms = [algorithms]
    if not isinstance(algorithms, Mapping | list | tuple) or not algorithms:
        raise ValueError(f"algorithms={algorithms!r} names none; give a list such as ['JADE', 'U-JADE']")
    check_labels(list(algorithms))
    return dict(algorithms) if isinstance(algorithms, Mapping) else {label: label for label in algorithms}


def check_labels(labels: list[str]) -> None:
    for label in labels:
        if not (isinstance(label, str) and label.strip() and label.isprintable()):
            raise ValueError(
                f"{label!r} cannot label an algorithm; give names, or a mapping from one-line labels to algorithms"
            )
        if labels.count(label) > 1:
            raise ValueError(f"the algorithm {label!r} is given twice; give it once")


PAPERS = Path(__file__).parents[1] / "papers"


def paper_names() -> list[str]:
    """The names of the papers' studies."""
    return sorted(path.stem for path in PAPERS.glob("*.toml"))


def paper_file(name: str) -> Path:
    return checks.look_up("study", name, {known: PAPERS / f"{known}.toml" for known in paper_names()})
