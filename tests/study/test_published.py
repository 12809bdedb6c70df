"""Agreement with published results, at the papers' own settings."""

import csv

import numpy as np
import pytest

from jaxde.study import Study, run_study
from jaxde.study.reporting.published import Figure, published_cells

from helpers import shared

pytestmark = pytest.mark.optimised


@pytest.mark.slow
def test_lshade_cells_of_wang_2016(tmp_path):
    results = run_study(
        Study.from_paper("wang2016-table3", algorithms=["L-SHADE"], compare=[], functions="7,13,15", runs=11), tmp_path
    )
    assert [figure.agrees_with(results.errors[place]) for place, figure in published_cells(results).items()] == [
        True
    ] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "suite", "functions"), [("jSO", "cec2017", "5,7,10"), ("SHADE", "cec2013", "12,15,18")]
)
def test_contest_cells_of_the_shade_family(tmp_path, name, suite, functions):
    assert agreement(tmp_path, name, suite, functions, 10, 25) == [True] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "share"),
    [
        ("wang2016-table2", {}, 0.9),
        ("wang2016-table5", {}, 0.9),
        ("wang2016-table3", {"functions": "2,6,12,14,21", "runs": 25}, 0.85),
    ],
)
def test_wang_2016(tmp_path, name, options, share):
    results = run_study(Study.from_paper(name, **options), tmp_path)
    cells = {
        place: figure
        for place, figure in published_cells(results).items()
        if "eig" not in place.algorithm and not figure.misprint
    }
    assert np.mean([figure.agrees_with(results.errors[place]) for place, figure in cells.items()]) >= share


# L-SRTDE's authors' own program does not reproduce their rows for the functions that permute variables.
@pytest.mark.slow
@pytest.mark.parametrize(("name", "functions"), [("jSO", "1-30"), ("L-SRTDE", "1-10,21-28")])
@pytest.mark.parametrize(("dim", "runs"), [(10, 51), (30, 11)])
def test_cec2017_contest(tmp_path, name, functions, dim, runs):
    assert np.mean(agreement(tmp_path, name, "cec2017", functions, dim, runs)) >= 0.85


def agreement(folder, name, suite, functions, dim, runs):
    rows = csv.DictReader(shared("published/competitions.csv").read_text().splitlines())
    errors = run_study(Study([name], suite, functions=functions, dim=dim, runs=runs), folder).errors
    agreeing = [
        Figure(row["mean"], row["std"], int(row["runs"])).agrees_with(errors[place])
        for row in rows
        if row["suite"] == suite.upper()
        and (place := (row["algorithm"], int(row["function"]), int(row["dim"]))) in errors
    ]
    assert len(agreeing) == len(errors)
    return agreeing
