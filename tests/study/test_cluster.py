import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import distributed
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.study import Study, run_study
from jaxde.study.running import cluster as cluster_module

VARIANT = """
import jaxde

def shrink(gen, F):
    r1, r2 = gen.donors(2)
    return gen.x + F * (gen[r1] - gen[r2])

def variant():
    return jaxde.Recipe(pop_size=10, mutation=shrink)
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_cluster_equals_a_local_study_though_a_worker_is_killed(tmp_path, monkeypatch):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "workers"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        # The module appears after the workers have started, so they can only have it by being sent it.
        (tmp_path / "sent_variant.py").write_text(VARIANT)
        monkeypatch.syspath_prepend(tmp_path)
        study = Study(["jDE", "sent_variant:variant"], "cec2013", functions="2,6,14,15", dim=5, runs=3, budget=2000)
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 300
            while not killed and time.monotonic() < deadline:
                busy = [worker for worker, tasks in client.processing().items() if tasks]
                if busy and any((tmp_path / "cluster").glob("cells/*.npz")):
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    killed.append(busy[0])
                time.sleep(0.02)

        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        run_study(study, tmp_path / "cluster", scheduler=cluster.scheduler_address)
        assert killed
    run_study(study, tmp_path / "local")
    assert (tmp_path / "cluster/results.csv").read_bytes() == (tmp_path / "local/results.csv").read_bytes()


PROBLEM = """
import jax.numpy as jnp
import jaxde

def distance(x, centre):
    return jnp.sum((x - centre) ** 2) * SCALE

SCALE = 1
problem = jaxde.Problem(distance, [-1, -1], 1, args=(jnp.array([0.1, 0.7]),))
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.exhaustive
def test_workers_compute_in_the_studys_precision_and_with_its_code(tmp_path, monkeypatch):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "workers"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        in_args = jaxde.Problem(lambda x, c: ((x - c) ** 2).sum(), [-1, -1], 1, args=(jnp.array([0.1, 0.7]),))
        for number, source in enumerate(["sent_problem:problem", "sent_problem:problem", in_args]):
            (tmp_path / "sent_problem.py").write_text(PROBLEM.replace("SCALE = 1", f"SCALE = {number + 1}"))
            sys.modules.pop("sent_problem", None)
            study = Study(["DE:pop_size=20"], source, runs=2, budget=1500)
            there = run_study(study, tmp_path / f"cluster-{number}", scheduler=cluster.scheduler_address).errors
            np.testing.assert_equal(there, run_study(study, tmp_path / f"local-{number}").errors)
            assert all(0 < error < 1e-15 for errors in there.values() for error in errors)


# Each call leaves a file. At 3D it kills its process if a file "fatal" exists, and at 4D it waits while "hold" does.
MARKING = """
import os, pathlib, time, uuid
import jaxde

def simulate(x, folder):
    (folder / f"{x.shape[1]}-{uuid.uuid4().hex}.run").touch()
    if x.shape[1] == 3 and (folder / "fatal").exists():
        os._exit(1)
    while x.shape[1] == 4 and (folder / "hold").exists():
        time.sleep(0.05)
    return (x * x).sum(1)

def problem(dim):
    return jaxde.Problem(simulate, [-1] * dim, 1, args=(pathlib.Path(FOLDER),), host=True, batched=True)
"""


@pytest.fixture
def marking(tmp_path, monkeypatch):
    """A cluster with one worker, and a study whose cells are one call each."""
    (tmp_path / "marking.py").write_text(MARKING.replace("FOLDER", repr(str(tmp_path))))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cluster_module, "_SECONDS_BETWEEN_LOOKS", 0.2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "workers"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 1}, **options
    ) as cluster:
        study = Study(["DE:pop_size=5"], "marking:problem", dim=[2, 3, 4], runs=1, budget=5)
        yield cluster, lambda: run_study(study, tmp_path / "s", scheduler=cluster.scheduler_address)
        (tmp_path / "hold").unlink(missing_ok=True)
    sys.modules.pop("marking", None)


def once(condition, action):
    def wait():
        deadline = time.monotonic() + 300
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.05)
        action()

    threading.Thread(target=wait, daemon=True).start()


@pytest.mark.exhaustive
def test_only_unfinished_cells_are_computed_again_and_the_lack_of_workers_is_told(tmp_path, marking):
    cluster, run = marking

    def is_held():
        return len(list(tmp_path.glob("s/cells/*.npz"))) == 2 and any(tmp_path.glob("4-*.run"))

    def kill_and_replace():
        time.sleep(1)
        [nanny] = cluster.workers.values()
        os.kill(nanny.pid, signal.SIGKILL)  # the nanny starts another, which takes a moment
        (tmp_path / "hold").unlink()

    (tmp_path / "hold").touch()
    once(is_held, kill_and_replace)
    with pytest.warns(UserWarning, match="has no worker"):
        assert len(run().errors) == 3
    assert [len(list(tmp_path.glob(f"{dim}-*.run"))) for dim in (2, 3)] == [1, 1]


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore")
def test_a_cell_that_kills_its_workers_is_named(tmp_path, marking):
    (tmp_path / "fatal").touch()
    with pytest.raises(RuntimeError, match=r"every worker that took DE:pop_size=5 on F1 at 3D died"):
        marking[1]()
    assert any(tmp_path.glob("s/cells/*-d2.npz"))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore")
def test_a_scheduler_that_dies_is_named(tmp_path, monkeypatch):
    file, as_done = tmp_path / "scheduler.json", cluster_module._as_done
    options = ["--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(
        [sys.executable, "-m", "distributed.cli.dask_scheduler", *options, "--scheduler-file", file]
    ) as scheduler:
        try:
            with distributed.Client(scheduler_file=file, timeout=120) as client:
                address = client.scheduler.address
            monkeypatch.setattr(cluster_module, "_as_done", lambda *given: (scheduler.kill(), as_done(*given))[1])
            with pytest.raises(ConnectionError, match=r"scheduler at .* is gone.*same command"):
                run_study(Study(["DE"], "cec2013", functions=1), tmp_path / "s", scheduler=address)
        finally:
            scheduler.kill()


@pytest.mark.exhaustive
def test_a_worker_with_other_versions(marking):
    def pretend(package):
        import importlib.metadata as metadata

        true = vars(metadata).setdefault("true_version", metadata.version)
        metadata.version = lambda name: "0.0.1" if name == package else true(name)

    cluster, run = marking
    with distributed.Client(cluster) as client:
        client.run(pretend, "jaxde")
        with pytest.raises(ValueError, match=r"a worker has jaxde 0\.0\.1"):
            run()
        client.run(pretend, "jax")
        with pytest.warns(UserWarning, match=r"a worker has JAX 0\.0\.1"):
            assert len(run().errors) == 3


@pytest.mark.exhaustive
def test_the_command_that_submits_needs_no_accelerator(tmp_path, marking):
    """JAX would fail at the first use of a device that it is told to use and that is not there."""
    arguments = "run --algorithm DE:pop_size=5 --suite cec2005 --functions 15 --dim 10 --runs 1 --budget 5 --no-cache"
    command = [sys.executable, "-m", "jaxde", *arguments.split(), "--scheduler", marking[0].scheduler_address]
    subprocess.run([*command, "--out", tmp_path / "t"], env=os.environ | {"JAX_PLATFORMS": "absent"}, check=True)


@pytest.mark.exhaustive
def test_a_paused_worker_is_named(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "workers"}
    options |= {"n_workers": 1, "processes": False, "protocol": "tcp"}
    # The worker shares this process, whose memory is far above such a limit.
    with (
        distributed.LocalCluster(memory_limit="20MB", **options) as cluster,
        pytest.raises(UserWarning, match=r"paused the worker .* --memory-limit"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("error", message="Dask has paused")
        while not any(worker.status.name == "paused" for worker in cluster.scheduler.workers.values()):
            time.sleep(0.1)
        run_study(Study(["DE"], "cec2013", functions=1), tmp_path / "s", scheduler=cluster.scheduler_address)
