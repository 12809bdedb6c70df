"""`jaxde benchmark`: how fast batches of runs are on this machine's devices, and whether the devices agree."""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Device

from jaxde import benchmarks
from jaxde._base.machine import core_count
from jaxde.algorithms.names import algorithm
from jaxde.optimizer import Optimizer, batch
from jaxde.study.reporting.statistics import rank_sum
from jaxde.study.running.compute import environment

ALGORITHMS = ("DE/rand/1/bin", "JADE")
RUNS = (8, 64, 512)
BUDGET = 10_000
# An accelerator is idle with fewer runs, and a CPU would take minutes over so many.
_RUNS_FOR_ACCELERATORS = 4096
# There are up to 40 tests, and a false alarm should be rare.
_SIGNIFICANCE = 1e-4
_ROW = "{:18}{:15}{:9}{:>6}{:>11}{:>9}{:>15}  {}"


class Way(NamedTuple):
    """A way to make many runs: all in one program, or else as `run_many` makes them on a CPU."""

    name: str
    devices: Sequence[Device]
    is_one_batch: bool = True
    options: batch.Options = ()


def ways() -> list[Way]:
    """Return the CPU's usual way, which is the reference, and then the ways of whatever device JAX has found."""
    cpu = jax.local_devices(backend="cpu")[:1]
    devices = jax.local_devices()
    found = [Way("cpu, by core", cpu, is_one_batch=False), Way(f"{devices[0].platform}, one batch", devices)]
    if devices[0].platform in ("gpu", "cuda"):
        found.append(Way("gpu, CUDA graph", devices, options=batch.CUDA_GRAPHS))
    return found


def measure(opt: Optimizer, way: Way, keys: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return the seconds to compile, the seconds to run, and each run's error."""
    started = time.perf_counter()
    if way.is_one_batch:
        size = -(-len(keys) // len(way.devices)) * len(way.devices)
        program = batch.compiled(opt, size, way.devices, way.options)
    else:
        program = functools.partial(batch.run_many, opt, devices=way.devices)
        program(keys[: core_count()])  # a run on each core, which compiles
    compiled = time.perf_counter()
    result = program(keys)
    return compiled - started, time.perf_counter() - compiled, np.asarray(result.fun)


def benchmark(say: Callable[[str], object] = print) -> bool:
    """Say the table line by line, and return whether every way agrees with the CPU's in distribution."""
    say(", ".join(f"{name} {value}" for name, value in environment().items()))
    say(f"CEC2017 F5 at 30D, 100 members, {BUDGET:,} evaluations a run.\n")
    say(_ROW.format("device", "algorithm", "type", "runs", "compile s", "run s", "ns/evaluation", "agrees (p)"))
    rng = np.random.default_rng(0)
    passed = True
    with jax.enable_x64(True):
        for name, dtype in itertools.product(ALGORITHMS, ("float32", "float64")):
            opt = Optimizer(algorithm(name, pop_size=100), benchmarks.get("cec2017", 5, 30, dtype=dtype), BUDGET)
            reference = None
            for way in ways():
                for runs in (*RUNS, *[_RUNS_FOR_ACCELERATORS] * (way.devices[0].platform != "cpu")):
                    try:
                        compiling, running, errors = measure(
                            opt, way, rng.integers(2**32, size=(runs, 2), dtype=np.uint32)
                        )
                    except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
                        say(f"{way.name:18}{name:15}{dtype:9}{runs:6}  FAILED: {str(error).splitlines()[0]}")
                        passed = False
                        break
                    verdict = ""
                    if not way.is_one_batch:
                        reference = errors
                    elif reference is not None:
                        p = rank_sum(errors, reference).p
                        verdict = f"{'yes' if p >= _SIGNIFICANCE else 'NO'} ({p:.2g})"
                        passed &= p >= _SIGNIFICANCE
                    figures = f"{compiling:.1f}", f"{running:.3f}", f"{running / runs / BUDGET * 1e9:,.1f}"
                    say(_ROW.format(way.name, name, dtype, runs, *figures, verdict).rstrip())
    say("\np is from the rank-sum test of the final errors against those of the CPU by core.")
    say("PASSED: all agree." if passed else "FAILED: do not trust the rows that say so, and please report this table.")
    return passed
