"""How often `minimize`, with every default, solves smooth problems that have defeated DE.

python scripts/studies/real_problems.py [--runs 10] [--first-seed 100] [--black-box]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxde


def rosenbrock(x: Any) -> Any:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lennard_jones(x: Any) -> Any:
    first, second = np.triu_indices(len(x), 1)
    inverse = jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse * (inverse - 1))


def peak(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * jnp.exp(-(((t - centre) / width) ** 2))


# A model, its true parameters and the range of t. Several have the forms of NIST's nonlinear regression problems.
FITS: dict[str, tuple[Callable, list[float], tuple[float, float]]] = {
    "two decays": (
        lambda p, t: p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t),
        [0.4, 2, -1.5, 0.013, 0.04],
        (0, 320),
    ),
    "three decays": (
        lambda p, t: sum(p[j] * jnp.exp(-p[j + 3] * t) for j in range(3)),
        [0.3, 0.9, 1.6, 0.7, 3, 12],
        (0, 3),
    ),
    "two peaks on a decay": (
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + peak(t, *p[2:5]) + peak(t, *p[5:]),
        [99, 0.011, 101, 110, 23, 73, 150, 20],
        (1, 250),
    ),
    "three peaks": (
        lambda p, t: peak(t, *p[:3]) + peak(t, *p[3:6]) + peak(t, *p[6:]),
        [3, 20, 4, 5, 45, 9, 2, 70, 6],
        (0, 100),
    ),
    "narrow peak": (lambda p, t: peak(t, p[0] / p[2], p[1], p[2]), [1.5, 451, 6], (400, 500)),
    "rational, 2 over 2": (
        lambda p, t: jnp.polyval(p[:3], t) / (1 + t * (p[3] + p[4] * t)),
        [0.0026, -0.14, 1.7, -0.0017, 2.2e-5],
        (10, 370),
    ),
    "rational, 3 over 3": (
        lambda p, t: jnp.polyval(p[:4], t) / (1 + t * jnp.polyval(p[4:], t)),
        [75, 583, 1491, 1288, 0.05, 0.4, 0.97],
        (-3, 2.2),
    ),
    "thermistor": (lambda p, t: p[0] * jnp.exp(p[1] / (t + p[2])), [0.0056, 6181, 345], (50, 125)),
    "enzyme": (lambda p, t: p[0] * (t**2 + p[1] * t) / (t**2 + p[2] * t + p[3]), [0.19, 0.19, 0.12, 0.14], (0.06, 4)),
    "growth": (lambda p, t: p[0] / (1 + jnp.exp(p[1] - p[2] * t)) ** (1 / p[3]), [700, 5.3, 0.76, 1.3], (1, 15)),
    "saturation": (lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)), [239, 5.5e-4], (70, 760)),
    "damped wave": (lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]), [2.5, 0.3, 4.2, 1], (0, 10)),
}


def problems(seed: int) -> Iterator[tuple[str, Callable, Any, Any, tuple, float]]:
    """Each with its bounds, its args, and the value at which it counts as solved."""
    for dim in (30, 100):
        yield f"Rosenbrock, {dim}D", rosenbrock, np.full(dim, -5.0), 10, (), 1e-5
    yield "Lennard-Jones, 13 atoms", lennard_jones, np.full((13, 3), -2.0), 2, (), -44.326801 + 1e-5
    for name, (model, truth, span) in FITS.items():
        t, p = np.linspace(*span, 60), np.array(truth, float)
        y = np.asarray(model(p, t))
        y = y + 0.003 * np.std(y) * np.random.default_rng(seed).normal(size=len(t))
        # Loose bounds: 10 to 100 times the true size, and of either sign if any parameter is negative.
        upper = 10 ** np.ceil(np.log10(np.abs(p)) + 1)
        lower = -upper if (p < 0).any() else 0 * upper
        best = optimize.least_squares(
            lambda p, m=model, t=t, y=y: np.asarray(m(p, t)) - y, p, bounds=(lower, upper), x_scale=abs(p)
        )
        yield (
            name,
            lambda p, y, m=model, t=t: jnp.sum((m(p, t) - y) ** 2),
            lower,
            upper,
            (y,),
            2 * best.cost * (1 + 1e-4),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--black-box", action="store_true", help="pass gradient=False")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    fitted = []
    for name, fun, lower, upper, args, solved in problems(given.first_seed):
        keys = map(jax.random.key, range(given.first_seed, given.first_seed + given.runs))
        options = {"args": args, "target": solved, "gradient": not given.black_box}  # the target only ends a run sooner
        results = [jaxde.minimize(fun, lower, upper, key=key, **options) for key in keys]
        successes = [bool(result.fun <= solved) for result in results]
        fitted += successes if name in FITS else []
        print(
            f"{name:26}{sum(successes)}/{given.runs}  median evaluations {np.median([r.nfev for r in results]):,.0f}",
            flush=True,
        )
    print(f"curve fits: {np.mean(fitted):.0%}")


if __name__ == "__main__":
    main()
