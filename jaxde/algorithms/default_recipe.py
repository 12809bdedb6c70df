"""The phases of the default algorithm, and the rules that end and prolong them.

A share is a fraction of a round. The comments say what each number is for, and its value comes from experiments. The
manual's page "Choosing an algorithm" measures the whole.
"""

from __future__ import annotations

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.contract import Algorithm, Chain, Phase, Solver, Task
from jaxde.contract.phases import default_chain, longest_single_round
from jaxde.operators import Generation
from jaxde.solvers.cma import solver as cma
from jaxde.solvers.coordinates.solver import coordinate_search
from jaxde.solvers.descents import multi_start as starts
from jaxde.solvers.option_search import OptionSearch
from jaxde.solvers.order_search import OrderSearch
from jaxde.solvers.whole_batches import in_whole_batches

# With this many evaluations per dimension, the DE makes better use of them than CMA-ES does.
_AMPLE = 5000

# The descents solve a smooth problem at once, and otherwise cost little.
_DESCENTS_SHARE = 0.1
_MOST_DESCENTS_SHARE = 0.5  # under a small budget nothing else pays so soon, but the others must get their turn
_BATCHES_TO_DESCEND = 8  # the least with which a descent gets anywhere
_GRADIENTS_TO_DESCEND = 20  # likewise, each taken by differences
_MOST_CANDIDATES = 20  # for the first descent's start; one per dimension picks a fair basin
_MORE_DESCENTS_PART = 0.3  # of what CMA-ES leaves, so that the DE still gets most of that
_LAST_DESCENT_SHARE = 0.011  # enough for the last digits, which a DE finds slowly
_LAST_DESCENT_PER_DIMENSION = 100  # evaluations
# Without gradients, the descents end after this many iterations, and sooner if none has the best point.
_ITERATIONS = 400
_ITERATIONS_PER_DIMENSION = 6  # since BFGS learns the curvature one direction at a time
_ITERATIONS_BEHIND = 200
# With gradients and constraints a generation takes far longer than its evaluations, so their number is limited.
_CONSTRAINED_GENERATIONS = 300
_CONSTRAINED_GENERATIONS_PER_DIMENSION = 10
_CONSTRAINED_WORK = 200_000  # generations times D², by which small problems may have more

# The coordinate search needs little to find out whether it applies, and is extended if it does.
_SWEEPS_SHARE = 0.005
_SWEEPS_FROM = 5  # dimensions; in fewer, the others solve a separable function as soon
_LEAST_SWEEPS = 40  # that the round must pay for
_LEAST_SWEEPS_WITH_OPTIONS = 200  # since a Choice seldom is separable from the rest

# CMA-ES needs this many evaluations per dimension to converge, or with an ample budget to show that it leads.
_CMA_PER_DIMENSION = 1200
_CMA_PER_DIMENSION_IF_AMPLE = 400
_NEAR_X0_SHARE = 0.05  # a good x0 needs only refining, and a bad one should cost little
_UP_TO_CMA = 0.64  # the shares up to its end, which leave the DE a third
_UP_TO_CMA_IF_FAVOURED = 0.88
_UP_TO_DE = 0.93  # the DE and the last descent keep the rest, whatever the others take
_LEAST_CMA_SHARE = 0.01
_USUAL_CMA_SHARE = 0.6  # for which its samples are counted
_FULL_COVARIANCE_UP_TO = 100  # dimensions; beyond, the matrix costs more time and evaluations than it saves
_LEAST_DE_GENERATIONS = 200  # with fewer in a round, CMA-ES is favoured
# It takes as many samples as still leave it this many generations.
_CMA_GENERATIONS = 100
_CMA_GENERATIONS_PER_DIMENSION = 20
_DIAGONAL_GENERATIONS = 300
_MOST_FREE_WIDTH = 64  # points in a generation; more would be no quicker per point
# Its first step size beside the best point. After a change of options, the other parameters have further to go.
_WARM_SIGMA = 0.01
_WARM_SIGMA_WITH_OPTIONS = 0.05

# With noise and many parameters, as for a policy, the budget goes to a diagonal CMA-ES whose samples average the noise.
_AVERAGING_FROM = 30  # dimensions
_AVERAGING_UP_TO = 20  # times D² evaluations; with more, the whole covariance can be learnt
_AVERAGING_GENERATIONS = 110  # in its usual share
_MOST_AVERAGED_SAMPLES = 256

# CMA-ES stays around x0 then, since random weights saturate a network. So it does if it could not catch up from afar.
_SIGMA_AROUND_X0 = 0.1
_TO_START_AFRESH = 50  # evaluations per dimension

# The other options of a Choice are each tried a few times, and CMA-ES then adapts the rest to the best.
_TRIALS_PER_OPTION = 3
_MOST_OPTIONS_SHARE = 0.1
_REFINING_PER_DIMENSION = 60  # evaluations
_MOST_REFINING_SHARE = 0.3

# Beside an order, the DE gets a share in proportion to the other coordinates, and descents refine those at the end.
_MOST_DE_SHARE_WITH_ORDERS = 0.6
_DESCENTS_SHARE_WITH_ORDERS = 0.05


class _Kind(enum.IntEnum):
    """The number that a phase shows in the trace "leg"."""

    DESCENTS = 0
    CMA = 1
    DE = 2
    COORDINATES = 3
    OPTIONS = 4
    ORDERS = 5


class _Shares(NamedTuple):
    """Of a round. The DE takes the rest."""

    first_descents: float
    cma: float
    more_descents: float
    options: float
    refining: float  # CMA-ES again, close to the best point


def recipe(de: Algorithm, task: Task) -> Chain:
    """Return the phases that `relay` describes."""
    if task.orders:
        return _recipe_for_orders(de, task)
    length = longest_single_round(task)
    shares = _shares(task, length)
    phases = []

    def add(kind: _Kind, solver: Solver, **options: Any) -> None:
        phases.append(_phase(kind, solver, **options))

    descents = starts.multi_start(candidates=min(max(4, task.dim), _MOST_CANDIDATES, de.first_size))
    descents = descents.bind(task._replace(budget=length // round(1 / _DESCENTS_SHARE))) or descents
    # Noise misleads the DE's selection, so CMA-ES then keeps its whole part.
    is_for_de = length >= _AMPLE * task.dim and not task.is_noisy
    cma_limit = (_CMA_PER_DIMENSION_IF_AMPLE if is_for_de else _CMA_PER_DIMENSION) * max(task.dim, task.width // 4)
    cma_es = _cma_es(task, min(cma_limit, int(_USUAL_CMA_SHARE * length)), de.first_size)
    cma_rules: dict[str, Any] = {"evaluations": cma_limit, "until": _cma_lags, "extend": _cma_gains}
    least_sweeps = _LEAST_SWEEPS_WITH_OPTIONS if any(task.options) else _LEAST_SWEEPS

    if _has_descents(task):
        add(_Kind.DESCENTS, descents, share=shares.first_descents, until=_descents_are_spent, extend=_leader_goes_on)
    if task.dim >= _SWEEPS_FROM and length >= least_sweeps * task.dim:
        add(_Kind.COORDINATES, coordinate_search(), share=_SWEEPS_SHARE, extend=_sweeps_go_on)
    if task.dim > 1:
        add(_Kind.CMA, cma_es, share=_NEAR_X0_SHARE, when=None if task.has_x0 else _never, **cma_rules)
        # It must not use up the round on the wrong options.
        rules = cma_rules | {"extend": None} if shares.options else cma_rules
        if task.has_x0 and (_must_average(task) or length < _TO_START_AFRESH * task.dim):
            add(_Kind.CMA, cma_es.replace(warm_sigma=_SIGMA_AROUND_X0), share=shares.cma, **rules)
        else:
            add(_Kind.CMA, cma_es, share=shares.cma, fresh=True, **rules)
    if shares.options:
        add(_Kind.OPTIONS, OptionSearch(), share=shares.options)
    if shares.refining:
        add(_Kind.CMA, cma_es, share=shares.refining, **cma_rules)
    if _has_descents(task) and task.dim > 1:
        left = 1 - _NEAR_X0_SHARE - shares.first_descents - min(shares.cma, cma_limit / length)
        evaluations = max(1, round(_MORE_DESCENTS_PART * left * length))
        share = min(_MORE_DESCENTS_PART * left, shares.more_descents)
        add(
            _Kind.DESCENTS,
            descents,
            share=share,
            evaluations=evaluations,
            when=_descents_lead,
            until=_descents_are_spent,
        )
    add(_Kind.DE, in_whole_batches(de, task, _free_width(task)), fresh=not task.has_x0)
    if _has_descents(task):
        add(_Kind.DESCENTS, descents, share=_LAST_DESCENT_SHARE, evaluations=_LAST_DESCENT_PER_DIMENSION * task.dim)
    return default_chain(phases, task, repeat=True)


def _recipe_for_orders(de: Algorithm, task: Task) -> Chain:
    """Differences of keys say little about an order, so most of the budget goes to moves of the order itself."""
    others = 1 - sum(size for _, size in task.orders) / task.dim
    phases = []
    if others:
        search = in_whole_batches(de, task, _free_width(task))
        phases.append(_phase(_Kind.DE, search, share=_MOST_DE_SHARE_WITH_ORDERS * others))
    phases.append(_phase(_Kind.ORDERS, OrderSearch()))
    if _has_descents(task):
        phases.append(_phase(_Kind.DESCENTS, starts.multi_start(), share=_DESCENTS_SHARE_WITH_ORDERS))
    return default_chain(phases, task, repeat=True)


def _phase(kind: _Kind, solver: Solver, **options: Any) -> Phase:
    return Phase(solver=solver, labels=(("leg", kind.value),), **options)


def _has_descents(task: Task) -> bool:
    return not (task.is_noisy or task.integers.all())


def _must_average(task: Task) -> bool:
    is_short = task.dim > _FULL_COVARIANCE_UP_TO or task.budget < _AVERAGING_UP_TO * task.dim**2
    return task.is_noisy and task.dim >= _AVERAGING_FROM and is_short


def _shares(task: Task, length: int) -> _Shares:
    first = _DESCENTS_SHARE
    if not (task.is_noisy or task.integers.any()):
        for_gradients = _GRADIENTS_TO_DESCEND * task.dim if task.dim <= _FULL_COVARIANCE_UP_TO else 0
        needed = max(for_gradients, _BATCHES_TO_DESCEND * task.width)
        first = min(max(first, needed / length), _MOST_DESCENTS_SHARE)
    if _has_descents(task) and task.has_switches:
        # Only a descent can follow the integers into the narrow region that they leave the real variables.
        first = _MOST_DESCENTS_SHARE

    options = 0.0
    refining = 0.0
    if OptionSearch().bind(task) is not None:
        options = min(_MOST_OPTIONS_SHARE, _TRIALS_PER_OPTION * sum(task.options) / length)
        if task.dim > 1:
            refining = min(_MOST_REFINING_SHARE, _REFINING_PER_DIMENSION * task.dim / length) * (1 - first)
    taken = first + options + refining

    # A DE gets little done in many dimensions, or in few generations.
    has_few_generations = length < _LEAST_DE_GENERATIONS * (task.dim if options else task.width)
    is_favoured = task.dim > _FULL_COVARIANCE_UP_TO or has_few_generations or _must_average(task)
    cma = max(_LEAST_CMA_SHARE, (_UP_TO_CMA_IF_FAVOURED if is_favoured else _UP_TO_CMA) - taken)
    return _Shares(first, cma, more_descents=_UP_TO_DE - taken - cma, options=options, refining=refining)


def _cma_es(task: Task, window: int, most: int) -> Solver:
    """Return CMA-ES with as many samples as still leave it the generations that it needs to converge."""
    is_large = task.dim > _FULL_COVARIANCE_UP_TO or _must_average(task)
    if _must_average(task):
        affordable = min(window // _AVERAGING_GENERATIONS, _MOST_AVERAGED_SAMPLES)
    elif is_large:
        affordable = min(window // _DIAGONAL_GENERATIONS, _MOST_FREE_WIDTH)
    else:
        affordable = min(window // (_CMA_GENERATIONS + _CMA_GENERATIONS_PER_DIMENSION * task.dim), most)
    samples = max(affordable, min(cma.hansen_size(task.dim, window), most), _free_width(task), 4)
    solver = cma.cma_es(pop_size=task.in_whole_batches(samples), diagonal=is_large)
    return solver.replace(warm_sigma=_WARM_SIGMA_WITH_OPTIONS if any(task.options) else _WARM_SIGMA)


def _free_width(task: Task) -> int:
    """Return the least generation of a traced function with an ample budget, where short ones would take the time."""
    if task.batch_size is not None or task.budget < _AMPLE * task.dim:
        return 1
    return min(8 * math.ceil(task.dim / 4), _MOST_FREE_WIDTH)  # 2·D, in whole vectors of eight


def _never(gen: Generation) -> bool:
    return False


def _sweeps_go_on(gen: Generation, memory: object) -> Array | bool:
    """The coordinate search stops if the function is not separable. Otherwise it may take half of what is left."""
    return gen.nfev < gen.evaluations_left


def _descents_are_spent(gen: Generation, memory: starts.Memory) -> Array | bool:
    """Descents are dear without gradients, except under constraints, which need them most."""
    if gen.incumbent.violation is not None:
        least = _CONSTRAINED_GENERATIONS + _CONSTRAINED_GENERATIONS_PER_DIMENSION * gen.dim
        return gen.has_gradients and gen.nit >= max(least, _CONSTRAINED_WORK // gen.dim**2)
    if gen.has_gradients:
        return False
    iterations = gen.nfev // jnp.maximum(gen.dim, gen.nfev // jnp.maximum(gen.nit, 1))
    are_behind = ~memory.leads.any() & (iterations >= _ITERATIONS_BEHIND)
    return are_behind | (iterations >= _ITERATIONS + _ITERATIONS_PER_DIMENSION * gen.dim)


def _leader_goes_on(gen: Generation, memory: starts.Memory) -> Array:
    """A descent that has reached the incumbent may finish, within twice the phase's share."""
    return (memory.leads & (memory.descent.iterations > 0)).any() & (gen.nfev // 2 < gen.budget)


def _cma_lags(gen: Generation, memory: cma.Memory) -> Array:
    values = gen.population.fitness
    half = gen.index < (gen.rows if gen.true_size is None else gen.true_size) // 2
    highest = jnp.max(values, where=half, initial=-jnp.inf)
    scatter = highest - jnp.min(values, where=half, initial=jnp.inf)
    # The running median trails far behind a search that converges fast.
    gap = jnp.minimum(memory.distribution.median, highest) - gen.incumbent.fitness
    cannot_catch_up = (gap > starts.ITERATIONS_TO_CATCH_UP * scatter) & gen.incumbent.is_feasible
    return memory.distribution.is_degenerate | cannot_catch_up


def _cma_gains(gen: Generation, memory: cma.Memory) -> Array:
    gap = memory.distribution.median - gen.incumbent.fitness
    return gen.leads & (starts.ITERATIONS_TO_CATCH_UP * memory.distribution.rate_of_improvement > gap)


def _descents_lead(gen: Generation) -> Array:
    """Where descents have beaten CMA-ES, the problem's basins are wide, and more descents pay best."""
    return ~gen.leads & gen.has_gradients
