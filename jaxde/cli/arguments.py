"""The commands' arguments."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import jaxde
from jaxde.cli import commands
from jaxde.study.reporting.exporting import FORMATS


def _count(text: str) -> int | float:
    """A number as people type it: 300000, 300_000 or 3e5. `Study` checks the rest."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _count_and_functions(text: str) -> tuple[int | float, str | None]:
    count, _, functions = text.partition(":")
    return _count(count), functions or None


def _repeatable(command: argparse.ArgumentParser, flag: str, metavar: str, help: str, **options: object) -> None:
    command.add_argument(flag, action="append", metavar=metavar, help=f"{help}; repeat it for more", **options)  # type: ignore[arg-type]


def parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(prog="jaxde", description="Studies of differential evolution on benchmark suites.")
    whole.add_argument("--version", action="version", version=jaxde.__version__)
    choices = whole.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Callable, help: str) -> argparse.ArgumentParser:
        own = choices.add_parser(name, help=help, description=help.capitalize() + ".")
        own.set_defaults(command=function)
        return own

    run = command("run", commands.run, "run a study, or go on with one")
    run.add_argument("file", nargs="?", type=Path, help="a study in TOML; flags override it")
    _repeatable(
        run,
        "--algorithm",
        "SPEC",
        "'JADE', 'U-JADE:pop_size=50', 'JADE:p=[0.05,0.2]' or 'mymodule:my_variant'",
        dest="algorithms",
    )
    run.add_argument("--suite", "--problem", help="a suite's name, or 'mymodule:my_problem' for one or several")
    run.add_argument("--target", type=float, metavar="ERROR", help="for your own problems, stop a run at this error")
    _repeatable(run, "--dim", "DIM", "the dimension", type=_count)
    run.add_argument(
        "--no-stop-early",
        dest="stop_early",
        action="store_const",
        const=False,
        help="go on past the protocol's target error",
    )
    _add_running(run)

    reproduce = command("reproduce", commands.reproduce, "run one of the papers' studies, and write its report")
    reproduce.add_argument("name", help="see `jaxde list`")
    _add_running(reproduce)

    report = command("report", commands.report, "write a study's page, tables and figures")
    _add_selection(report)
    design = report.add_mutually_exclusive_group()
    design.add_argument("--baseline", metavar="LABEL", help="test every other algorithm against this one")
    design.add_argument("--proposed", metavar="LABEL", help="test this algorithm against each of the others")
    _repeatable(
        report,
        "--with",
        "PATH",
        "another program's runs: a CSV file, or a folder",
        dest="others",
        type=Path,
        default=[],
    )
    _repeatable(
        report,
        "--at",
        "COUNT[:FUNCTIONS]",
        "use the errors after this many evaluations, as in 6600:6,10-13",
        default=[],
        type=_count_and_functions,
    )
    report.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="their decimal mark, if it is ambiguous")
    report.add_argument("--out", type=Path, metavar="DIR", help="default: DIR/report")
    report.add_argument("--mean", action="store_true", help="plot mean errors, not medians")
    report.add_argument("--text", action="store_true", help="only print the tables, all of them")
    for reading in (run, report):
        reading.add_argument("--encoding", help="of an input file that is not Unicode, such as cp1252")

    export = command("export", commands.export, "write a study's runs for a CEC contest or for IOHanalyzer")
    _add_selection(export)
    export.add_argument("--format", required=True, type=str.lower, choices=list(FORMATS))
    export.add_argument("--out", type=Path, metavar="DIR", help="default: DIR/export-FORMAT")

    tune = command("tune", commands.tune, "tune the numbers of a variant, and test the winner on held-out functions")
    tune.add_argument("algorithm", metavar="SPEC", help="the variant with its starting values, such as 'JADE:p=0.05'")
    _repeatable(
        tune, "--range", "NAME=LOW:HIGH", "an option to tune, with ':log' for a log scale", dest="ranges", required=True
    )
    tune.add_argument("--suite", "--problem", required=True, help="a suite's name, or 'mymodule:my_problems'")
    tune.add_argument("--out", type=Path, required=True, metavar="DIR", help="a folder for all runs")
    tune.add_argument("--functions", help="those to train on (default: every second one)")
    tune.add_argument("--held-out", metavar="FUNCTIONS", help="those to test on (default: all others)")
    tune.add_argument("--dim", type=_count, help="the dimension")
    tune.add_argument("--budget", type=_count, metavar="N", help="evaluations per run (default: the protocol's)")
    tune.add_argument("--settings", type=_count, metavar="N", help="how many to try (default: 192)")
    tune.add_argument("--runs", type=_count, metavar="N", help="per setting and training function (default: 3)")
    tune.add_argument("--test-runs", type=_count, metavar="N", help="per held-out function (default: 25)")
    tune.add_argument("--seed", type=_count, metavar="N", help="default: 0")
    _add_process(tune)

    complexity = command("complexity", commands.complexity, "time algorithms for a contest's table of complexity")
    _repeatable(complexity, "--algorithm", "SPEC", "as for run", dest="algorithms", required=True)
    complexity.add_argument("--suite", default="cec2026", help="default: cec2026")
    _repeatable(complexity, "--dim", "DIM", "the dimension", type=_count)
    complexity.add_argument("--functions", help="such as 1-5,9 (default: all)")
    complexity.add_argument("--out", type=Path, metavar="DIR", help="write the table here too, in every format")

    remove = command("remove", commands.remove, "delete algorithms and their runs from a study's folder")
    remove.add_argument("folder", type=Path, metavar="DIR")
    remove.add_argument("labels", nargs="+", metavar="LABEL")

    command("check", commands.check, "test this installation and device against reference values")
    command("benchmark", commands.benchmark, "time batches of runs on this machine's devices, and compare them")
    listing = command("list", commands.listing, "show the algorithms, suites and papers' studies")
    listing.add_argument(
        "name", nargs="?", help="a suite, to list its functions; or a paper's study, to print its file"
    )
    return whole


def _add_running(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, required=True, metavar="DIR", help="the study's folder")
    command.add_argument("--functions", help="such as 1-5,9 (default: all)")
    command.add_argument("--runs", type=_count, metavar="N", help="runs per cell (default: the protocol's)")
    command.add_argument("--budget", type=_count, metavar="N", help="evaluations per run (default: the protocol's)")
    command.add_argument("--seed", type=_count, metavar="N", help="default: 0")
    command.add_argument("--trace", action="store_const", const=True, help="record F, CR, the success rate and more")
    _repeatable(command, "--record-at", "N", "also record the errors after this many evaluations", type=_count)
    command.add_argument(
        "--shared-start", action=argparse.BooleanOptionalAction, help="give all algorithms the same first populations"
    )
    _repeatable(command, "--redo", "LABEL", "compute this algorithm again", default=[])
    command.add_argument("--scheduler", metavar="ADDRESS", help="spread the cells over this Dask cluster")
    command.add_argument(
        "--side-by-side",
        action=argparse.BooleanOptionalAction,
        help="run many cells as one program (default: on accelerators)",
    )
    command.add_argument(
        "--cuda-graphs", action="store_true", help="make each batch of runs one CUDA graph (never yet run)"
    )
    _add_process(command)


def _add_process(command: argparse.ArgumentParser) -> None:
    cache = command.add_mutually_exclusive_group()
    cache.add_argument(
        "--cache", type=Path, metavar="DIR", help="keep compiled programs here (default: in your cache folder)"
    )
    cache.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
    command.add_argument("--quiet", action="store_true", help="no progress bar")
    command.add_argument("--traceback", action="store_true", help="show an error's whole traceback")


def _add_selection(command: argparse.ArgumentParser) -> None:
    command.add_argument("folder", type=Path, metavar="DIR")
    _repeatable(command, "--only", "LABEL", "show only these algorithms, in this order", default=[])
    _repeatable(command, "--rename", "OLD=NEW", "show an algorithm under another name", default=[])
