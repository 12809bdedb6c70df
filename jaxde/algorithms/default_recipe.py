"""The phases of the default algorithm, and the rules that end and prolong them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.contract import Algorithm, Chain, Solver, Task
from jaxde.contract.phases import longest_single_round
from jaxde.hybrids import multi_start as starts
from jaxde.hybrids.chain import phase
from jaxde.hybrids.whole_batches import in_whole_batches
from jaxde.operators import Generation
from jaxde.solvers import cma_es as cma
from jaxde.solvers.coordinate_search import coordinate_search
from jaxde.solvers.option_search import OptionSearch

_FULL_COVARIANCE_UP_TO = 100
_SWEEPS_FROM = 5
_BATCHES_TO_DESCEND = 8
_GRADIENTS_TO_DESCEND = 20
_AMPLE = 5000  # evaluations per dimension


class _Shares(NamedTuple):
    """Of a round. The DE takes the rest."""

    first_descents: float
    cma: float
    more_descents: float
    options: float
    refining: float  # CMA-ES again, close to the best point


def recipe(de: Algorithm, task: Task) -> Chain:
    """Return the phases that `relay` describes."""
    length = longest_single_round(task)
    has_descents = _has_descents(task)
    has_sweeps = task.dim >= _SWEEPS_FROM and length >= (200 if any(task.options) else 40) * task.dim
    has_cma = task.dim > 1
    shares = _shares(task, length)

    descents = starts.multi_start(candidates=min(max(4, task.dim), 20, de.first_size))
    descents = descents.bind(task._replace(budget=length // 10)) or descents
    # With an ample budget the DE makes better use of it than CMA-ES, unless noise misleads its selection.
    is_for_de = length >= _AMPLE * task.dim and not task.is_noisy
    cma_limit = (400 if is_for_de else 1200) * max(task.dim, task.width // 4)
    cma_es = _cma_es(task, min(cma_limit, int(0.6 * length)), de.first_size)
    cma_rules: dict[str, Any] = {"evaluations": cma_limit, "until": _cma_lags, "extend": _cma_gains}
    # The second descents get three tenths of what CMA-ES leaves, if the shares have room for that.
    second_share = 0.3 * (0.95 - shares.first_descents - min(shares.cma, cma_limit / length))
    second_rules: dict[str, Any] = {"when": _descents_lead, "until": _descents_are_spent}
    second_rules["evaluations"] = max(1, round(second_share * length))

    first_descents = phase(descents, share=shares.first_descents, until=_descents_are_spent, extend=_leader_goes_on)
    sweeps = phase(coordinate_search(), share=0.005, extend=_sweeps_go_on)
    near_x0 = phase(cma_es, share=0.05, when=None if task.has_x0 else _never, **cma_rules)
    adaptation = phase(cma_es, share=shares.cma, fresh=True, **cma_rules)
    if shares.options:  # it must not use up the round on the wrong options
        adaptation = adaptation.replace(extend=None)
    options = phase(OptionSearch(), share=shares.options or None)
    refining = phase(cma_es, share=shares.refining or None, **cma_rules)
    more_descents = phase(descents, share=min(second_share, shares.more_descents), **second_rules)
    evolution = phase(in_whole_batches(de, task, _free_width(task)), fresh=not task.has_x0)
    last_descent = phase(descents, share=0.011, evaluations=100 * task.dim)

    legs = [
        (0, first_descents, has_descents),
        (3, sweeps, has_sweeps),
        (1, near_x0, has_cma),
        (1, adaptation, has_cma),
        (4, options, shares.options > 0),
        (1, refining, shares.refining > 0),
        (0, more_descents, has_descents and has_cma),
        (2, evolution, True),
        (0, last_descent, has_descents),
    ]
    phases = tuple(each.replace(labels=(("leg", leg),)) for leg, each, applies in legs if applies)
    return Chain(phases=phases, repeat=True, strict=False, batch_size=task.width, avoids_bounds=not task.has_switches)


def _has_descents(task: Task) -> bool:
    return not (task.is_noisy or task.integers.all())


def _shares(task: Task, length: int) -> _Shares:
    first = 0.1
    if not (task.is_noisy or task.integers.any()):  # under a small budget, nothing else pays so soon
        in_evaluations = _GRADIENTS_TO_DESCEND * task.dim if task.dim <= _FULL_COVARIANCE_UP_TO else 0
        first = min(max(first, max(in_evaluations, _BATCHES_TO_DESCEND * task.width) / length), 0.5)
    if _has_descents(task) and task.has_switches:
        first = 0.5  # only a descent can follow the integers into the narrow region that they leave the real variables

    options = 0.0
    refining = 0.0
    if OptionSearch().bind(task) is not None:
        options = min(0.1, 3 * sum(task.options) / length)
        refining = min(0.3, 60 * task.dim / length) * (1 - first) * (task.dim > 1)
    taken = first + options + refining

    # A DE gets little done in many dimensions, or in few generations.
    is_for_cma = task.dim > _FULL_COVARIANCE_UP_TO or length < 200 * (task.dim if options else task.width)
    cma = max(0.01, (0.88 if is_for_cma else 0.64) - taken)
    return _Shares(first, cma, more_descents=0.93 - taken - cma, options=options, refining=refining)


def _cma_es(task: Task, window: int, most: int) -> Solver:
    """It gets as many samples as still leave it the generations that it needs to converge."""
    is_large = task.dim > _FULL_COVARIANCE_UP_TO
    affordable = min(window // 300, 64) if is_large else min(window // (100 + 20 * task.dim), most)
    samples = max(affordable, min(cma.hansen_size(task.dim, window), most), _free_width(task), 4)
    return cma.cma_es(pop_size=task.in_whole_batches(samples), diagonal=is_large).replace(
        warm_sigma=0.05 if any(task.options) else 0.01
    )


def _free_width(task: Task) -> int:
    """Return the least generation of a traced function with an ample budget, where short ones would take the time."""
    return min(8 * math.ceil(task.dim / 4), 64) if task.batch_size is None and task.budget >= _AMPLE * task.dim else 1


def _never(gen: Generation) -> bool:
    return False


def _sweeps_go_on(gen: Generation, memory: object) -> Array | bool:
    """The search ends by itself unless it pays. Then it may take half of what is left."""
    return gen.nfev < gen.evaluations_left


def _descents_are_spent(gen: Generation, memory: starts.Memory) -> Array | bool:
    """Descents are dear without gradients, except under constraints, which need them most.

    With both, every generation solves a quadratic programme, which takes far longer than its three evaluations.
    """
    if gen.incumbent.violation is not None:
        return gen.has_gradients and gen.nit >= max(300 + 10 * gen.dim, 200_000 // gen.dim**2)
    if gen.has_gradients:
        return False
    iterations = gen.nfev // jnp.maximum(gen.dim, gen.nfev // jnp.maximum(gen.nit, 1))
    return (iterations >= 400 + 6 * gen.dim) | (~memory.leads.any() & (iterations >= 200))


def _leader_goes_on(gen: Generation, memory: starts.Memory) -> Array:
    """A descent that has reached the incumbent may finish, within twice the phase's share."""
    return (memory.leads & (memory.descent.iterations > 0)).any() & (gen.nfev // 2 < gen.budget)


def _cma_lags(gen: Generation, memory: cma.Memory) -> Array:
    values = gen.population.fitness[: gen.rows // 2]
    scatter = jnp.ptp(values)
    # The running median trails far behind a search that converges fast.
    gap = jnp.minimum(memory.distribution.median, values.max()) - gen.incumbent.fitness
    cannot_catch_up = (gap > starts.ITERATIONS_TO_CATCH_UP * scatter) & gen.incumbent.is_feasible
    return memory.distribution.is_degenerate | cannot_catch_up


def _cma_gains(gen: Generation, memory: cma.Memory) -> Array:
    gap = memory.distribution.median - gen.incumbent.fitness
    return gen.leads & (starts.ITERATIONS_TO_CATCH_UP * memory.distribution.rate_of_improvement > gap)


def _descents_lead(gen: Generation) -> Array:
    """Where descents have beaten CMA-ES, the problem's basins are wide, and more descents pay best."""
    return ~gen.leads & gen.has_gradients
