"""Benchmark functions and their protocols. Nothing is downloaded: the data ships with the package."""

from jaxde.benchmarks.catalogue import get, suite, suite_names
from jaxde.benchmarks.fronts import dtlz, zdt
from jaxde.benchmarks.niching_suite import Niching, niching
from jaxde.benchmarks.protocol import Benchmark, Suite

__all__ = ["Benchmark", "Niching", "Suite", "dtlz", "get", "niching", "suite", "suite_names", "zdt"]
