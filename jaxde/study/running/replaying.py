"""Running a stored run again."""

from __future__ import annotations

import dataclasses
import warnings
from os import PathLike
from pathlib import Path

import jax
import numpy as np

from jaxde._base import checks
from jaxde.optimizer.batch import run_many
from jaxde.results.result import Result
from jaxde.study.planning.plan import Place, Study, label_among
from jaxde.study.storing.manifest import Manifest, check, manifest_of
from jaxde.study.storing.store import Folder


def replay(
    folder: str | PathLike,
    algorithm: str,
    function: int,
    dim: int | None = None,
    run: int = 1,
    *,
    trace: bool = False,
    study: Study | None = None,
) -> Result:
    """One run of a study folder, computed again from its key. Runs count from 1.

    The result's `history`, and with `trace` its `traces`, are at the counts in `Results.curves`. It is refused if your
    own code has changed since, and warns if the run ends elsewhere, as it may on another device or version of JAX.
    Pass the `study` if its algorithm or its problem was given as an object, which a folder cannot hold.

    Examples:
        >>> from jaxde.study import Study, replay, run_study
        >>> study = Study(["JADE"], "cec2013", functions=11, dim=5, runs=3, budget=1000)
        >>> errors = run_study(study, "results/replayed", progress=False).errors["JADE", 11, 5]
        >>> again = replay("results/replayed", "JADE", 11, run=2, trace=True)
        >>> print(np.isclose(again.fun, errors[1]), sorted(again.traces))
        True ['CR', 'F', 'diversity', 'pop_size', 'success_rate']
    """
    opened = Folder.open(Path(folder))
    label = label_among(list(opened.manifest["algorithms"]), algorithm)
    found = [place for place in opened.places if place[:2] == (label, function) and dim in (None, place.dim)]
    if len(found) > 1:
        raise ValueError(f"{folder} has {label} on F{function} at several dimensions; give dim")
    if not found or (runs := opened.read(found[0])) is None:
        raise ValueError(f"{folder} has no runs of {Place(label, function, dim or 0)}")
    [place] = found
    run = checks.whole_number("run", run, 1, len(runs.errors))
    study = study or _study_of(opened.manifest, place)
    study.label(label, "label among the study's algorithms")
    check(opened.path, opened.manifest, manifest_of(study), study, [label])
    checkpoints = tuple(runs.checkpoints.tolist())
    cell = dataclasses.replace(study.cell(place, checkpoints[-1]), checkpoints=checkpoints, trace=trace)
    with jax.enable_x64(True):
        result = jax.tree.map(lambda field: field[0], run_many(cell.optimizer(), runs.keys[run - 1 : run]))
        least = cell.least
    if not np.allclose(result.history - least, runs.curves[run - 1], rtol=1e-6, atol=0, equal_nan=True):
        warnings.warn(
            f"this run ends at {result.fun - least:.6g} and the stored one at {runs.errors[run - 1]:.6g}; rounding, "
            "which differs between devices, versions and ways of batching, has sent it another way",
            stacklevel=2,
        )
    return result


def _study_of(manifest: Manifest, place: Place) -> Study:
    spec = manifest["algorithms"][place.algorithm]["spec"]
    fixed = manifest["settings"]
    if spec is None or fixed["suite"] == "problem":
        raise ValueError(f"{'the problem' if spec else place.algorithm} was given as an object; pass study=")
    return Study(
        {place.algorithm: spec},
        fixed["suite"],
        functions=place.function,
        dim=place.dim or None,
        budget=fixed[f"budget at {place.dim}D"],
        seed=fixed["seed"],
        stop_early=fixed["target"] is not None,
        target=fixed["target"] if manifest["problems"] else None,
        shared_start="shared_start" in manifest["algorithms"][place.algorithm],
    )
