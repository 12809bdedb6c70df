"""Run the papers' studies, and remake their summaries and pictures in docs/results.

    python scripts/docs/results.py                      # all of them, which takes hours
    python scripts/docs/results.py guan-figure6 mondal

The runs are kept in --out, so the same command goes on after an interruption.
"""

from __future__ import annotations

import argparse
import dataclasses
import shutil
from collections.abc import Callable
from pathlib import Path

import jax
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from jaxde.study import Results, Study, paper_names, run_study
from jaxde.study.reporting import figures

FOLDER = Path(__file__).parents[2] / "docs" / "results"


def mean_errors(*functions: int) -> Callable[[Results], Figure]:
    return lambda results: figures.convergence(results, 30, mean=True, functions=list(functions)).figure


def grid_of_f_and_cr(results: Results) -> Figure:
    return figures.heat_map(results, 30).figure


def paths_on_schwefel(results: Results) -> Figure:
    """Every member of the study's one run, over the function's contours, and how that run compares with 1,000."""
    figure = Figure((figures.style.WIDTH, 2.6), layout="constrained")
    *maps, shares = figure.subplots(1, 3)
    axis = np.linspace(-500, 500, 200)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    styles = figures.style.styles_of(results, results.algorithms)
    for axes, cell in zip(maps, Study.from_paper("guan-figure6").cells(), strict=True):
        label = cell.place.algorithm
        opt = cell.optimizer()
        [key] = cell.keys()
        states = [opt.init(key)]
        while not states[-1].done:
            states.append(opt.step(states[-1], key))
        members = np.unique(np.concatenate([state.population for state in states]), axis=0)
        axes.contour(axis, axis, opt.problem.evaluate(grid.reshape(-1, 2)).reshape(200, 200), colors="0.85", zorder=0)
        axes.plot(*members.T, ".", color=styles[label]["color"], markersize=3)
        axes.plot(*states[0].population.T, "o", color="black", fillstyle="none", markersize=5)
        axes.plot(*states[-1].best_x, "x", color="black", markersize=6)
        axes.plot(*opt.problem.optimum, "*", color="black", fillstyle="none", markersize=10)
        axes.set(title=f"{label}: error {results.errors[cell.place][0]:.3g}", aspect=1)

        errors = np.asarray(jax.vmap(opt.run)(dataclasses.replace(cell, runs=1000).keys()).fun)
        shares.ecdf(errors, color=styles[label]["color"], linestyle=styles[label]["linestyle"], label=label)
        print(f"{label} ends within 1 of the optimum in {np.sum(errors < 1)} of {len(errors):,} runs")
    shares.set(title="1,000 runs", xlabel="final error", ylabel="share of runs with at most that error")
    shares.legend(loc="lower right")
    return figure


PICTURES: dict[str, tuple[str, Callable[[Results], Figure]]] = {
    "wang2016-table2": ("wang2016-figures-1-2", mean_errors(2, 6)),
    "wang2016-table3": ("wang2016-figure-3", mean_errors(3)),
    "wang2016-figure4": ("wang2016-figure-4", grid_of_f_and_cr),
    "guan-figure6": ("guan-figure-6", paths_on_schwefel),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=paper_names())
    parser.add_argument("--out", type=Path, default=Path("results/papers"))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in given.names:
        study = Study.from_paper(name)
        results = run_study(study, given.out / name)
        shutil.copy(given.out / name / "summary.csv", FOLDER / f"{name}.csv")
        if name in PICTURES:
            file, draw = PICTURES[name]
            with mpl.rc_context(figures.STYLE):
                draw(results).savefig(FOLDER / f"{file}.png", dpi=150)


if __name__ == "__main__":
    main()
