"""The pure transitions of a run, the same for every algorithm."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.identity import has_users_code
from jaxde._base.module import Module, choose, evolve, settings, static
from jaxde._base.types import AnyArray, Count, PyTree
from jaxde.contract import Algorithm
from jaxde.operators.generation import Exposed, Generation
from jaxde.operators.points import Points, take
from jaxde.operators.random import ANY_KEY, Rng, key_words
from jaxde.operators.repair import REPAIRS, no_repair
from jaxde.optimizer import traces
from jaxde.optimizer.history import updated_history
from jaxde.optimizer.stages import Stage, plan_stages
from jaxde.problem import Problem
from jaxde.problem.call import Call, SettledCall
from jaxde.problem.scores import Scores, padded
from jaxde.problem.tracing import Program
from jaxde.state import Proposal, Result, State, Status, result_of


def scores_of(problem: Problem, points: Array, key: Array, generation: Count, count: Count | None = None) -> Scores:
    """The scores of a generation's points, inside compiled code."""
    # The barrier keeps rounding the same whatever XLA would fuse the objective with.
    return lax.optimization_barrier(lax.stop_gradient(problem.evaluator.scores(points, key, generation, count)))


class Engine(Module):
    """The checked settings of a run. `Optimizer` is its public face.

    `revision` is None until the user's functions are read, and then stands for their code in the algorithm.
    """

    algorithm: Algorithm
    problem: Problem
    x0: AnyArray | None
    target: ArrayLike | None
    patience: Count | None
    stop: Call | Program | None
    history_at: tuple[int, ...] = static()
    budget: int = static()
    padding: float = static()
    least_saving: float = static(default=0)  # the rows that a further stage must save
    trace: bool = static(default=False)
    revision: str | None = static(default=None)
    wants_gradients: bool = static(default=False)
    gradients: Program | None = None
    sampling_mask: AnyArray | None = None  # the bits in which the first population's key differs from the run's

    def outline(self) -> Engine:
        """Without the problem's functions: enough to propose and accept, and the same for every objective."""
        return evolve(self, problem=self.problem.outline())

    def prepared(self) -> Engine:
        """With every number of the search in the problem's precision, and no derivative flowing through."""

        def cast(leaf: ArrayLike) -> Array:
            array = jnp.asarray(leaf)
            return array.astype(self.problem.dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

        return lax.stop_gradient(evolve(self, algorithm=jax.tree.map(cast, self.algorithm)))

    def numbers(self) -> Array:
        """The bounds and the algorithm's numeric parameters, in one vector."""
        leaves = jax.tree.leaves((self.problem.bounds, self.algorithm))
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.problem.dtype)) for leaf in leaves])

    def origin(self) -> tuple[tuple[str, str], ...]:
        """The static settings that a saved state depends on, as pairs of text."""
        described = settings(jax.tree.map(lambda _: "a number", self.algorithm), "algorithm") | {
            "budget": self.budget,
            "dim": self.problem.dim,
            "dtype": self.problem.dtype,
            "integrality": np.flatnonzero(self.problem.layout.integer_mask).tolist(),
            "history_at": self.history_at,
        }
        described |= {"trace": True} if self.trace else {}
        return tuple((name, str(value)) for name, value in described.items())

    def generation(self, members: Points, key: Array | None, stream: str, nit: Count, nfev: Count) -> Generation:
        """Without a key it has no `rng`, and making it computes nothing."""
        rng: Any = None if key is None else Rng(key, nit, stream, self.problem.dtype)
        return Generation(
            rng=rng,
            population=members,
            box=jax.tree.map(jnp.asarray, self.problem.box),
            nit=nit,
            nfev=nfev,
            budget=self.budget,
            bias=self.problem.bias,
            restrained=self.algorithm.restrained,
            is_sorted=self.algorithm.keeps_sorted,
            integers=self.problem.layout.integer_mask,
            is_noisy=self.problem.noisy,
            has_gradients=self.gradients is not None,
            exposed=Exposed() if self.trace else None,
        )

    @property
    def first_count(self) -> int:
        """How many members of the first population are evaluated."""
        return max(self.algorithm.first_count(self.problem.dim), 0 if self.x0 is None else len(self.x0))

    def _points(self, x: Array, scores: Scores, limit_count: int) -> Points:
        limits = scores.limits if self.algorithm.reads_limits else None
        if limits is not None and limits.shape[1] != limit_count:  # a state from before the constraints were known
            limits = scores.violations[:, None]  # type: ignore[index]
        return Points(x=x, fitness=scores.values, violation=scores.violations, limits=limits)

    def _confined(self, points: Array) -> Array:
        """Points forced into the box, whatever rounding or an operator did to them."""
        lower, upper = (end[None] for end in self.problem.box[:2])
        if checks.function_or_name("repair", self.algorithm.repair, REPAIRS) is no_repair:
            return jnp.where(lower == upper, lower, points)
        return jnp.where(points > lower, jnp.where(points < upper, points, upper), lower)

    def blank(self, key: Array, limit_count: int = 1) -> State:
        """The state whose first population is sampled and not yet evaluated."""
        problem, size = self.problem, self.algorithm.first_size
        key = key if self.sampling_mask is None else key_words(key) ^ self.sampling_mask
        x = self.algorithm.sampled(Rng(key, 0, "sample", problem.dtype), jax.tree.map(jnp.asarray, problem.box))
        x = x if self.x0 is None else x.at[: len(self.x0)].set(self.x0)
        x = jnp.clip(x, problem.box.lower[None], problem.box.upper[None])
        unknown = jnp.full(size, jnp.nan, problem.dtype)
        members = Points(
            x=x, fitness=unknown, violation=jnp.full_like(unknown, jnp.inf) if problem.constrained else None
        )
        population, memory = self._first_shapes(members, limit_count)
        zero = jnp.int32(0)
        state = State(
            members=members if population.present is None else members.first(size),
            best=members[0],
            memory=jax.tree.map(jnp.zeros_like, memory),
            nfev=zero,
            nit=zero,
            history=jnp.full(len(self.history_at), jnp.nan, problem.dtype),
            stalled=zero,
            status=zero,
            numbers=self.numbers(),
            origin=self.origin(),
            layout=problem.layout,
            njev=zero if self.algorithm.reads_gradients else None,
            limit_count=limit_count,
        )
        return state.replace(traces=dict.fromkeys(self._trace_names(state), state.history)) if self.trace else state

    def _trace_names(self, blank: State) -> list[str]:
        def found() -> traces.Traces:
            proposal = self.propose(blank, ANY_KEY)
            trials = self.with_limits(blank.members[jnp.zeros(len(proposal.points), jnp.int32)], blank.limit_count)
            return self._told(blank, proposal, trials.first(proposal.size))[1]

        return list(jax.eval_shape(found))

    def _first_shapes(self, members: Points, limit_count: int) -> tuple[Points, PyTree]:
        def first() -> tuple[Points, PyTree]:
            return self.algorithm.init(self.generation(self.with_limits(members, limit_count), ANY_KEY, "init", 0, 0))

        return jax.eval_shape(first)

    def with_limits(self, members: Points, limit_count: int) -> Points:
        """Members that have lost their `limits`, with the violation in place of each, if the algorithm reads them."""
        if members.violation is None or not self.algorithm.reads_limits:
            return members
        return members.replace(limits=jnp.tile(members.violation[:, None] / limit_count, (1, limit_count)))

    def begin(self, state: State, key: Array, scores: Scores, count: Count) -> State:
        """A `blank` state, given the scores of its first `count` members."""
        scores = padded(scores, len(state.members))
        if scores.limits is not None and self.algorithm.reads_limits:
            state = state.replace(limit_count=scores.limits.shape[1])
        members = self._points(state.members.x, scores, state.limit_count)
        gen = self.generation(members, key, "init", 0, count).replace(is_sorted=False)
        population, memory = self.algorithm.init(gen)
        state = state.replace(members=population, memory=memory)
        found = traces.of_population(population) if self.trace else {}
        return self._record(state, members.first(count), scores, count, found, first=True)

    def start(self, key: Array, first: tuple[Array, Scores] | None = None) -> State:
        """The state whose first population is evaluated; `first` gives its points and scores, if they are known."""
        state = self.blank(key)
        points = lax.optimization_barrier(state.members.x[: self.first_count])
        points, scores = first or (points, scores_of(self.problem, points, key, 0))
        members = state.members.replace(x=_written_over(state.members.x, points))
        return self.begin(state.replace(members=members), key, scores, len(points))

    def run(self, key: Array, first: tuple[Array, Scores] | None = None) -> Result:
        engine = self.prepared()
        return result_of(engine.loop(engine.start(key, first), key, engine.budget))

    def propose(self, state: State, key: Array) -> Proposal:
        gen = self.generation(state.members, key, "ask", state.nit, state.nfev)
        points, notes = self.algorithm.ask(gen, state.memory)
        count = jnp.minimum(self.algorithm.count(gen, state.memory), self.budget - state.nfev)
        is_nan = None
        if has_users_code(self.algorithm):  # confining would turn its NaN into a corner of the box, in silence
            is_nan = (jnp.isnan(points).any(axis=1) | (jnp.arange(len(points), dtype=jnp.int32) >= count)).all()
        points = lax.optimization_barrier(self._confined(points.astype(self.problem.dtype)))
        return Proposal(points, count, notes, key_words(key), dict(gen.exposed or {}) or None, is_nan)

    def accept(self, state: State, proposal: Proposal, scores: Scores) -> State:
        trials = self._points(proposal.points, scores, state.limit_count).first(proposal.size)
        state, found = self._told(state, proposal, trials)
        state = self._record(state, trials, scores, proposal.size, found)
        if proposal.is_nan is None:
            return state
        return state.replace(status=jnp.where(proposal.is_nan, Status.NAN_TRIALS.value, state.status))

    def _told(self, state: State, proposal: Proposal, trials: Points) -> tuple[State, traces.Traces]:
        """The state with the algorithm's next population and memory, and the generation's entries for the traces."""
        gen = self.generation(state.members, proposal.key, "tell", state.nit, state.nfev)
        if self.gradients is not None and (is_wanted := self.algorithm.wants_gradient(state.memory)) is not False:
            none = jnp.zeros((1 + trials.limit_count, gen.dim), trials.x.dtype)
            slopes = lax.cond(is_wanted, self.gradients, lambda _: none, trials.x[0])
            gen, state = gen.replace(slopes=slopes), state.replace(njev=state.njev + jnp.int32(is_wanted))
        members, memory = self.algorithm.tell(gen, state.memory, trials, proposal.notes)
        found = {}
        if gen.exposed is not None:
            found = traces.of_population(members) | {"success_rate": traces.success_rate(state.members, trials)}
            found |= (proposal.exposed or {}) | gen.exposed
        return state.replace(members=members, memory=memory, nit=state.nit + 1), found

    def advance(self, state: State, key: Array) -> State:
        """One generation, whether or not the run is over."""
        proposal = self.propose(state, key)
        return self.accept(state, proposal, scores_of(self.problem, proposal.points, key, state.nit + 1, proposal.size))

    def _record(
        self, state: State, evaluated: Points, scores: Scores, count: Count, found: traces.Traces, first: bool = False
    ) -> State:
        """Count a batch, and bring the best point, the history, the traces and the status up to date."""
        winner = evaluated.argbest()
        champion, aux = (
            evaluated[winner].replace(limits=None),
            jax.tree.map(lambda rows: take(jnp.asarray(rows), winner), scores.aux),
        )
        improved = champion.beats(state.best) | first
        history = state.history
        if len(history):
            usable = evaluated.mask if evaluated.violation is None else evaluated.mask & (evaluated.violation == 0)
            history = updated_history(
                history, self.history_at, state.nfev, jnp.where(usable, evaluated.fitness, jnp.nan)
            )
        state = state.replace(
            best=state.best.where(improved, champion),
            aux=aux if first else choose(improved, aux, state.aux),
            nfev=state.nfev + count,
            history=history,
            traces=state.traces
            and traces.updated_traces(state.traces, self.history_at, state.nfev, state.nfev + count, found),
            stalled=jnp.where(improved, 0, state.stalled + 1),
        )
        return state.replace(status=self.status(state))

    def shown_to_stop(self, state: State) -> State:
        """Without the parts whose shapes only an evaluation can tell."""
        has_limits = self.problem.constrained and self.algorithm.reads_limits and type(self.stop) is not SettledCall
        return state.replace(aux=None, memory=None if has_limits else state.memory, limit_count=1)

    def status(self, state: State) -> Array:
        # Only the rules in use are consulted: a run that can end only by its budget then needs no masking
        # under vmap, since JAX sees that all runs end together.
        reasons = [(state.nfev >= self.budget, Status.BUDGET)]
        if self.patience is not None:
            reasons.append((state.stalled >= self.patience, Status.STAGNATION))
        if self.stop is not None:
            verdict = jnp.asarray(self.stop(self.shown_to_stop(state)))
            if verdict.shape:
                raise ValueError(f"stop returned shape {verdict.shape}; it must return one boolean")
            reasons.append((verdict, Status.STOPPED))
        if self.target is not None:
            reasons.append(((state.best_fitness <= self.target) & (state.best_violation == 0), Status.TARGET))
        status = jnp.int32(Status.RUNNING)
        for holds, reason in reasons:
            status = jnp.where(holds, reason.value, status)
        return status

    def stages(self) -> list[Stage]:
        return plan_stages(self.algorithm, self.problem.dim, self.budget, self.padding, self.least_saving)

    def loop(self, state: State, key: Array, until: Count) -> State:
        """Generations until the run ends or `until` evaluations are spent."""
        modes = self.modes(state)
        for stage in self.stages():

            def going(state: State, stage: Stage = stage) -> Array:
                return ~state.done & (stage.start <= state.nfev) & (state.nfev < jnp.minimum(until, stage.end))

            def each_mode(state: State) -> State:
                for mode in modes:
                    state = mode._while_due(going, state, key)
                return state

            part = self.cut(state, stage)
            part = lax.while_loop(going, each_mode, part) if modes[1:] else each_mode(part)
            state = jax.tree.map(_written_over, state, part)
        return state

    def modes(self, state: State) -> list[Engine]:
        gen = self.generation(state.members, None, "modes", 0, 0)
        return [evolve(self, algorithm=mode) for mode in self.algorithm.modes(gen)]

    def _while_due(self, going: Callable[[State], Array], state: State, key: Array) -> State:
        def is_due(state: State) -> Array:
            return going(state) & self.algorithm.is_due(state.memory)

        return lax.while_loop(is_due, lambda state: self.advance(state, key), state)

    def cut(self, state: State, stage: Stage) -> State:
        """The state with its arrays cut to the shapes that a population of `stage.rows` would have."""
        if stage.rows == len(state.members):
            return state
        members = state.members[: stage.rows].replace(present=None)
        shapes = self._first_shapes(members, state.limit_count)
        members, memory = jax.tree.map(
            lambda array, small: array[tuple(map(slice, small.shape))], (state.members, state.memory), shapes
        )
        return state.replace(members=members, memory=memory)


def _written_over(whole: Array, part: Array) -> Array:
    return part if part.shape == whole.shape else lax.dynamic_update_slice(whole, part, (0,) * whole.ndim)
