"""Benchmark functions and their protocols. Nothing is downloaded: the data ships with the package."""

from jaxde.benchmarks.catalogue import get, suite, suite_names
from jaxde.benchmarks.protocol import Benchmark, Suite

__all__ = ["Benchmark", "Suite", "get", "suite", "suite_names"]
