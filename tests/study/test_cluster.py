import os
import signal
import threading
import time

import distributed
import pytest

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
