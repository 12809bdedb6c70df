"""Stepping and running any algorithm on any problem."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import Array, Device
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.compiling import for_caller
from jaxde._base.layout import namespace, unmasked
from jaxde._base.module import Module, initialise, replace_unchecked, settings
from jaxde._base.types import Count, PyTree
from jaxde.chains.setup import Setup
from jaxde.chains.state import State, state_for_caller
from jaxde.contract import Algorithm, Solver
from jaxde.drivers import told
from jaxde.engine.record import MOST_EVALUATIONS
from jaxde.engine.stages import rows_worth_a_stage
from jaxde.operators.random import key_words
from jaxde.optimizer import routes
from jaxde.optimizer.binding import bind, check_front, history_counts, starting_points, task_of, with_evaluator_for
from jaxde.optimizer.resuming import resume
from jaxde.optimizer.tracing import trace_functions
from jaxde.problem import Problem
from jaxde.problem.call import Call
from jaxde.problem.precision import check_resolution
from jaxde.problem.reading import Objectives
from jaxde.problem.scores import Outputs, objective_values
from jaxde.results.result import Result, result_for

# Each optimizer's setup as it was last traced, so that a loop of steps does not trace the objective every time.
_traced_setups: weakref.WeakKeyDictionary[Optimizer, Setup] = weakref.WeakKeyDictionary()

Method = TypeVar("Method", bound=Callable)


def _as_own_work(method: Method) -> Method:
    @functools.wraps(method)
    def call(self: Optimizer, *arguments: Any, **keywords: Any) -> Any:
        with self.problem.own_work():
            return method(self, *arguments, **keywords)

    return call  # type: ignore[return-value]


class Optimizer(Module):
    """An algorithm applied to a problem.

    Every generation mixes its number into the key, so `step` may be given the same key each time.
    `run(key)` is `init(key)` followed by such steps.

    `init`, `advance` and `run` see the user's functions and their data as they are at the call. `step`, `ask` and
    `tell` go on with what the last of those saw.

    Args:
        algorithm: such as `jaxde.jade()`, or any other `Solver`, such as `jaxde.cma_es()` or a `jaxde.chain`.
        problem: what to minimise.
        budget: the most points to evaluate, the first population included.
        x0: a solution, or a stack of them, to put in the first population.
        target: stop after the generation in which a feasible value is at most this.
        patience: stop after this many generations in a row without a better point. In a chain that ends only the
            phase, and a whole round without a better point ends the run.
        stop: stop once this traceable function of the `State` returns True.
        history_at: ascending evaluation counts at which to record the best value so far.
        trace: also record F, CR, the success rate and more at those counts: see `State`.
        padding: the most rows that `run` may compute per counted one as a population shrinks. It gets there
            by compiling the generation for several sizes; `math.inf` compiles one. By default it aims at 1.5, but
            compiles only the sizes that should save more time than they take, given the objective's cost.
        expected_runs: for that default, the number of runs that will share the compilation.
        gradient: let an algorithm that can use exact gradients have them, if JAX can differentiate the functions.
        batch_size: how many evaluations cost no more than one. The default algorithm, `cma_es` and the local searches
            then fill whole batches; a named DE keeps its `pop_size`. By default it is the number of workers of a
            `map`, 1 for other host and told values, and for a traced function whatever suits the budget.
        devices: spread the points of each generation over these devices. The run is the same, up to rounding.

    Examples:
        >>> opt = jaxde.Optimizer(jaxde.jde(pop_size=20), jaxde.Problem(lambda x: x @ x, [-5, -5], 5), budget=1000)
        >>> key = jax.random.key(0)
        >>> print(opt.step(opt.init(key), key).nfev)
        40
        >>> jax.vmap(opt.run)(jax.random.split(key, 25)).fun.shape
        (25,)
    """

    setup: Setup
    algorithm: Any

    def __init__(
        self,
        algorithm: Solver,
        problem: Problem,
        budget: int,
        *,
        x0: PyTree = None,
        target: ArrayLike | None = None,
        patience: int | None = None,
        stop: Callable[[State], ArrayLike] | None = None,
        history_at: Sequence[int] | np.ndarray = (),
        trace: bool = False,
        padding: float | None = None,
        expected_runs: int = 50,
        gradient: bool = False,
        batch_size: int | None = None,
        devices: Sequence[Device] | None = None,
    ):
        if not isinstance(algorithm, Solver):
            raise TypeError(f"algorithm={algorithm!r} is not a Solver; use jaxde.jade() or jaxde.algorithm('JADE')")
        if not isinstance(problem, Problem):
            raise TypeError(f"problem={problem!r} is not a Problem; use jaxde.Problem(fun, lower, upper)")
        problem = problem.spread_over(devices)
        budget = checks.whole_number("budget", budget, 1, MOST_EVALUATIONS)
        checks.flags(gradient=gradient, trace=trace)
        algorithm = algorithm.sized(problem.dim, budget) if isinstance(algorithm, Algorithm) else algorithm
        task = task_of(problem, budget, batch_size, has_x0=x0 is not None)
        solvers, plan = bind(algorithm, task)
        if target is not None:
            checks.number("target", target)
        if patience is not None and not checks.is_traced(patience):
            patience = checks.whole_number("patience", patience, 1, MOST_EVALUATIONS)
        if stop is not None:
            checks.function("stop", stop)
        if padding not in (None, math.inf):
            checks.number("padding", padding, 1.1)
        worth = rows_worth_a_stage(problem.dim, checks.whole_number("expected_runs", expected_runs))
        counts = history_counts(history_at, budget, trace)
        check_front(problem, solvers, plan, target=target, patience=patience, history_at=counts or None)
        described = settings(jax.tree.map(lambda _: "a number", algorithm), "algorithm")
        setup = Setup(
            solvers=solvers,
            plan=plan,
            settings=tuple((name, str(value)) for name, value in described.items()),
            problem=with_evaluator_for(solvers, problem),
            box=problem.box.inner(~task.integers) if plan and plan.avoids_bounds else problem.box,
            batch_size=task.batch_size,
            x0=None if x0 is None else starting_points(x0, problem, algorithm, solvers[0], budget),
            target=None if target is None else problem.sign * target,
            patience=patience,
            history_at=counts,
            budget=budget,
            stop=stop if stop is None or isinstance(stop, Call) else Call(stop),
            padding=1.5 if padding is None else padding,
            min_saving=worth if padding is None else 0,
            trace=bool(trace),
            wants_gradients=bool(gradient),
        )
        initialise(self, setup=setup, algorithm=algorithm)

    def __repr__(self) -> str:
        return f"Optimizer({self.algorithm!r}, {self.problem!r}, budget={self.budget})"

    @property
    def problem(self) -> Problem:
        """The problem."""
        return self.setup.problem

    @property
    def budget(self) -> int:
        """The most points that a run evaluates."""
        return self.setup.budget

    @property
    def is_traceable(self) -> bool:
        """Whether a whole run can be one compiled program. Otherwise compiled steps take turns with Python."""
        return self.problem.evaluator.traceable

    def traced(self) -> Self:
        """Return this optimizer with the user's functions fixed as they are now."""
        setup = trace_functions(self.setup)
        if checks.is_traced(setup):
            _traced_setups.pop(self, None)
        else:
            _traced_setups[self] = setup
        return replace_unchecked(self, setup=setup)

    current = traced  # its name in release 0.2.0

    def _last_traced(self) -> Setup:
        return _traced_setups.get(self) or self.traced().setup

    @_as_own_work
    def init(self, key: Array) -> State:
        """Sample and evaluate the first population. Without an objective, the first `ask` returns it instead."""
        return state_for_caller(routes.init(self.traced().setup, _check_key(key)))

    @_as_own_work
    def ask(self, state: State, key: Array) -> tuple[PyTree, State]:
        """The next candidates, stacked, and the state to give to `tell`. `state.counted` says which count."""
        leaves, state = for_caller(told.ask(self._last_traced(), state, _check_key(key)), self.problem.dtype)
        return self.problem.layout.solution(leaves), state

    @_as_own_work
    def tell(
        self,
        state: State,
        values: ArrayLike,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
        aux: PyTree = None,
    ) -> State:
        """Finish the generation, given a value per candidate. Those of uncounted candidates are ignored, and
        outside `jit` may be left off. The other arguments have a row per value; each is needed only if the
        problem was made with `constraints=True`, `equalities=True` or `has_aux=True`."""
        if state.proposal is None:
            raise ValueError("tell needs the state that ask returned: candidates, state = opt.ask(state, key)")
        points, count, *_ = state.proposal
        values, constraints, equalities = map(unmasked, (values, constraints, equalities))
        xp = namespace(values, constraints, equalities)
        is_short = not checks.is_traced(count) and np.shape(xp.asarray(values))[:1] == (int(count),)
        shape = (int(count) if is_short else len(points),)
        columns = None
        if self.problem.has_front:
            values, columns = Objectives(count=state.output_count)(xp.asarray(values), shape, xp)
        values = objective_values(xp.asarray(values), shape, xp, "values")
        if not checks.is_traced(count) and not count:
            return state.replace(proposal=None)
        check_resolution(values, points, count, self.problem.box)
        g, h = (None if part is None else xp.asarray(part) for part in (constraints, equalities))
        scores = self.problem.evaluator.told_scores(Outputs(values, g, h, aux, columns), points, count)
        return state_for_caller(told.tell(self._last_traced(), state, state.proposal, scores))

    @_as_own_work
    def step(self, state: State, key: Array) -> State:
        """One generation: `ask`, evaluate, `tell`. After the end of the run it changes nothing."""
        return state_for_caller(routes.step(self._last_traced(), state, _check_key(key)), is_repeated=True)

    @_as_own_work
    def advance(self, state: State, key: Array, until: Count | None = None) -> State:
        """Step until the run ends or, sooner, until at least `until` evaluations are spent in all."""
        if not checks.is_traced(until):
            until = self.budget if until is None else min(checks.whole_number("until", until, 0), self.budget)
        return state_for_caller(routes.advance(self.traced().setup, state, _check_key(key), until))

    @_as_own_work
    def resume(self, state: State) -> State:
        """A state of the same algorithm and problem, ready to go on under this budget and these stopping rules.

        The budget may be larger than before. A population that has shrunk then takes back former members until it
        has the size planned for this point of the longer run, and the algorithm's memory starts afresh. A chain
        spends the further evaluations on a new round.

        A state is refused if its best point has another value or violation now. Under `jit` the run then has the
        status `STALE`. A host function is called to find out only if it or its data have changed, and that call counts.
        """
        return state_for_caller(resume(self.traced().setup, state))

    @_as_own_work
    def run(self, key: Array) -> Result:
        """A whole run. `jax.vmap(opt.run)` makes a batch of runs one program."""
        return self._assemble(routes.run(self.traced().setup, _check_key(key)))

    @_as_own_work
    def result(self, state: State) -> Result:
        """The outcome so far, of one state or of a batch."""
        return self._assemble(result_for(state))

    def _assemble(self, result: Result) -> Result:
        result = for_caller(result, self.problem.dtype)
        return result.replace(x=self.problem.layout.solution(result.x))


def _check_key(key: Array) -> Array:
    if not isinstance(key, jax.Array) or key.ndim != (key.dtype == np.uint32):
        key_words(key)
    return key
