"""Timing, and writing a table between its markers in docs/performance.md."""

from __future__ import annotations

import importlib.metadata
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxde._base.machine import core_count

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"


class Timing(NamedTuple):
    """Wall time per evaluation in each try, with the whole machine in use, and the time to trace and compile."""

    nanoseconds: list[float]
    compile_seconds: float = 0.0

    @property
    def median(self) -> float:
        return statistics.median(self.nanoseconds)


# A timing starts with no stored program, unless it names a store of its own.
os.environ["JAXDE_CACHE"] = "off"


def spread(values: Sequence[float], form: str = "{:,.0f}", unit: str = " ns") -> str:
    """The median, and in brackets the least and the greatest."""
    low, middle, high = (form.format(pick(values)) for pick in (min, statistics.median, max))
    return middle + unit + (f" ({low}–{high})" if low != high else "")


def seconds(work: Callable[[], Any], repeats: int = 1) -> list[float]:
    """The wall time of each try."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - start

    return [once() for _ in range(repeats)]


def compiled_timing(function: Callable, argument: Any, evaluations: int, repeats: int = 3) -> Timing:
    start = time.perf_counter()
    program = jax.jit(function).lower(argument).compile()
    compile_seconds = time.perf_counter() - start
    return Timing([each / evaluations * 1e9 for each in seconds(lambda: program(argument), repeats)], compile_seconds)


def one_core_timing(work: Callable[[], int], repeats: int = 3) -> Timing:
    """For a peer that uses one core and returns its evaluations. It is credited with perfect use of all cores."""

    def once() -> float:
        start = time.perf_counter()
        evaluations = work()
        return (time.perf_counter() - start) / evaluations

    return Timing([once() / core_count() * 1e9 for _ in range(repeats)])


def machine(packages: Iterable[str] = ()) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages))
    return (
        f"{model[1] if model else platform.machine()}, {core_count()} cores; "
        f"JAX device: {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {versions}."
    )


def is_oldest_jax() -> bool:
    return jax.__version__.startswith("0.10.")


def publish(
    section: str, header: Sequence[str], rows: Iterable[Sequence[str]], note: str, per_version: bool = False
) -> None:
    """With `per_version`, the page may have such a table for the oldest JAX and another for the newest."""
    section += (" oldest" if is_oldest_jax() else " newest") * per_version
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    text = "\n".join([*lines, "", note])
    print(text)
    before, start, rest = PAGE.read_text("utf-8").partition(f"<!-- {section} -->")
    if not start:
        return
    _, end, after = rest.partition(f"<!-- /{section} -->")
    PAGE.write_text(f"{before}{start}\n{text}\n{end}{after}", "utf-8")
