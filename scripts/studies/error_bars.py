"""Count how often one error bar of `least_squares` holds the truth, over a grid of losses, noise, units and offsets.

    python scripts/studies/error_bars.py [--fits 1000] [--models line peak] [--losses huber cauchy]

Each cell fits the same simulated errors. A fit is *told* if its bar is infinite or it has a caveat, and the share is
taken over the others. The script prints the range of the shares, and every cell that lies outside 60% to 78%.
"""

from __future__ import annotations

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

LOSSES = ["linear", "huber", "soft_l1", "cauchy", "arctan"]
NOISE_OVER_F_SCALE = [0.01, 1, 3, 10, 500]
UNITS = [1e-6, 1, 1e9]  # of the data
OFFSETS = [0, 1e3, 1e6]  # of the data, in standard deviations of the noise


class Model(NamedTuple):
    """The first parameter is a constant term. The noise is 1, before the data get their units."""

    curve: Callable
    points: int
    truth: list[float]
    lower: list[float]
    upper: list[float]
    has_units: list[bool]


MODELS = {
    "line": Model(lambda p, t: p[0] + p[1] * t, 30, [3, 20], [-100, -100], [100, 100], [True, True]),
    "peak": Model(
        lambda p, t: p[0] + p[1] * jnp.exp(-(((t - p[2]) / p[3]) ** 2)),
        80,
        [3, 30, 0.45, 0.15],
        [-100, 0, 0, 0.02],
        [100, 100, 1, 1],
        [True, True, False, False],
    ),
}


def one_fit(model: Model, options: dict[str, Any], errors: Any, key: Any, ratio: Any, unit: Any, offset: Any) -> Any:
    t = np.linspace(0, 1, model.points)
    units = jnp.where(np.array(model.has_units), unit, 1)
    shift = offset * np.eye(len(model.truth))[0]
    truth, lower, upper = (units * (np.array(row) + shift) for row in (model.truth, model.lower, model.upper))
    y = model.curve(truth, t) + unit * errors

    dtype = options["dtype"]
    fit = jaxde.least_squares(
        lambda p, t, y: model.curve(p, t) - y,
        lower.astype(dtype),
        upper.astype(dtype),
        args=(t.astype(dtype), y.astype(dtype)),
        key=key,
        budget=1500,
        loss=options["loss"],
        f_scale=(unit / ratio).astype(dtype),
        gradient=options["gradient"],
    )
    is_told = (fit.caveat_code > 0) | ~jnp.isfinite(fit.stderr)
    return jnp.abs(fit.x - truth) <= fit.stderr, is_told


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fits", type=int, default=1000)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=LOSSES)
    parser.add_argument("--differences", action="store_true", help="use no exact derivatives")
    parser.add_argument("--wild", type=float, default=0, help="the share of points with ten times the noise")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), given.fits)

    print("| model | loss | precision | cells | least | most | cells in which most fits are told |")
    for name, loss, dtype in itertools.product(given.models, given.losses, ["float64", "float32"]):
        model = MODELS[name]
        rng = np.random.default_rng(0)
        errors = rng.normal(size=(given.fits, model.points))
        errors *= np.where(rng.random(errors.shape) < given.wild, 10, 1)
        options = {"loss": loss, "dtype": np.dtype(dtype), "gradient": not given.differences}
        fit_all = jax.jit(jax.vmap(functools.partial(one_fit, model, options), (0, 0, None, None, None)))

        shares = []
        cells = list(itertools.product([1] if loss == "linear" else NOISE_OVER_F_SCALE, UNITS, OFFSETS))
        for cell in cells:
            covers, is_told = map(np.asarray, fit_all(errors, keys, *map(float, cell)))
            if is_told.mean() < 0.5:
                shares.append(np.mean(covers, axis=0, where=~is_told))
                if not ((shares[-1] >= 0.6) & (shares[-1] <= 0.78)).all():
                    print(
                        f"  outside, at ratio, unit and offset {cell}: {shares[-1].round(2)}; {is_told.mean():.0%} told"
                    )
        row = name, loss, dtype, len(cells), f"{np.min(shares):.0%}", f"{np.max(shares):.0%}", len(cells) - len(shares)
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
