import numpy as np
import pytest

from jaxde.cli import main
from jaxde.study.running import benchmark


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(benchmark, "ALGORITHMS", ("DE/rand/1/bin",))
    monkeypatch.setattr(benchmark, "RUNS", (24,))
    monkeypatch.setattr(benchmark, "BUDGET", 300)


def test_the_table_has_versions_and_a_row_for_each_way_and_type(capsys):
    assert main(["benchmark"]) == 0
    printed = capsys.readouterr().out
    rows = [line for line in printed.splitlines() if line.startswith("cpu")]
    assert "jax " in printed and "PASSED" in printed
    assert [("float32" in row, " yes " in row) for row in rows] == [
        (a, b) for a in (True, False) for b in (False, True)
    ]


def test_a_device_that_computes_something_else_is_found(monkeypatch, capsys):
    def measure(opt, way, keys):
        return 1.0, 1.0, np.arange(len(keys)) + 100.0 * way.is_one_batch

    monkeypatch.setattr(benchmark, "measure", measure)
    assert main(["benchmark"]) == 1
    assert " NO " in capsys.readouterr().out
