"""The outcome of `sample`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxde._base.compiling import for_caller
from jaxde._base.layout import Layout
from jaxde._base.module import static
from jaxde._base.programs import compiled
from jaxde._base.types import PyTree
from jaxde.engine.record import Status
from jaxde.results.diagnostics import diagnose
from jaxde.results.minima import Listing
from jaxde.results.result import Result
from jaxde.results.tables import aligned
from jaxde.solvers.sampling.solver import Memory

_HIGHEST_RHAT = 1.01
_LEAST_SIZE = 400
_MIXED = "The chains agree, and have enough independent draws."


class Samples(Result):
    """Draws from a density. Printed, a single run is a table of each parameter's mean, deviation and 95% interval.

    Attributes:
        x: the draws, shaped like a solution with (chains, draws) in front. The warm-up is left out.
        fun: the log-density of each draw.
        rhat: the rank-normalised split R̂ of each parameter, which is 1 if the chains agree.
        ess: its effective sample size, which is how many independent draws would be as good.
        success: whether every R̂ is below 1.01, every size above 400, and every mode that was found within reach.
        aux: that of the best point.
    """

    rhat: PyTree
    ess: PyTree
    layout: Layout = static()

    def as_dict(self) -> dict[str, np.ndarray]:
        """The draws as NumPy arrays under their parameters' names, as ArviZ and pandas take them."""
        leaves = self.layout.as_given("the draws", self.x)
        return {name or "x": np.asarray(leaf) for name, leaf in zip(self.layout.names, leaves, strict=True)}

    @property
    def message(self) -> str | list:
        """The status in words; for a batch, nested lists of them."""
        return np.where(self.success, _MIXED, super().message).tolist()

    def __repr__(self) -> str:
        if not self._is_one_run:
            return super().__repr__()
        rows = [["parameter", "mean", "deviation", "2.5%", "97.5%", "rhat", "ess", ""]]
        diagnostics = (self.layout.as_given("the draws", tree) for tree in (self.rhat, self.ess))
        for (name, draws), rhat, ess in zip(self.as_dict().items(), *diagnostics, strict=True):
            for index in np.ndindex(np.shape(rhat)):
                place = str(list(index)) if index else ""
                rows.append(
                    [name + place, *_summary(draws[:, :, *index]), f"{rhat[index]:.3f}", f"{ess[index]:.0f}", ""]
                )
        chains, count = np.shape(self.fun)
        verdict = f"{'' if self.success else 'No success. '}{self.message}"
        return "\n".join([*aligned(rows), f"{chains} chains of {count} draws, {self.nfev} evaluations", verdict])


def _summary(draws: np.ndarray) -> list[str]:
    if draws.dtype.kind not in "iuf":
        return [""] * 4
    draws = draws.astype(float)
    mean, deviation = draws.mean(), draws.std()
    digits = int(np.clip(np.log10(abs(mean) / deviation), 1, 12)) + 3 if mean and deviation > 0 else 4
    low, high = np.quantile(draws, [0.025, 0.975])
    return [f"{mean:.{digits}g}", f"{deviation:.3g}", f"{low:.{digits}g}", f"{high:.{digits}g}"]


@compiled
def _read(listing: Listing, memory: Memory) -> dict[str, Any]:
    problem = listing.problem
    table = memory.draws.evenly(listing.size)
    x = table[..., :-1]
    is_integer = problem.layout.is_integer
    rhat, ess = lax.map(diagnose, jnp.moveaxis(jnp.where(is_integer[None, None], jnp.round(x), x), 2, 0))
    # Draws that are all equal are right for a fixed parameter, and may be for an integer.
    is_constant = jnp.equal(*problem.bounds) | (is_integer & (jnp.round(x) == jnp.round(x[:1, :1])).all(axis=(0, 1)))
    rhat = jnp.where(is_constant, 1, rhat)
    ess = jnp.where(is_constant, x.shape[0] * x.shape[1], ess)
    has_mixed = ((rhat < _HIGHEST_RHAT) & (ess > _LEAST_SIZE)).all() & (memory.draws.taken >= 4)
    has_draws = memory.draws.taken > 0
    return {
        "x": problem.layout.split(jnp.where(has_draws, x, memory.chains.x[:, None])),
        "fun": jnp.where(has_draws, -table[..., -1], jnp.nan),
        "rhat": jnp.where(has_draws, rhat, jnp.nan),
        "ess": jnp.where(has_draws, ess, 0),
        "is_unmixed": ~has_mixed,
        "misses_a_peak": has_draws & (memory.misses_a_peak | memory.peaks.are_some_unknown),
    }


def samples_of(result: Result, listing: Listing, memory: Memory) -> Samples:
    """Return `listing.size` draws of each chain, with their diagnostics."""
    layout = listing.problem.layout
    found = for_caller(_read(listing, jax.lax.stop_gradient(memory)), listing.dtype)
    samples = result.extended(
        Samples,
        x=layout.solution(found["x"]),
        fun=found["fun"],
        rhat=layout.shaped(found["rhat"]),
        ess=layout.shaped(found["ess"]),
        layout=layout,
    )
    return samples.failing(found["misses_a_peak"], Status.TOO_MANY_MODES).failing(found["is_unmixed"], Status.UNMIXED)
