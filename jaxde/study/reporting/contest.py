"""The record and the score of the CEC contest of 2026."""

from __future__ import annotations

import numpy as np

from jaxde.benchmarks.cec2017 import contest_counts, is_contest_record
from jaxde.study.planning.plan import Place
from jaxde.study.reporting import statistics
from jaxde.study.storing.results import Results


def contest_record(results: Results, place: Place) -> np.ndarray | None:
    """Return each run's errors after its first population and every 10·D evaluations, if those were recorded."""
    suite = results.suite
    if place not in results.curves or not is_contest_record(suite.name, results.curves[place][0], place.dim):
        return None
    counts, curves = results.curves[place]
    sizes = results.manifest["algorithms"].get(place.algorithm, {}).get("first_sizes", {})
    first = sizes.get(f"{place.dim}D")
    wanted = [first if first in counts else counts[0], *contest_counts(place.dim, int(counts[-1]))]
    # A first population may be larger than 10·D, and its best then stands for the counts within it.
    record = np.fmin.accumulate(curves[:, np.searchsorted(counts, wanted)], axis=1)
    return np.where(record <= suite.zero_below, 0, np.where(np.isnan(record), np.inf, record))


def u_scores(results: Results, dim: int) -> tuple[list[str], list[int], np.ndarray]:
    """Return the algorithms and the functions that have the record, and their points by kind and algorithm."""
    records = {place: contest_record(results, place) for place in results.curves if place.dim == dim}
    # The size of a peer's first population is not known, so the comparison begins with the first 10·D evaluations.
    kept = {place: record[:, 1:] for place, record in records.items() if record is not None}
    longest = max((record.shape[1] for record in kept.values()), default=0)
    kept = {place: record for place, record in kept.items() if record.shape[1] == longest}
    labels = [label for label in results.algorithms if any(place.algorithm == label for place in kept)]
    functions = [f for f in results.functions(dim) if labels and all((label, f, dim) in kept for label in labels)]
    points = [statistics.u_scores([kept[Place(label, f, dim)] for label in labels]) for f in functions]
    return labels, functions, np.sum(points, axis=0)
