"""What a report says, as tables of plain text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxde.benchmarks.protocol import as_ranges
from jaxde.study.planning.plan import Place
from jaxde.study.reporting import contest, statistics
from jaxde.study.reporting.published import paper_pairs, published_cells, published_marks, published_pairs
from jaxde.study.storing.manifest import problem_key
from jaxde.study.storing.results import Results, twins_among

MISSING = "n/a"
TALLY = "+/-/="
_WIDE = "yes, by a wide deviation"


class Table(NamedTuple):
    """The first `labels` columns name a row; the others hold figures. `bold` has rows and columns of those."""

    name: str
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    bold: frozenset[tuple[int, int]] = frozenset()

    @property
    def caption(self) -> str:
        """The note, for a format that can show bold type."""
        return self.note + " The best mean of a row is bold." * bool(self.bold)


def _spread(errors: np.ndarray) -> str:
    return "{:.2e} ± {:.2e}".format(*statistics.mean_and_deviation(errors))


def _p(value: float) -> str:
    return MISSING if math.isnan(value) else f"{value:.2g}"


def tally(marks: list[str]) -> str:
    return "/".join(str(marks.count(mark)) for mark in "+-=")


def verdicts(results: Results, dim: int, pair: tuple[str, str]) -> dict[int, statistics.RankSum]:
    """The rank-sum test on each function that both algorithms have finished."""
    return {
        function: statistics.rank_sum(*(results.errors[Place(label, function, dim)] for label in pair))
        for function in results.finished_by_all(dim, pair)
    }


def mean_table(results: Results, dim: int, labels: Sequence[str]) -> np.ndarray:
    """Mean errors, with a row for each function that all of these algorithms have finished."""
    functions = results.finished_by_all(dim, labels)
    means = [results.errors[Place(label, function, dim)].mean() for function in functions for label in labels]
    return np.reshape(means, (len(functions), len(labels)))


def average_ranks(results: Results, dim: int) -> tuple[list[str], statistics.Friedman | None]:
    labels = results.started(dim)
    means = mean_table(results, dim, labels)
    return labels, statistics.friedman(means) if len(labels) > 1 and len(means) else None


def which_error(results: Results) -> str:
    """The error that the results hold, in words."""
    everywhere = {place.function for place in results.planned}
    parts = []
    for count in sorted(set(results.counts.values())):
        functions = sorted(function for function in everywhere if results.counts.get(function) == count)
        names = ", ".join(f"F{span}" for span in as_ranges(functions).split(","))
        parts.append(
            f"the {results.measure} after {count:,} evaluations" + f" on {names}" * (set(functions) != everywhere)
        )
    if everywhere - results.counts.keys():
        parts.append(f"the final {results.measure}" + " on the other functions" * bool(parts))
    return ", and ".join(parts)


def in_plural(results: Results) -> str:
    return results.measure.replace("error", "errors").replace("value", "values")


def legend_of(results: Results, dim: int) -> str:
    """The names of the user's problems, and which of them have values in place of errors."""

    def named(number: int) -> str:
        entry = results.manifest["problems"].get(problem_key(number, dim), {})
        is_odd = entry.get("least") is None and results.measure != "value"
        return f"F{number} is {results.manifest['functions'].get(str(number))}" + " (values)" * is_odd

    return ", ".join(map(named, results.functions(dim))) + "."


def _marked_columns(pairs: list[tuple[str, str]]) -> tuple[dict[str, tuple[str, str]], str]:
    """The pair whose marks each column shows, and a sentence that says so."""
    algorithms, baselines = ([pair[side] for pair in pairs] for side in range(2))
    side = int(len(set(algorithms)) < len(pairs) == len(set(baselines)))
    columns = {pair[side]: pair for pair in pairs if (baselines if side else algorithms).count(pair[side]) == 1}
    if not columns:
        return {}, ""
    shown = list(columns.values())
    verbs = "is better than, worse than or not different from"
    if len({pair[1 - side] for pair in shown}) == 1:
        claim = (
            f"{shown[0][0]} {verbs} the column's algorithm" if side else f"the column's algorithm {verbs} {shown[0][1]}"
        )
    elif all(twins_among(list(pair)) == [pair] for pair in shown):
        claim = f"a U- form {verbs} the algorithm of the same name without U-"
    else:
        claim = f"the first {verbs} the second in {'; '.join(map(' vs '.join, shown))}"
    return columns, f" +, - and = mean that {claim} (rank-sum test, 5%)."


def _errors(results: Results, dim: int, tests: dict) -> Table:
    labels = results.started(dim)
    (pairs, marks_note) = _marked_columns(list(tests))
    rows = []
    bold = set()
    for row, function in enumerate(results.functions(dim)):
        cells = {x: results.errors[place] for x in labels if (place := Place(x, function, dim)) in results.errors}
        marks = {x: f" {tests[pair][function].mark}" for x, pair in pairs.items() if function in tests[pair]}
        rows.append(
            [f"F{function}", *(_spread(cells[x]) + marks.get(x, "") if x in cells else MISSING for x in labels)]
        )
        printed = {label: float(f"{errors.mean():.2e}") for label, errors in cells.items()}
        least = min(filter(math.isfinite, printed.values()), default=None)
        bold |= {
            (row, j) for j, label in enumerate(labels, 1) if label in printed and printed[label] == least and labels[1:]
        }
    if pairs:
        rows.append([TALLY, *(tally([t.mark for t in tests[pairs[x]].values()]) if x in pairs else "" for x in labels)])
    note = f"Mean ± standard deviation of {which_error(results)}.{marks_note}"
    if len(results.manifest["problems"]) > 1:
        note += f" {legend_of(results, dim)}"
    return Table("errors", in_plural(results).capitalize(), note, ["function", *labels], rows, bold=frozenset(bold))


def _feasibility(results: Results, dim: int) -> Table:
    """For CEC2006, and wherever a run is infeasible."""
    labels = results.started(dim)
    target = results.manifest["settings"]["target"]
    success = results.suite.success
    is_wanted = success is not None or any(
        place.dim == dim and violations.any() for place, violations in results.violations.items()
    )
    level = target if success is None else success

    def shares(cells: list[np.ndarray]) -> str:
        if not cells:
            return MISSING
        errors = np.concatenate(cells)
        return f"{np.mean(errors < np.inf):.0%}" + ("" if level is None else f" / {np.mean(errors <= level):.0%}")

    def row(name: str, functions: list[int]) -> list[str]:
        places = ([Place(label, function, dim) for function in functions] for label in labels)
        return [name, *(shares([results.errors[place] for place in own if place in results.errors]) for own in places)]

    functions = results.functions(dim)
    rows = [*(row(f"F{function}", [function]) for function in functions), row("all", functions)] if is_wanted else []
    note = "The share of runs that ended feasible" + (
        "." if level is None else f", and feasible within {level:g} of the best known value."
    )
    return Table("feasibility", "Feasible and successful runs", note, ["function", *labels], rows)


def at_dim(made: Any, dim: int) -> Any:
    """A table or a plot, with the dimension in its name and title."""
    return made._replace(name=f"{made.name}-{dim}d", title=f"{made.title}, {dim}D") if dim else made


def _baselines(tests: dict) -> str:
    baselines = {baseline for _, baseline in tests}
    return baselines.pop() if len(baselines) == 1 else "the baseline named with it"


def _effects(results: Results, dim: int, tests: dict) -> Table:
    rows = [
        [f"F{f}", *(f"{own[f].effect:.2f} {own[f].mark}" if f in own else MISSING for own in tests.values())]
        for f in results.functions(dim)
    ]
    note = (
        f"The chance that a run beats a run of {_baselines(tests)} (Vargha and Delaney's A), "
        "and the mark of the rank-sum test."
    )
    return Table("effects", "Effect sizes", note, ["function", *map(" vs ".join, tests)], rows)


def _pairs(results: Results, dim: int, tests: dict) -> Table:
    across = [statistics.signed_rank(*mean_table(results, dim, pair).T) for pair in tests]
    corrected = statistics.holm([test.p for test in across])
    header = ["algorithm", "baseline", TALLY, "R+", "R-", "p", "Holm p"]
    rows = [
        [
            *pair,
            tally([t.mark for t in tests[pair].values()]),
            f"{test.r_plus:g}",
            f"{test.r_minus:g}",
            _p(test.p),
            _p(p),
        ]
        for pair, test, p in zip(tests, across, corrected, strict=True)
    ]
    as_in_paper = paper_pairs(results)
    marks = [published_marks(results, dim, pair[0]) if pair in as_in_paper else [] for pair in tests]
    if any(marks):
        header.append("published +/-/=")
        rows = [[*row, tally(own) if own else ""] for row, own in zip(rows, marks, strict=True)]
    if printed := published_pairs(results):
        header.append("published R+ / R- / p")
        rows = [[*row, printed.get(pair, "")] for row, pair in zip(rows, tests, strict=True)]
    note = (
        f"+/-/= counts the functions on which the algorithm is better than, worse than or not different from "
        f"{_baselines(tests)} (rank-sum test, 5%). R+, R- and p are from Wilcoxon's signed-rank test on the functions' "
        "means, in which R+ favours the algorithm. Holm p is that test's p with Holm's correction for testing all "
        f"these pairs. All use {which_error(results)}."
    )
    return Table("pairs", "Comparison", note, header, rows, labels=2)


def _verdicts(results: Results, dim: int, tests: dict) -> Table:
    """The paper's marks beside ours, in words."""

    def in_words(marks: list[str]) -> str:
        words = {"+": "better", "-": "worse", "=": "no different"}
        return ", ".join(f"{word} on {marks.count(mark)}" for mark, word in words.items() if mark in marks)

    def leaning(marks: list[str]) -> int:
        return int(np.sign(marks.count("+") - marks.count("-")))

    def agreement(ours: list[str], theirs: list[str]) -> str:
        if leaning(ours) == leaning(theirs):
            return "yes"
        is_opposed = leaning(ours) * leaning(theirs) < 0
        return "in part" if set(ours) & set(theirs) - {"="} and not is_opposed else "NO"

    rows = []
    figures = published_cells(results)
    for pair in filter(tests.__contains__, paper_pairs(results)):
        if theirs := published_marks(results, dim, pair[0]):
            ours = [test.mark for function, test in tests[pair].items() if (pair[0], function, dim) in figures]
            rows.append([*pair, in_words(theirs), in_words(ours), agreement(ours, theirs)])
    note = (
        f"{sum(row[-1] == 'yes' for row in rows)} of {len(rows)} comparisons lean the same way as the paper's. Each "
        "counts the functions on which the algorithm is better or worse than its baseline (rank-sum test, 5%)."
    )
    if any(row[-1] == "in part" for row in rows):
        note += ' "In part" means that the two share a verdict, and that only one of them leans either way.'
    header = ["algorithm", "baseline", "the paper says", "measured here", "agrees"]
    return Table("verdicts", "The paper's verdicts", note, header, rows, labels=2)


def _ranks(labels: list[str], test: statistics.Friedman, measure: str) -> Table:
    rows = [
        [labels[j], f"{test.ranks[j]:.2f}", _p(test.p_against_best[j])] for j in np.argsort(test.ranks, kind="stable")
    ]
    note = (
        f"By mean {measure}, on the functions that all have finished; 1 is best. "
        + f"Friedman's test that all are alike gives p = {_p(test.p)}. " * (not math.isnan(test.p))
        + "Holm p is from Friedman's post-hoc z-test of each average rank against the best, with Holm's correction. "
        "That test sees only ranks, so its p differs from the signed-rank test's for the same pair."
    )
    return Table("ranks", "Average ranks", note, ["algorithm", "rank", "Holm p against the best"], rows)


def _u_scores(results: Results, dim: int) -> Table:
    labels, functions, points = contest.u_scores(results, dim)
    totals = np.sum(points, axis=0)
    order = np.argsort(-totals, kind="stable") if functions and labels[1:] else ()
    rows = [[labels[j], *(f"{score:,.1f}" for score in (totals[j], *points[:, j]))] for j in order]
    note = (
        f"The score of the CEC contest of 2026 on {len(functions)} functions; more is better. Each pair of runs gives "
        "a point for accuracy to the lower final error, and one for speed to the run that first reached the higher "
        "one. A score depends on which algorithms take part."
    )
    sizes = {len(results.errors[Place(label, function, dim)]) for label in labels for function in functions}
    note += " The numbers of runs differ, which favours those with more." * (len(sizes) > 1)
    if lacking := [label for label in results.started(dim) if label not in labels]:
        note += f" Left out, with no record after every 10·D evaluations: {', '.join(lacking)}."
    return Table("u_scores", "U-scores", note, ["algorithm", "U-score", "accuracy", "speed"], rows)


def _published(results: Results, dim: int) -> Table:
    rows = []
    agreeing = []
    for place, figure in sorted(published_cells(results).items(), key=lambda cell: results.planned.index(cell[0])):
        if place.dim == dim:
            agreeing.append(figure.agrees_with(results.errors[place]))
            printed = f"{figure.mean} ± {figure.std}" if figure.std else figure.mean
            verdict = "NO" if not agreeing[-1] else "yes" if figure.is_near(results.errors[place]) else _WIDE
            verdict += " (misprint)" if figure.misprint else ""
            rows.append([place.algorithm, f"F{place.function}", _spread(results.errors[place]), printed, verdict])
    note = f"{sum(agreeing)} of {len(rows)} cells agree: "
    note += "the means are within three standard errors and the rounding, or both at most 1e-8."
    if any(row[-1].startswith(_WIDE) for row in rows):
        note += " Means that differ over tenfold can agree when the published deviation, or ours, is that wide."
    return Table(
        "published", "Beside the paper", note, ["algorithm", "function", "jaxde", "published", "agrees"], rows, labels=2
    )


def _tests(results: Results, dim: int) -> dict[tuple[str, str], dict[int, statistics.RankSum]]:
    return {pair: own for pair in results.pairs if (own := verdicts(results, dim, pair))}


def _at_stated_counts(results: Results, dim: int) -> list[Table]:
    """The comparison and the errors once more, at the study's `compare_at`, for the algorithms that have a record."""
    stated = {int(number): count for number, count in results.manifest["compare_at"].items()}
    stated = {number: count for number, count in stated.items() if number in results.functions(dim)}
    lacking = {
        place.algorithm
        for place in results.errors
        if place.function in stated and stated[place.function] not in results.curves.get(place, [()])[0]
    }
    labels = [label for label in results.algorithms if label not in lacking]
    if results.counts or not stated or not labels:
        return []
    pairs = [pair for pair in results.pairs if lacking.isdisjoint(pair)]
    results = results.only(labels)
    for number, count in stated.items():
        results = results.at(count, number)
    tests = {pair: own for pair, own in _tests(results, dim).items() if pair in pairs}
    left_out = f" Left out, with no record at those counts: {', '.join(sorted(lacking))}." * bool(lacking)
    return [
        table._replace(
            name=f"{table.name}_at_counts", title=f"{table.title} at stated counts", note=table.note + left_out
        )
        for table in (_pairs(results, dim, tests), _errors(results, dim, tests))
    ]


def tables(results: Results) -> list[Table]:
    """Every table that the finished cells allow."""
    found = []
    for dim in filter(results.started, results.dims):
        tests = _tests(results, dim)
        labels, ranking = average_ranks(results, dim)
        made = [_verdicts(results, dim, tests), _pairs(results, dim, tests)]
        made += _at_stated_counts(results, dim)
        made += [_u_scores(results, dim)]
        made += [_ranks(labels, ranking, results.measure)] if ranking else []
        made += [_errors(results, dim, tests), _feasibility(results, dim), _published(results, dim)]
        made += [_effects(results, dim, tests)] if tests else []
        found += [at_dim(table, dim) for table in made if table.rows]
    return found


def summary_rows(results: Results) -> list[list[Any]]:
    """A row per finished cell, for summary.csv."""
    figures = published_cells(results)
    rows: list[list[Any]] = [["algorithm", "function", "dim", "runs", "mean", "std", "best", "median", "worst"]]
    rows[0] += ["published_mean", "published_std", "published_runs", "agrees", "misprint"] if figures else []
    labels = results.algorithms
    for place in sorted(results.errors, key=lambda place: (place.dim, labels.index(place.algorithm), place.function)):
        errors = results.errors[place]
        figure = figures.get(place)
        numbers = *statistics.mean_and_deviation(errors), errors.min(), np.median(errors), errors.max()
        rows.append([*place, len(errors), *(float(f"{number:.6g}") for number in numbers)])
        if figure:
            verdict = "yes" if figure.agrees_with(errors) else "no"
            rows[-1] += [float(figure.mean), figure.std and float(figure.std), figure.runs, verdict, figure.misprint]
        rows[-1] += [""] * (len(rows[0]) - len(rows[-1]))
    return rows
