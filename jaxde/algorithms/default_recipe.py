"""The phases of the default algorithm, and the rules that end and prolong them."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde.contract import Algorithm, Chain, Solver, Task
from jaxde.contract.phases import longest_single_round
from jaxde.hybrids import multi_start as starts
from jaxde.hybrids.chain import phase
from jaxde.hybrids.whole_batches import InWholeBatches
from jaxde.operators import Generation
from jaxde.solvers import cma_es as cma
from jaxde.solvers.coordinate_search import coordinate_search

_FULL_COVARIANCE_UP_TO = 100
_SWEEPS_FROM = 5
_AMPLE = 5000  # evaluations per dimension


def recipe(de: Algorithm, task: Task) -> Chain:
    """Return the phases that `relay` describes."""
    length = longest_single_round(task)
    is_ample = length >= _AMPLE * task.dim
    is_large = task.dim > _FULL_COVARIANCE_UP_TO
    has_descents = not (task.is_noisy or task.integers.all())
    has_sweeps = task.dim >= _SWEEPS_FROM and length >= 40 * task.dim
    # Descents exploit a first guess. Where there is one, or there are none, the other searches must do so too.
    fresh = has_descents and not task.has_x0

    candidates = min(max(4, task.dim), 20, de.first_size)
    descents = (
        starts.multi_start(candidates=candidates).bind(task._replace(budget=length // 10)) or starts.multi_start()
    )
    # With an ample budget the DE makes better use of it than CMA-ES, unless noise misleads its selection.
    cma_limit = (400 if is_ample and not task.is_noisy else 1200) * max(task.dim, task.width // 4)
    cma_share = 0.75 if is_large else 0.54
    cma_es = _cma_es(task, min(cma_limit, int(0.6 * length)), de.first_size, is_large)
    second_share = 0.3 * (0.75 - min(cma_share, cma_limit / length))

    first_descents = phase(descents, share=0.1, until=_differences_are_spent, extend=_leader_goes_on)
    sweeps = phase(coordinate_search(), share=0.01, extend=_always)
    adaptation = phase(
        cma_es, share=cma_share, evaluations=cma_limit, fresh=not task.has_x0, until=_cma_lags, extend=_cma_gains
    )
    more_descents = phase(descents, share=second_share or 0.01, when=_descents_lead)
    evolution = phase(_widened(de, task), fresh=fresh)
    last_descent = phase(descents, share=0.011, evaluations=100 * task.dim)

    legs = [
        (0, first_descents, has_descents),
        (3, sweeps, has_sweeps),
        (1, adaptation, task.dim > 1),
        (0, more_descents.replace(evaluations=max(1, round(second_share * length))), has_descents and task.dim > 1),
        (2, evolution, True),
        (0, last_descent, has_descents),
    ]
    phases = tuple(each.replace(labels=(("leg", leg),)) for leg, each, applies in legs if applies)
    return Chain(phases=phases, repeat=True, strict=False, batch_size=task.width, avoids_bounds=True)


def _cma_es(task: Task, window: int, most: int, is_large: bool) -> Solver:
    """It gets as many samples as still leave it the generations that it needs to converge."""
    affordable = min(window // 300, 64) if is_large else min(window // (100 + 20 * task.dim), most)
    samples = max(affordable, min(cma.hansen_size(task.dim, window), most), _free_width(task), 4)
    return cma.cma_es(pop_size=task.in_whole_batches(samples), diagonal=is_large)


def _free_width(task: Task) -> int:
    """Return the least generation of a traced function with an ample budget, where short ones would take the time."""
    return min(task.dim, 32) if task.batch_size is None and task.budget >= _AMPLE * task.dim else 1


def _widened(de: Algorithm, task: Task) -> Solver:
    """Return the DE with a population of whole batches, which does not shrink below one."""
    de = de.replace(pop_size=task.in_whole_batches(de.first_size))
    if (final_size := getattr(de, "final_size", None)) is None:
        return de
    de = de.replace(final_size=min(task.in_whole_batches(max(final_size, _free_width(task))), de.first_size))
    return de if task.width == 1 else InWholeBatches(inner=de, batch_size=task.width)


def _always(gen: Generation, memory: object) -> Array:
    return gen.nfev < gen.evaluations_left


def _differences_are_spent(gen: Generation, memory: starts.Memory) -> Array | bool:
    """Descents are dear without gradients. They still go on under constraints, which need them most."""
    if gen.has_gradients or gen.incumbent.violation is not None:
        return False
    iterations = gen.nfev // jnp.maximum(gen.dim, gen.nfev // jnp.maximum(gen.nit, 1))
    return (iterations >= 400 + 6 * gen.dim) | (~memory.leads.any() & (iterations >= 200))


def _leader_goes_on(gen: Generation, memory: starts.Memory) -> Array:
    """A descent that has reached the incumbent may finish, within two and a half times the phase's share."""
    return (memory.leads & (memory.descent.iterations > 0)).any() & (gen.nfev // 5 < gen.budget // 2)


def _cma_lags(gen: Generation, memory: cma.Memory) -> Array:
    scatter = jnp.ptp(gen.population.fitness[: gen.rows // 2])
    gap = memory.distribution.median - gen.incumbent.fitness
    cannot_catch_up = (gap > starts.ITERATIONS_TO_CATCH_UP * scatter) & gen.incumbent.is_feasible
    return memory.distribution.is_degenerate | cannot_catch_up


def _cma_gains(gen: Generation, memory: cma.Memory) -> Array:
    gap = memory.distribution.median - gen.incumbent.fitness
    return gen.leads & (starts.ITERATIONS_TO_CATCH_UP * memory.distribution.rate_of_improvement > gap)


def _descents_lead(gen: Generation) -> Array:
    """Where descents have beaten CMA-ES, the problem's basins are wide, and more descents pay best."""
    return ~gen.leads & gen.has_gradients
