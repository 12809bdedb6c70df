"""Kill a job that has a journal and a pool at 20 random moments, and compare its end with that of an unbroken one.

python scripts/studies/killed_jobs.py
"""

from __future__ import annotations

import random
import subprocess
import sys
import tempfile
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

KILLS = 20
WORKERS = 4


def job(folder: Path) -> None:
    import jax
    import numpy as np

    import jaxde

    jax.config.update("jax_compilation_cache_dir", str(folder.parent / "cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    def error(p: dict) -> float:
        with folder.with_suffix(".calls").open("a") as calls:
            calls.write(".")
        time.sleep(random.uniform(0, 0.04))
        if p["depth"] == 9:
            raise RuntimeError("too deep")
        return np.log(p["rate"] / 1e-3) ** 2 + abs(p["depth"] - 4) + (p["kind"] != "b") + np.sin(9 * p["w"]).sum()

    space = {"rate": jaxde.Log(1e-6, 1), "depth": jaxde.Integer(1, 9), "kind": jaxde.Choice(list("abc"))}
    with ThreadPoolExecutor(WORKERS) as pool:
        options = {"host": True, "executor": pool, "catch": RuntimeError, "journal": folder, "budget": 2000}
        result = jaxde.minimize(error, space | {"w": (np.zeros(2), 1)}, key=jax.random.key(0), **options)
    lines = sorted(jaxde.trials(folder).drop(columns=["trial", "started", "seconds"]).to_csv(index=False).split("\n"))
    print(result.x, result.fun, result.nfev, result.failures, "journal", zlib.crc32("".join(lines).encode()))


def tuner_job(folder: Path) -> None:
    """Print each trial's number once its value is told."""
    import jax

    import jaxde

    tuner = jaxde.Tuner({"a": (0, 1), "n": jaxde.Integer(1, 9)}, key=jax.random.key(0), budget=10**6, journal=folder)
    waiting = tuner.open_trials
    while True:
        waiting += [tuner.ask() for _ in range(WORKERS - len(waiting))]
        trial = waiting.pop(random.randrange(WORKERS))
        tuner.tell(trial.number, trial.x["a"] + trial.x["n"])
        print(trial.number, flush=True)


def kill_tuners() -> None:
    import jaxde

    told = []
    with tempfile.TemporaryDirectory() as parent:
        for _ in range(KILLS):
            with subprocess.Popen([sys.executable, __file__, f"{parent}/tuner"], stdout=subprocess.PIPE) as process:
                told += [int(process.stdout.readline()) for _ in range(random.randint(1, 30))]
                time.sleep(random.uniform(0, 0.05))
                process.kill()
                told += map(int, process.stdout.read().split(b"\n")[:-1])
        table = jaxde.trials(f"{parent}/tuner").set_index("trial")
    kept = (table["value"] == table["x.a"] + table["x.n"])[told].sum()
    print(f"a tuner was killed {KILLS} times, and has {kept} of the {len(told)} values that it was told")


def main() -> None:
    with tempfile.TemporaryDirectory() as parent:

        def command(name: str) -> list[str]:
            return [sys.executable, "-W", "ignore", __file__, f"{parent}/{name}"]

        def calls(name: str) -> int:
            file = Path(parent, f"{name}.calls")
            return file.stat().st_size if file.exists() else 0

        unbroken = subprocess.check_output(command("unbroken"), text=True)
        for moment in sorted(random.sample(range(1, calls("unbroken") - 50), KILLS)):
            with subprocess.Popen(command("killed")) as process:
                while calls("killed") < moment and process.poll() is None:
                    time.sleep(0.002)
                process.kill()
        killed = subprocess.check_output(command("killed"), text=True)
        print(f"unbroken: {unbroken}killed:   {killed}calls repeated: {calls('killed') - calls('unbroken')}")
        sys.exit(killed != unbroken)


if __name__ == "__main__":
    if sys.argv[1:]:
        (tuner_job if sys.argv[1].endswith("tuner") else job)(Path(sys.argv[1]))
    else:
        kill_tuners()
        main()
