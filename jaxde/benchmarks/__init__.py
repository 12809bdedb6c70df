"""Benchmark functions and their protocols. Nothing is downloaded: the data ships with the package."""

from jaxde.benchmarks.catalogue import get, suite, suite_names
from jaxde.benchmarks.fronts import dtlz, zdt
from jaxde.benchmarks.protocol import Benchmark, Suite

__all__ = ["Benchmark", "Suite", "dtlz", "get", "suite", "suite_names", "zdt"]
