"""Test jaxde on this machine's GPUs, and write one file that can be attached to a report.

    pip install -e ".[cuda,test]"
    python scripts/gpu_report.py [FILE]

It runs the tests with the mark `gpu`, `jaxde check` and `jaxde benchmark`. The exit status is 1 if any of them fails.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

COMMANDS = {
    "JAX": ["-c", "import jax; jax.print_environment_info()"],
    "The tests": ["-m", "pytest", "-m", "gpu", "-q", "-rsfE", "--durations=5"],
    "jaxde check": ["-m", "jaxde", "check"],
    "jaxde benchmark": ["-m", "jaxde", "benchmark"],
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path, default=Path("gpu-report.txt"))
    path = parser.parse_args().file
    failed = []
    with path.open("w", encoding="utf-8", buffering=1) as report:
        for title, arguments in COMMANDS.items():
            print(f"{title} ...", flush=True)
            report.write(f"\n== {title}\n")
            start = time.monotonic()
            status = subprocess.call(
                [sys.executable, *arguments],
                stdout=report,
                stderr=subprocess.STDOUT,
                cwd=Path(__file__).parents[1],
                env=os.environ | {"TPU_SKIP_MDS_QUERY": "1"},
            )
            report.write(f"== exit status {status}, after {time.monotonic() - start:.0f} s\n")
            failed += [title] if status else []
    print(f"Failed: {', '.join(failed)}." if failed else "Nothing failed.", f"The report is in {path}.")
    return min(len(failed), 1)


if __name__ == "__main__":
    sys.exit(main())
