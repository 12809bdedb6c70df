"""The accelerators' way of running a study, on the CPU."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxde
from jaxde.study import Study, run_study
from jaxde.study.running import check, side_by_side
from jaxde.study.running.compute import runs_that_fit

from helpers import sphere


def assert_same_either_way(study, folder):
    apart, together = (run_study(study, folder / str(choice), side_by_side=choice) for choice in (False, True))
    assert apart.errors.keys() == together.errors.keys() == {cell.place for cell in study.cells()}
    for place, (_, curves) in apart.curves.items():
        np.testing.assert_allclose(together.curves[place][1], curves, rtol=1e-5, atol=1e-12, err_msg=str(place))
        np.testing.assert_array_equal(together.evaluations[place], apart.evaluations[place])
    return together


@pytest.fixture
def batches(monkeypatch):
    """The slots of each batch that is run."""
    results, sizes = side_by_side.Batch.results, []
    monkeypatch.setattr(
        side_by_side.Batch, "results", lambda own, *states: (sizes.append(len(own.slots)), results(own, *states))[1]
    )
    return sizes


def test_functions_with_their_own_bounds_and_a_sweep_are_one_batch(tmp_path, batches):
    study = Study(
        ["JADE:pop_size=10,c=[0.1,0.4]"], "cec2005", functions="1,7,9", dim=10, runs=3, budget=300, trace=True
    )
    assert_same_either_way(study, tmp_path)
    assert batches == [18]


def test_the_last_runs_go_on_in_a_narrower_batch(tmp_path, monkeypatch, batches):
    monkeypatch.setattr(side_by_side, "_WORTH_NARROWING", 1.0)
    study = Study(["DE:pop_size=20,F=[0.55,0.6,0.65,0]"], "cec2013", functions=1, dim=2, runs=2, budget=3000)
    results = assert_same_either_way(study, tmp_path)
    assert results.evaluations["DE:pop_size=20,F=0", 1, 2].tolist() == [3000, 3000]
    assert batches == [8, 2]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["RDEx:pop_size=12"], {"suite": "cec2005", "functions": "2,4,17", "dim": 10}),
        pytest.param(
            ["Relay:pop_size=12"], {"suite": "cec2005", "functions": "4,17", "dim": 10}, marks=pytest.mark.slow
        ),
        (["DE:pop_size=12"], {"suite": "cec2006", "functions": "6,8"}),
        (["DE:pop_size=12,CR=[0,1]"], {"suite": jaxde.Problem(lambda x, c: sphere(x - c), [0, 0], 1, args=(0.3,))}),
    ],
)
def test_noise_constraints_and_a_problem_of_the_users(tmp_path, names, options):
    assert_same_either_way(Study(names, runs=2, budget=300, **options), tmp_path)


@pytest.mark.parametrize(("fitting", "devices"), [(10**6, 1), (100, 1), (100, 4), (7, 1), (3, 3)])
def test_batches_fit_in_memory_and_hold_each_run_once(fitting, devices):
    cells = Study(["DE:F=[0.4,0.5,0.6]", "jDE"], "cec2013", dim=2, runs=5).cells()
    groups = side_by_side.side_by_side(
        cells, dict.fromkeys(runs_that_fit(cells, 2**30), fitting), jax.devices() * devices
    )
    runs = {cell.place: 0 for cell in cells}
    for task in (task for group in groups for task in group):
        assert len(task.compile.__self__.slots) <= fitting
        for cell, count in task.shares:
            runs[cell.place] += count
    assert set(runs.values()) == {5}


def test_wangs_table_3_is_42_programs():
    cells = Study.from_paper("wang2016-table3").cells()
    assert sum(map(len, side_by_side.side_by_side(cells, runs_that_fit(cells, 60 * 2**30), jax.devices()))) == 42


@pytest.mark.exhaustive
def test_on_three_devices():
    test = f"{__file__}::test_functions_on_any_number_of_devices"
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-m", "", test],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
        check=True,
    )


@pytest.mark.exhaustive
def test_functions_on_any_number_of_devices(tmp_path, monkeypatch):
    monkeypatch.setattr(side_by_side, "_WORTH_NARROWING", 1.0)
    study = Study(["jDE:pop_size=20,tau_F=[0.1,0.3]"], "cec2013", functions="1,5", dim=2, runs=7, budget=3000)
    assert_same_either_way(study, tmp_path)


@pytest.mark.exhaustive
def test_the_check_of_an_installation_passes_side_by_side(monkeypatch, batches):
    monkeypatch.setattr(jaxde.optimizer.batch, "is_lone_cpu", lambda devices: False)
    assert check.wrong_functions("cec2005", [1, 4, 7, 9]) == check.wrong_algorithms(["jSO"]) == []
    assert batches == [1, 3, 5]  # F4 is noisy, and checked alone without its noise


def test_cuda_graphs_are_refused_without_a_gpu(tmp_path):
    with pytest.raises(ValueError, match="NVIDIA"):
        run_study(Study(["DE"], "cec2013", functions=1), tmp_path / "out", cuda_graphs=True)
    assert not (tmp_path / "out").exists()


def test_a_host_problem_cannot_run_side_by_side(tmp_path):
    study = Study(["DE"], jaxde.Problem(sphere, [0, 0], 1, host=True))
    with pytest.raises(ValueError, match="host=True"):
        run_study(study, tmp_path, side_by_side=True)
