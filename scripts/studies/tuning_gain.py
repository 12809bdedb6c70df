"""How often `tune` finds a gain: the manual's example with many seeds.

    python scripts/studies/tuning_gain.py DIR [--seeds 10] [--settings 192]

The same command goes on after an interruption. Beside the verdict on all held-out functions, it gives the share of
random choices of six of them on which there would have been a gain.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np

from jaxde.study import Tuning, statistics, tune

START = "DE/rand/1/bin:F=0.1,CR=0.1,pop_size=100"
RANGES = {"F": (0.1, 1.0), "CR": (0.0, 1.0), "pop_size": (20, 200)}
TRAINING = [1, 4, 5, 10, 12, 22]


def share_of_gains_on_six(tuning: Tuning, draws: int = 200) -> float:
    rng = np.random.default_rng(0)
    errors = tuning.results.errors
    gains = 0
    for _ in range(draws):
        six = rng.choice(list(tuning.marks), 6, replace=False).tolist()
        effect, p = statistics.stratified_rank_sum([(errors["tuned", f, 10], errors["start", f, 10]) for f in six])
        marks = {function: tuning.marks[function] for function in six}
        gains += Tuning(tuning.start, tuning.tuned, tuning.scores, tuning.results, effect, p, marks).is_better
    return gains / draws


def main() -> None:
    parser = argparse.ArgumentParser(description="How often tune finds a gain.")
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--settings", type=int, default=192)
    given = parser.parse_args()
    for seed in range(given.seeds):
        started = time.perf_counter()
        options = {"functions": TRAINING, "dim": 10, "settings": given.settings, "seed": seed, "progress": False}
        tuning = tune(START, RANGES, "cec2017", given.out / str(seed), **options)
        seconds = time.perf_counter() - started
        marks = "/".join(str(list(tuning.marks.values()).count(mark)) for mark in "+-=")
        verdict = "a gain" if tuning.is_better else "no gain"
        print(
            f"seed {seed}: {tuning.tuned}, {marks}, chance {tuning.effect:.2f}, p = {tuning.p:.1g}, "
            f"{verdict}; on six {share_of_gains_on_six(tuning):.0%}; {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
