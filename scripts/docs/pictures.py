"""Draw the manual's pictures of ideas, with jaxde's own operators. `results.py` draws those of the papers' results.

python scripts/docs/pictures.py
"""

from __future__ import annotations

import contextlib
import re
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxde
from jaxde import operators as ops
from jaxde.study import Study, run_study
from jaxde.study.reporting import figures

FOLDER = Path(__file__).parents[2] / "docs" / "pictures"
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
MEMBERS = np.array([[-2.4, -1.2], [1.2, -0.2], [-0.6, 2.4], [-2.6, 0.8], [3.0, 2.0], [0.4, -2.6]])


def panels(*titles: str, reach: float = 4.0) -> tuple[Figure, list[Axes]]:
    figure = Figure((3.3 * len(titles), 3.3), layout="constrained")
    for j, title in enumerate(titles, 1):
        limits = (-reach, reach)
        axes = figure.add_subplot(
            1, len(titles), j, title=title, xlim=limits, ylim=limits, aspect=1, xticks=[], yticks=[]
        )
        axes.plot(*MEMBERS.T, "o", color="black", markersize=5, zorder=3)
    return figure, figure.axes


def named(axes: Axes, names: dict[str, np.ndarray], colour: str = "black") -> None:
    for name, point in names.items():
        axes.annotate(name, point, (5, 6), textcoords="offset points", color=colour)


def arrow(axes: Axes, start: np.ndarray, end: np.ndarray, colour: str) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": colour, "linewidth": 1.5})


def mutants(mutation: ops.Mutation, control: ops.Control, restrained: bool = True, count: int = 3000) -> np.ndarray:
    """Of all members, in many generations, for an objective that is least at the origin."""
    population = ops.Points(x=jnp.asarray(MEMBERS), fitness=jnp.sum(MEMBERS**2, axis=1))
    box = ops.Box(*(jnp.full(2, end) for end in (-9.0, 9.0, -9.0, 9.0)))

    def generation(key: jax.Array) -> jax.Array:
        gen = ops.Generation(ops.Rng(key), population, box, restrained=restrained)
        return mutation(gen, control.sample(gen, ()).F.reshape(gen.rows, -1))

    return np.asarray(jax.vmap(generation)(jax.random.split(jax.random.key(0), count)))


def one_trial() -> Figure:
    figure, (left, right) = panels("mutation", "crossover")
    target, base, plus, minus = MEMBERS[:4]
    mutant = ops.add_differences(base, 0.8, plus, minus)
    named(left, {"target": target, "r1": base - [0.7, 0], "r2": plus, "r3": minus - [0.7, 0]})
    arrow(left, minus, plus, BLUE)
    arrow(left, base, mutant, BLUE)
    named(right, {"target": target})
    corners = np.array([target, [mutant[0], target[1]], mutant, [target[0], mutant[1]], target])
    right.plot(*corners.T, ":", color="0.5")
    right.plot(*corners[1:4].T, "s", color=GREEN, markersize=10, fillstyle="none", label="possible trials")
    right.legend(loc="lower right")
    for axes in (left, right):
        axes.plot(*mutant, "*", color=RED, markersize=9)
        named(axes, {"mutant": mutant - [0.9, 0]}, RED)
    return figure


def restraint() -> Figure:
    figure, both = panels("restrained", "unrestrained (U-)", reach=6)
    for axes, restrained in zip(both, (True, False), strict=True):
        points, counts = np.unique(
            mutants(ops.Rand(), ops.Constant(F=0.5), restrained, 20_000)[:, 0].round(9), axis=0, return_counts=True
        )
        axes.scatter(*points.T, s=counts / 3.5, color=BLUE, alpha=0.5, linewidths=0)
        named(axes, {"target": MEMBERS[0] - [2.2, 0.9]})
    return figure


def reflection() -> Figure:
    figure, both = panels("rand/1", "quasi-reflection", reach=6)
    for axes, mutation in zip(both, (ops.Rand(), ops.QuasiReflection()), strict=True):
        points = mutants(mutation, ops.Constant(F=(0.4, 0.8)), count=300).reshape(-1, 2)
        axes.scatter(*points.T, s=3, color=BLUE, alpha=0.4, linewidths=0)
        axes.plot(0, 0, "*", color=RED, markersize=11)
    return figure


def dimensions() -> Figure:
    figure, both = panels("one F", "an F for each coordinate")
    base, plus, minus = MEMBERS[1:4]
    for axes, columns in zip(both, (1, 2), strict=True):
        F = ops.Rng(jax.random.key(0)).uniform((400, columns), 0.1, 1)
        axes.scatter(*ops.add_differences(base, F, plus, minus).T, s=3, color=BLUE, alpha=0.6, linewidths=0)
        arrow(axes, minus, plus, BLUE)
        named(axes, {"r1": base - [0.7, 0], "r2": plus, "r3": minus - [0.7, 0]})
    return figure


def front() -> Figure:
    def cost_and_loss(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return x[0], x[1] - jnp.sqrt(x[0])

    key = jax.random.key(0)
    found = jaxde.pareto(cost_and_loss, [0, 0], 1, key=key, budget=2_000, size=12)
    cost, loss = found.fun[found.on_front].T
    figure = Figure((6.2, 3.3), layout="constrained")
    axes = figure.add_subplot(xlabel="cost", ylabel="loss", ylim=(-1.05, 0.3))
    axes.plot(cost, loss, "o", color=BLUE, label="the front")
    axes.plot(*cost_and_loss(jax.random.uniform(key, (2, 120))), ".", color="0.55", label="random points")
    axes.plot(1, 0, "*", color=RED, markersize=12, label="reference point")
    axes.fill_between(cost, loss, 0, step="post", color=BLUE, alpha=0.15, linewidth=0, label="hypervolume")
    figure.legend(loc="outside right center")
    return figure


def study() -> Figure:
    names = ["DE/rand/1/bin", "jDE", "JADE", "L-SHADE"]
    with tempfile.TemporaryDirectory() as folder:
        results = run_study(Study(names, "cec2013", functions="2,6,11,14", dim=10, runs=25), folder)
    with mpl.rc_context(figures.STYLE):
        figure = figures.convergence(results, 10, mean=False).figure
        figure.set_figheight(2.1)
        figure.draw_without_rendering()
    return figure


def _run_page(name: str, blocks: int) -> dict:
    """Run the first examples of a page, and return their variables."""
    variables: dict = {}
    page = (FOLDER.parent / name).read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[:blocks]:
            exec(block, variables)
    return variables


def uncertainty() -> dict[str, Figure]:
    page = _run_page("fitting.md", 5)
    band = Figure((5.5, 3), layout="constrained")
    axes = band.add_subplot(xlabel="hours", ylabel="theophylline, mg/L")
    curve = page["model"](page["fit"].x, page["hours"])
    ends = curve - 2 * page["band"], curve + 2 * page["band"]
    axes.fill_between(page["hours"], *ends, color=BLUE, alpha=0.2, linewidth=0, label="two standard errors")
    axes.plot(page["hours"], curve, color=BLUE, label="fit")
    axes.plot(page["t"], page["y"], "o", color="black", markersize=4, label="data")
    axes.legend(frameon=False)
    minima = jaxde.plot(_run_page("minima.md", 1)["found"])
    return {"fit": jaxde.plot(page["fit"]), "band": band, "posterior": jaxde.plot(page["draws"]), "minima": minima}


def planning() -> Figure:
    page = _run_page("inside-jax.md", 2)
    figure = Figure((5.5, 2.6), layout="constrained")
    axes = figure.add_subplot(xlabel="step")
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.plot(page["positions"], color=BLUE, label="position")
    axes.step(range(len(page["pushes"])), page["pushes"], where="post", color=RED, linestyle="--", label="push")
    axes.legend(frameon=False)
    return figure


def of_guides() -> dict[str, Figure]:
    _run_page("simulators.md", 1)  # or compiling would take most of the time in its picture
    return {
        "convergence": jaxde.plot(_run_page("pipelines.md", 2)["watched"]),
        "planning": planning(),
        "hybrid": jaxde.plot(_run_page("hybrids.md", 1)["result"]),
        "draws": jaxde.plot(_run_page("posteriors.md", 1)["draws"]),
        "trials": _run_page("simulators.md", 1)["figure"],
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for draw in (one_trial, restraint, reflection, dimensions, front, study):
        draw().savefig(FOLDER / f"{draw.__name__.replace('_', '-')}.png", dpi=200 if draw is study else 110)
    for name, figure in (uncertainty() | of_guides()).items():
        figure.savefig(FOLDER / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
