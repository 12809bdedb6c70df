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
    job(Path(sys.argv[1])) if sys.argv[1:] else main()
