import os
import signal
import sys
import threading
import time

import distributed
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.study import Study, run_study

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
