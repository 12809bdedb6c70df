"""The command line."""

from __future__ import annotations

import argparse
import functools
import importlib.metadata
import os
import shutil
import sys
import textwrap
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxde import algorithm_names, benchmarks
from jaxde.benchmarks.protocol import as_ranges
from jaxde.study import Results, Study, paper_names, report_text, run_study, write_report
from jaxde.study.plan import paper_file


def _count(text: str) -> int | float:
    """A number as people type it: 300000, 300_000 or 3e5. `Study` checks the rest."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxde", description="Studies of differential evolution on benchmark suites.")
    parser.add_argument("--version", action="version", version=importlib.metadata.version("jaxde"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run a study, or go on with one")
    run.set_defaults(command=_run)
    run.add_argument("file", nargs="?", type=Path, help="a study in TOML; flags override it")
    run.add_argument(
        "--algorithm",
        dest="algorithms",
        action="append",
        metavar="SPEC",
        help="'JADE', 'U-JADE:pop_size=50' or 'mymodule:my_variant'; repeat it for more",
    )
    run.add_argument("--suite", "--problem", help="a suite's name, or 'mymodule:my_problem'")
    run.add_argument("--dim", type=_count, action="append", help="the dimension; repeat it for more")
    run.add_argument(
        "--no-stop-early",
        dest="stop_early",
        action="store_const",
        const=False,
        help="go on past the protocol's target error",
    )

    reproduce = commands.add_parser("reproduce", help="run one of the papers' studies")
    reproduce.set_defaults(command=_reproduce)
    reproduce.add_argument("name", help="see `jaxde list`")

    for command in (run, reproduce):
        command.add_argument("--out", type=Path, required=True, metavar="DIR", help="the study's folder")
        command.add_argument("--functions", help="such as 1-5,9 (default: all)")
        command.add_argument("--runs", type=_count, metavar="N", help="runs per cell (default: the protocol's)")
        command.add_argument("--budget", type=_count, metavar="N", help="evaluations per run (default: the protocol's)")
        command.add_argument("--seed", type=_count, metavar="N", help="default: 0")
        command.add_argument(
            "--redo",
            action="append",
            default=[],
            metavar="LABEL",
            help="compute this algorithm again; repeat it for more",
        )
        command.add_argument("--scheduler", metavar="ADDRESS", help="spread the cells over this Dask cluster")
        command.add_argument("--cache", type=Path, metavar="DIR", help="keep compiled programs here between commands")
        command.add_argument("--quiet", action="store_true", help="no progress bar")

    report = commands.add_parser("report", help="write a study's page, tables and figures")
    report.set_defaults(command=_report)
    report.add_argument("folder", type=Path, metavar="DIR")
    report.add_argument(
        "--with",
        dest="others",
        type=Path,
        action="append",
        default=[],
        metavar="CSV",
        help="results from another program; repeat it for more",
    )
    report.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="their decimal mark, if it is ambiguous")
    report.add_argument("--out", type=Path, metavar="DIR", help="default: DIR/report")
    report.add_argument("--mean", action="store_true", help="plot mean errors, not medians")
    report.add_argument("--text", action="store_true", help="only print the tables")
    for command in (run, report):
        command.add_argument("--encoding", help="of an input file that is not Unicode, such as cp1252")

    check = commands.add_parser("check", help="test this installation and device against reference values")
    check.set_defaults(command=_check)

    listing = commands.add_parser("list", help="show the algorithms, suites and papers' studies")
    listing.set_defaults(command=_list)
    listing.add_argument(
        "name", nargs="?", help="a suite, to list its functions; or a paper's study, to print its file"
    )
    return parser


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("algorithms", "suite", "dim", "stop_early", "functions", "runs", "budget", "seed")
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _run(arguments: argparse.Namespace) -> None:
    if arguments.file is not None:
        study = Study.from_file(arguments.file, encoding=arguments.encoding, **_given(arguments))
    elif arguments.algorithms and arguments.suite:
        study = Study(**_given(arguments))
    else:
        raise ValueError("give a study file, or --algorithm and --suite")
    _execute(study, arguments)


def _reproduce(arguments: argparse.Namespace) -> None:
    _execute(Study.from_paper(arguments.name, **_given(arguments)), arguments)


def _execute(study: Study, arguments: argparse.Namespace) -> None:
    if arguments.cache is not None:
        jax.config.update("jax_compilation_cache_dir", str(arguments.cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _show(
        run_study(
            study, arguments.out, scheduler=arguments.scheduler, progress=not arguments.quiet, redo=arguments.redo
        )
    )
    print(f"The runs are in {arguments.out / 'results.csv'}. For plots and LaTeX: jaxde report {arguments.out}")


def _show(results: Results) -> None:
    print(report_text(results, shutil.get_terminal_size((120, 24)).columns))


def _report(arguments: argparse.Namespace) -> None:
    results = Results.load(arguments.folder)
    for file in arguments.others:
        results = results.with_csv(file, encoding=arguments.encoding, decimal=arguments.decimal)
    _show(results)
    if not arguments.text:
        print(f"Wrote {write_report(results, arguments.out or arguments.folder / 'report', mean=arguments.mean)}")


def _check(arguments: argparse.Namespace) -> int:
    from jaxde.study.check import check

    return 0 if check(functools.partial(print, flush=True)) else 1


def _list(arguments: argparse.Namespace) -> None:
    name = arguments.name and arguments.name.lower()
    if name in benchmarks.suite_names() and name not in paper_names():
        print("\n".join(f"{number:3}  {title}" for number, title in benchmarks.suite(name).functions.items()))
        return
    if name:
        print(paper_file(name).read_text("utf-8"), end="")
        return
    print("Algorithms (the prefix U- lifts the restraint on donors)")
    print(
        textwrap.fill(
            ", ".join(algorithm_names()), 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
        )
    )
    print("\nSuites")
    for suite in map(benchmarks.suite, benchmarks.suite_names()):
        functions, dims = as_ranges(list(suite.functions)), "by function" if suite.own_dims else as_ranges(suite.dims)
        print(f"  {suite.name:13}functions {functions:8}{suite.runs} runs   dim {dims}")
    print("\nStudies for `jaxde reproduce`")
    for name in paper_names():
        print(f"  {name:22}{Study.from_paper(name).title}")


def _is_from_users_code(error: Exception) -> bool:
    """Whether the fault lies in a module in the current folder, whose author will want the traceback."""
    files = (Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__))
    return any(file.parent == Path.cwd() for file in files)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 for a failed check, 2 for bad input, or 130 after Ctrl-C."""
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a legacy console may lack "±"
    warnings.formatwarning = lambda message, *_, **__: f"jaxde: warning: {message}\n"
    try:
        status = arguments.command(arguments) or 0
        sys.stdout.flush()
    except KeyboardInterrupt:
        print(
            "\njaxde: interrupted. Finished cells are kept, and the same command goes on from there.", file=sys.stderr
        )
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError) as error:
        if _is_from_users_code(error):
            raise
        print(f"jaxde: error: {error}", file=sys.stderr)
        return 2
    return status
