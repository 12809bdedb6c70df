"""Agreement with published results, at the papers' own settings. These take minutes each."""

import csv

import numpy as np
import pytest

from jaxde.study import Study, run_study
from jaxde.study.published import Figure, published_cells

from helpers import shared

pytestmark = pytest.mark.slow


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
@pytest.mark.parametrize(("name", "functions"), [("jSO", "1-30"), ("L-SRTDE", "1-10,21-28")])
@pytest.mark.parametrize(("dim", "runs"), [(10, 51), (30, 11)])
def test_cec2017_contest(tmp_path, name, functions, dim, runs):
    rows = csv.DictReader(shared("published/competitions.csv").read_text().splitlines())
    errors = run_study(Study([name], "cec2017", functions=functions, dim=dim, runs=runs), tmp_path).errors
    agreeing = [
        Figure(row["mean"], row["std"], int(row["runs"])).agrees_with(errors[place])
        for row in rows
        if row["suite"] == "CEC2017" and (place := (row["algorithm"], int(row["function"]), int(row["dim"]))) in errors
    ]
    assert len(agreeing) == len(errors)
    assert np.mean(agreeing) >= 0.85
