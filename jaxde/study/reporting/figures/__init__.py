"""The plots of a report, sized for a printed page. They use no pyplot state and need no display."""

from __future__ import annotations

from collections.abc import Iterator

from jaxde.study.reporting import tables
from jaxde.study.reporting.figures.functions import box_plots, convergence, pages, trace_plots
from jaxde.study.reporting.figures.overall import critical_difference, rank_bars, runtime_distribution
from jaxde.study.reporting.figures.parameters import heat_map, heat_maps, sweep_plots
from jaxde.study.reporting.figures.style import STYLE, Plot
from jaxde.study.storing.results import Results

__all__ = ["STYLE", "Plot", "box_plots", "convergence", "heat_map", "heat_maps", "plots", "rank_bars"]


def plots(results: Results, mean: bool = False) -> Iterator[Plot]:
    """Every plot that the finished cells allow. Make and save them under `matplotlib.rc_context(STYLE)`."""
    for dim in filter(results.started, results.dims):
        kinds = (
            [critical_difference(results, dim)],
            [rank_bars(results, dim)],
            [runtime_distribution(results, dim)],
            sweep_plots(results, dim),
            heat_maps(results, dim),
            [convergence(results, dim, mean, page) for page in pages(results, dim)],
            [box_plots(results, dim, page) for page in pages(results, dim, for_boxes=True)],
            *zip(*(trace_plots(results, dim, page) for page in pages(results, dim)), strict=True),
        )
        for kind in kinds:
            for number, plot in enumerate(filter(None, kind), 1):
                numbered = plot._replace(name=f"{plot.name}-{number}", title=f"{plot.title} ({number})")
                yield tables.at_dim(plot if number == 1 else numbered, dim)
