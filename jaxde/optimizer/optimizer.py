"""Stepping and running any algorithm on any problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import Module, choose, evolve, initialise
from jaxde.contract import Algorithm
from jaxde.layout import namespace
from jaxde.operators.random import key_words
from jaxde.optimizer.engine import Engine, result_of
from jaxde.problem import Problem, objective_values, total_violation
from jaxde.state import Result, State, Status

MOST_EVALUATIONS = 2**31 - 1
MOST_COORDINATES = 2**31 - 1


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a host objective. `state` includes the points whose evaluation had finished."""

    def __init__(self, state: State):
        super().__init__()
        self.state = state


class Optimizer(Module):
    """An algorithm applied to a problem.

    Every generation mixes its number into the key, so `step` may be given the same key each time.
    `run(key)` is `init(key)` followed by such steps.

    Args:
        algorithm: such as `jaxde.jade()`.
        problem: what to minimise.
        budget: the most points to evaluate, the first population included.
        x0: a solution, or a stack of them, to put in the first population.
        target: stop after the generation in which a feasible value is at most this.
        patience: stop after this many generations in a row without a better point.
        stop: stop once this traceable function of the `State` returns True.
        history_at: ascending evaluation counts at which to record the best value so far.
        padding: the most rows that `run` may compute per counted one as a population shrinks. It gets there
            by compiling the generation for several sizes; `math.inf` compiles one.
    """

    engine: Engine

    def __init__(
        self,
        algorithm: Algorithm,
        problem: Problem,
        budget: int,
        *,
        x0: Any = None,
        target: ArrayLike | None = None,
        patience: int | None = None,
        stop: Callable[[State], Any] | None = None,
        history_at: Sequence[int] | np.ndarray = (),
        padding: float = 1.5,
    ):
        if not isinstance(algorithm, Algorithm):
            raise TypeError(f"algorithm={algorithm!r} is not an Algorithm; use jaxde.jade() or jaxde.algorithm('JADE')")
        if not isinstance(problem, Problem):
            raise TypeError(f"problem={problem!r} is not a Problem; use jaxde.Problem(fun, lower, upper)")
        budget = checks.whole_number("budget", budget, 1, MOST_EVALUATIONS)
        algorithm = algorithm.sized(problem.dim, budget)
        size = algorithm.first_size
        if budget < size:
            raise ValueError(
                f"budget={budget} cannot pay for a first population of {size}; raise it, or lower pop_size"
            )
        if size * problem.dim > MOST_COORDINATES:
            raise ValueError(f"pop_size={size} in {problem.dim} dimensions is over 2**31 coordinates; lower pop_size")
        if target is not None:
            checks.number("target", target)
        if patience is not None and not checks.is_traced(patience):
            patience = checks.whole_number("patience", patience, 1, MOST_EVALUATIONS)
        if stop is not None:
            checks.function("stop", stop)
        if padding != math.inf:
            checks.number("padding", padding, 1.1)
        if np.ndim(history_at) != 1:
            raise TypeError(f"history_at={history_at!r} must be a sequence of evaluation counts")
        counts = [checks.whole_number("history_at", count, 1, budget) for count in np.asarray(history_at).tolist()]
        if counts != sorted(counts):
            raise ValueError(f"history_at={history_at!r} must be in ascending order")
        engine = Engine(
            algorithm=algorithm,
            problem=problem,
            x0=None if x0 is None else _starting_points(x0, problem, size),
            target=target,
            patience=patience,
            history_at=tuple(counts),
            budget=budget,
            stop=stop,
            padding=padding,
        )
        initialise(self, engine=engine)

    def __repr__(self) -> str:
        return f"Optimizer({self.algorithm!r}, {self.problem!r}, budget={self.budget})"

    @property
    def algorithm(self) -> Algorithm:
        """The algorithm, with its population size settled."""
        return self.engine.algorithm

    @property
    def problem(self) -> Problem:
        """The problem."""
        return self.engine.problem

    @property
    def budget(self) -> int:
        """The most points that a run evaluates."""
        return self.engine.budget

    @property
    def _compiled(self) -> Engine:
        problem = self.problem
        return evolve(self.engine, problem=problem._without_functions()) if problem.host else self.engine

    def init(self, key: Array) -> State:
        """Sample and evaluate the first population. Without an objective, the first `ask` returns it instead."""
        state = _init(self._compiled, _checked(key))
        return self.step(state, key) if self.problem.host and self.problem.objective is not None else state

    def ask(self, state: State, key: Array) -> tuple[Any, State]:
        """The next candidates, stacked, and the state to give to `tell`. `state.counted` says which count."""
        return _ask(self._compiled, state, _checked(key))

    def tell(self, state: State, values: ArrayLike, constraints: Any = None) -> State:
        """Finish the generation, given a value per candidate. Values of uncounted ones are ignored, and
        outside `jit` may be left off. `constraints`, a row per candidate that must be ≤ 0, is needed only
        for a problem made with `constraints=True`."""
        if state.proposal is None:
            raise ValueError("tell needs the state that ask returned: candidates, state = opt.ask(state, key)")
        problem, (points, count, *_) = self.problem, state.proposal
        xp = namespace(values, constraints)
        values = xp.asarray(values)
        short = not checks.is_traced(count) and values.shape[:1] == (int(count),)
        given = int(count) if short else len(points)
        values, violations = objective_values(values, (given,), xp, "values"), None
        if (constraints is not None) != (problem.constrained and not (problem.inequalities or problem.equalities)):
            raise ValueError("pass constraints= to tell if, and only if, the problem was made with constraints=True")
        if constraints is not None and given:
            if np.shape(constraints)[:1] != (given,):
                raise ValueError(
                    f"constraints has shape {np.shape(constraints)}; it must have {given} rows, like values"
                )
            violations = total_violation(xp.asarray(constraints), None, 0, given, xp)
        elif problem.constrained and (problem.host or not given):
            violations = problem._host_violations(np.asarray(points)[: int(count)]) if count else np.zeros(0)
        return self._tell(state, values, violations)

    def _tell(self, state: State, values: Any, violations: Any) -> State:
        assert state.proposal is not None
        rows, xp = len(state.proposal.points), namespace(values, violations)
        with np.errstate(over="ignore"):
            scores = jax.tree.map(
                lambda a: xp.pad(a.astype(self.problem.dtype), (0, rows - len(a))), (values, violations)
            )
        return _tell(self._compiled, state, scores)

    def step(self, state: State, key: Array) -> State:
        """One generation: `ask`, evaluate, `tell`. After the end of the run it changes nothing."""
        if self.problem.objective is None:
            raise TypeError("this problem has no objective (fun=None); use ask and tell")
        if not self.problem.host:
            return _step(self.engine, state, _checked(key))
        if checks.is_traced((state, key)):
            raise TypeError("a problem with host=True cannot be run under jit, vmap or scan; call it plainly")
        if state.done:
            return state
        asked = self.ask(state, key)[1]
        assert asked.proposal is not None
        rows, values = np.asarray(asked.proposal.points)[: int(asked.proposal.size)], []
        try:
            for value in self.problem._host_values(rows):
                values.append(value)
        except KeyboardInterrupt:
            if values:
                shortened = asked.proposal._replace(size=jnp.int32(len(values)))
                state = self.tell(asked.replace(proposal=shortened), np.array(values))
            raise Interrupted(state) from None
        return self.tell(asked, np.array(values))

    def advance(self, state: State, key: Array, until: Any = None) -> State:
        """Step until the run ends or, sooner, until at least `until` evaluations are spent in all."""
        if not checks.is_traced(until):
            until = self.budget if until is None else min(checks.whole_number("until", until, 0), self.budget)
        if not self.problem.host and self.problem.objective is not None:
            return _advance(self.engine, state, _checked(key), until)
        while not state.done and state.nfev < until:
            state = self.step(state, key)
        return state

    def run(self, key: Array) -> Result:
        """A whole run. `jax.vmap(opt.run)` makes a batch of runs one program."""
        if self.problem.host or self.problem.objective is None:
            return self.result(self.advance(self.init(key), key))
        return _run(self.engine, _checked(key))

    def result(self, state: State) -> Result:
        """The outcome so far, of one state or of a batch."""
        return _result(state)


def _checked(key: Array) -> Array:
    if not isinstance(key, jax.Array) or key.ndim != (key.dtype == np.uint32):
        key_words(key)
    return key


def _starting_points(x0: Any, problem: Problem, size: int) -> Any:
    rows = problem.layout.flatten("x0", x0, problem.dtype)
    if len(rows) > size:
        raise ValueError(f"x0 holds {len(rows)} points, but pop_size is {size}; pass fewer, or raise pop_size")
    if not checks.is_traced((rows, problem.bounds)):
        lower, upper = problem.bounds
        for i, j in np.argwhere(~((lower <= rows) & (rows <= upper) & np.isfinite(rows)))[:1]:
            raise ValueError(
                f"x0 has {rows[i, j]!s} in coordinate {j}; it must be finite and lie in [{lower[j]!s}, {upper[j]!s}]"
            )
    return rows


@jax.jit
def _init(engine: Engine, key: Array) -> State:
    engine = engine.prepared()
    return engine.blank(key) if engine.problem.objective is None else engine.start(key)


@jax.jit
def _ask(engine: Engine, state: State, key: Array) -> tuple[Any, State]:
    proposal = engine.prepared().propose(state, key)
    proposal = proposal._replace(size=jnp.where(state.done, 0, proposal.size))
    return state.layout.unflatten(proposal.points), state.replace(proposal=proposal)


@jax.jit
def _tell(engine: Engine, state: State, scores: tuple[Array, Array | None]) -> State:
    engine, proposal, (values, violations) = engine.prepared(), state.proposal, jax.lax.stop_gradient(scores)
    assert proposal is not None
    if violations is None:
        violations = engine.problem._violations(proposal.points)
    state = state.replace(proposal=None)
    return choose(state.done, state, engine.accept(state, proposal, (values, violations)))


@jax.jit
def _step(engine: Engine, state: State, key: Array) -> State:
    state = state.replace(proposal=None)
    return choose(state.done, state, engine.prepared().advance(state, key))


@jax.jit
def _advance(engine: Engine, state: State, key: Array, until: Any) -> State:
    return engine.prepared().loop(state.replace(proposal=None), key, until)


_run = jax.jit(Engine.run)
_result = jax.jit(result_of)


def with_status(state: State, status: Status) -> State:
    return state.replace(status=jnp.asarray(np.int32(status)))
