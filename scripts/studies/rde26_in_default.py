"""Compare the default with RDEx as its DE, which it is from 20 dimensions on, and with RDE26 in that place.

python scripts/studies/rde26_in_default.py
"""

from __future__ import annotations

import jax
import numpy as np
from scipy import stats

import jaxde
from jaxde.algorithms.sizes import round_size

FUNCTIONS = (5, 7, 10, 12, 13, 16, 20, 21, 26, 30)
RUNS = 11
BUDGET = 300_000


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), RUNS)
    for function in FUNCTIONS:
        problem = jaxde.benchmarks.get("cec2017", function, 30)
        rdex, rde26 = (
            [
                jaxde.minimize(problem, key=key, budget=BUDGET, algorithm=algorithm, gradient=False).fun
                for key in list(keys)
            ]
            for algorithm in (jaxde.relay(), jaxde.relay(search=jaxde.rde26(), pop_size=round_size))
        )
        p = stats.mannwhitneyu(rdex, rde26).pvalue
        print(f"F{function}: RDEx {np.median(rdex):.4g}, RDE26 {np.median(rde26):.4g}, p = {p:.3f}", flush=True)


if __name__ == "__main__":
    main()
