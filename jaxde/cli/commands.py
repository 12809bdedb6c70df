"""What each command does."""

from __future__ import annotations

import argparse
import functools
import shlex
import shutil
import textwrap
from typing import Any

from jaxde import Log, Real, algorithm_names, benchmarks
from jaxde import study as studies
from jaxde._base import checks
from jaxde.benchmarks.protocol import as_ranges
from jaxde.study import Results, Study, paper_names, report_text, run_study, write_report
from jaxde.study.planning import specs
from jaxde.study.planning.plan import paper_file
from jaxde.study.reporting import index_events
from jaxde.study.reporting.formats import as_text
from jaxde.study.reporting.report import write_table
from jaxde.study.reporting.terminal import brief_text
from jaxde.study.tuning.folder import HELD_OUT

_METHOD = ("scheduler", "redo", "side_by_side", "cuda_graphs")


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    names: tuple[str, ...] = (
        "algorithms",
        "suite",
        "dim",
        "stop_early",
        "functions",
        "runs",
        "budget",
        "seed",
        "trace",
    )
    names += ("record_at", "shared_start", "target")
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def run(arguments: argparse.Namespace) -> None:
    if arguments.file is not None:
        study = Study.from_file(arguments.file, encoding=arguments.encoding, **_given(arguments))
    elif arguments.algorithms and arguments.suite:
        study = Study(**_given(arguments))
    else:
        raise ValueError("give a study file, or --algorithm and --suite")
    _execute(study, arguments)
    print(f"For all tables, plots and LaTeX: jaxde report {shlex.quote(str(arguments.out))}")


def reproduce(arguments: argparse.Namespace) -> None:
    if arguments.name.strip().lower() == index_events.NAME:
        _reproduce_index_events(arguments)
        return
    results = _execute(Study.from_paper(arguments.name, **_given(arguments)), arguments)
    # The papers plot mean errors.
    print(f"The report, with all tables and figures, is {write_report(results, arguments.out / 'report', mean=True)}")


def _reproduce_index_events(arguments: argparse.Namespace) -> None:
    given = _given(arguments)
    seed = checks.whole_number("seed", given.pop("seed", 0), 0, 2**32 - 1)
    if unused := [*given, *(name for name in _METHOD if getattr(arguments, name))]:
        raise ValueError(
            f"{index_events.NAME} counts indices and runs no search; leave --{unused[0].replace('_', '-')} out"
        )
    table = index_events.index_events(seed)
    write_table(table, arguments.out / "tables")
    print(as_text(table, _width()))
    print(f"The table is in {arguments.out / 'tables'}.")


def _execute(study: Study, arguments: argparse.Namespace) -> Results:
    options = {name: getattr(arguments, name) for name in _METHOD}
    results = run_study(study, arguments.out, progress=not arguments.quiet, **options)
    print(brief_text(results, _width()))
    print(f"The runs are in {arguments.out / 'results.csv'}.", flush=True)
    return results


def _width() -> int:
    return shutil.get_terminal_size((120, 24)).columns


def _renaming(results: Results, text: str) -> tuple[str, str]:
    """A label may hold "=" itself, so the longest one that fits is the old name."""
    known = [label.lower() for label in results.algorithms]
    cuts = [j for j, character in enumerate(text) if character == "="]
    if not cuts:
        raise ValueError(f"--rename {text!r} must be written as OLD=NEW")
    cut = max((j for j in cuts if text[:j].strip().lower() in known), default=cuts[-1])
    return results.label(text[:cut]), text[cut + 1 :].strip()


def _as_asked(results: Results, arguments: argparse.Namespace) -> Results:
    """After --only, --baseline, --proposed and --rename. The first three may use old labels or new ones."""
    names = dict(_renaming(results, text) for text in arguments.rename)

    def old(label: str) -> str:
        return next((old for old, new in names.items() if new == label), label)

    results = results.only(map(old, arguments.only)) if arguments.only else results
    if baseline := getattr(arguments, "baseline", None):
        results = results.against(old(baseline))
    if proposed := getattr(arguments, "proposed", None):
        results = results.proposing(old(proposed))
    return results.renamed({label: new for label, new in names.items() if label in results.algorithms})


def report(arguments: argparse.Namespace) -> None:
    results = Results.load(arguments.folder)
    for file in arguments.others:
        results = results.with_csv(file, encoding=arguments.encoding, decimal=arguments.decimal)
    results = _as_asked(results, arguments)
    for count, functions in arguments.at:
        results = results.at(count, functions)
    print((report_text if arguments.text else brief_text)(results, _width()), flush=True)
    if not arguments.text:
        print(f"Wrote {write_report(results, arguments.out or arguments.folder / 'report', mean=arguments.mean)}")


def export(arguments: argparse.Namespace) -> None:
    out = arguments.out or arguments.folder / f"export-{arguments.format}"
    files = studies.export(_as_asked(Results.load(arguments.folder), arguments), out, arguments.format)
    print(f"Wrote {len(files):,} files to {out}")


def _range(text: str, start: dict[str, str]) -> tuple[str, Any]:
    """Whole ends stand for whole numbers, unless the option starts as a fraction or its range begins at 0."""
    name, _, rest = (part.strip() for part in text.partition("="))
    is_log = rest.lower().endswith(":log")
    ends = [specs.parse_value(part.strip()) for part in rest.split(":")[: -1 if is_log else None]]
    if not name or len(ends) != 2 or not all(type(end) in (int, float) for end in ends):
        raise ValueError(f"--range {text!r} must be written as NAME=LOW:HIGH, as in F=0.1:1 or p=0.01:0.5:log")
    is_real = ends[0] == 0 or float in map(type, [*ends, specs.parse_value(start.get(name, ""))])
    if not is_real:
        return name, tuple(ends)
    return name, Log(*ends) if is_log else Real(*ends)


def tune(arguments: argparse.Namespace) -> None:
    start = specs.name_and_options(arguments.algorithm)[1]
    ranges = dict(_range(text, start) for text in arguments.ranges)
    if len(ranges) < len(arguments.ranges):
        raise ValueError("an option has two ranges; give it one")
    names = ("functions", "held_out", "dim", "budget", "settings", "runs", "test_runs", "seed")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    tuning = studies.tune(
        arguments.algorithm, ranges, arguments.suite, arguments.out, progress=not arguments.quiet, **options
    )
    print(brief_text(tuning.results, _width()))
    print("\n".join(textwrap.fill(line, _width(), break_on_hyphens=False) for line in str(tuning).splitlines()))
    print(f"\nFor all tables and plots of the test: jaxde report {shlex.quote(str(arguments.out / HELD_OUT))}")


def complexity(arguments: argparse.Namespace) -> None:
    from jaxde.study.running import complexity as timing

    table = timing.complexity(Study(**_given(arguments), runs=1, budget=timing.EVALUATIONS, stop_early=False))
    print(as_text(table, _width()))
    if arguments.out:
        write_table(table, arguments.out)


def remove(arguments: argparse.Namespace) -> None:
    left = studies.remove_algorithms(arguments.folder, arguments.labels).algorithms
    print(f"Removed {', '.join(arguments.labels)}. {arguments.folder} now holds {', '.join(left) or 'no algorithm'}.")


def check(arguments: argparse.Namespace) -> int:
    from jaxde.study.running.check import check as passes

    return 0 if passes(functools.partial(print, flush=True)) else 1


def benchmark(arguments: argparse.Namespace) -> int:
    from jaxde.study.running.benchmark import benchmark as agrees

    return 0 if agrees(functools.partial(print, flush=True)) else 1


def listing(arguments: argparse.Namespace) -> None:
    name = arguments.name and arguments.name.lower()
    if name in benchmarks.suite_names() and name not in paper_names():
        print("\n".join(f"{number:3}  {title}" for number, title in benchmarks.suite(name).functions.items()))
        return
    if name == index_events.NAME:
        print(f"{index_events.TITLE}. It runs no search, and so has no study file.")
        return
    if name:
        print(paper_file(name).read_text("utf-8"), end="")
        return
    print("Algorithms (the prefix U- lets a mutation draw the same member more than once)")
    print(
        textwrap.fill(
            ", ".join(algorithm_names()), 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
        )
    )
    print("\nSuites")
    for suite in map(benchmarks.suite, benchmarks.suite_names()):
        functions, dims = as_ranges(list(suite.functions)), "by function" if suite.own_dims else as_ranges(suite.dims)
        print(f"  {suite.name:21}functions {functions:8}{suite.runs} runs   dim {dims}")
    print("\nStudies for `jaxde reproduce`")
    titles = {name: Study.from_paper(name).title for name in paper_names()} | {index_events.NAME: index_events.TITLE}
    for name in sorted(titles):
        print(f"  {name:27}{titles[name]}")
