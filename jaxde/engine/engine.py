"""One generation of a phase, in pure functions: the same for every solver and every driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base.identity import has_users_code
from jaxde._base.module import Module, static, tree_where
from jaxde._base.types import Count, PyTree
from jaxde.contract import Solver, Spec
from jaxde.contract.phases import Rule
from jaxde.engine import history
from jaxde.engine.record import Own, Proposal, Record, Slot, Status, Traces, Window, unevaluated
from jaxde.operators import Box, Generation, Points, Rng
from jaxde.operators.generation import Exposed
from jaxde.operators.points import take
from jaxde.operators.random import key_words
from jaxde.problem.scores import Scores


class Engine(Module):
    """A solver, with all that its generations depend on. That is neither the objective nor the budget.

    Attributes:
        target, patience: as for `Optimizer`.
        stop: says whether the run is to end.
        true_size: the size of a solver that is `padded`.
        integers: a byte for each coordinate, or none at all if there is no integer.
        rules: the pairs of `until` and `extend` rules, from which a window chooses.
        fixed_budget: if it is given, the solver sees this Python number for the length of its window.
        revision: stands for the user's code in the solver and the rules.
        is_starting: whether the generation evaluates the solver's first sample.
        is_brief: whether the run is too short to repay XLA's optimiser.
    """

    solver: Solver
    box: Box
    bias: ArrayLike = 0.0
    target: ArrayLike | None = None
    patience: Count | None = None
    stop: Callable[[Record, Own | None, Window], Array] | None = None
    true_size: Count | None = None
    dim: int = static()
    dtype: np.dtype = static()
    integers: bytes = static(default=b"")
    is_noisy: bool = static(default=False)
    has_gradients: bool = static(default=False)
    history_at: tuple[int, ...] = static(default=())
    rules: tuple[tuple[Rule | None, Rule | None], ...] = static(default=())
    fixed_budget: int | None = static(default=None)
    revision: str | None = static(default="")
    is_starting: bool = static(default=False)
    is_brief: bool = static(default=False)

    @property
    def spec(self) -> Spec:
        return self.solver.spec(self.dim)

    @property
    def jacobian_rows(self) -> int:
        """The rows of the Jacobians that `accept` takes."""
        return self.spec.jacobian_rows if self.has_gradients and not self.is_starting else 0

    def jacobian_height(self, record: Record) -> int:
        """Return the gradients in a Jacobian: of the value, of the constraint values and of the outputs."""
        constraints = 0 if record.best.violation is None else record.constraint_count
        return 1 + constraints + (record.output_count if self.spec.reads_outputs else 0)

    def in_precision(self) -> Self:
        """Give every number of the search the problem's precision, and let no derivative through."""
        return lax.stop_gradient(self.replace(solver=cast(self.solver, self.dtype), box=cast(self.box, self.dtype)))

    def generation(
        self, record: Record, population: Points, nit: Count, window: Window, key: Array | None, stream: str
    ) -> Generation:
        """Return what the solver sees. Its counts start with its phase, whose window is its whole budget."""
        spec = self.spec
        rng: Any = None if key is None else Rng(key, record.nit, stream, self.dtype)
        return Generation(
            rng=rng,
            population=population,
            box=jax.tree.map(jnp.asarray, self.box),
            nit=nit,
            nfev=record.nfev - window.start,
            budget=self.fixed_budget or window.end - window.start,
            bias=self.bias,
            restrained=spec.restrained,
            is_sorted=spec.keeps_sorted and stream not in ("init", "when"),
            integers=np.frombuffer(self.integers, bool),
            is_noisy=self.is_noisy,
            has_gradients=self.has_gradients,
            exposed=Exposed() if record.traces is not None and stream in ("ask", "tell") else None,
            incumbent=record.best,
            leads=record.improved_at > window.start,
            chain_end=window.chain_end,
            true_size=None if self.true_size is None else jnp.asarray(self.true_size, jnp.int32),
        )

    def points(self, x: Array, scores: Scores, record: Record) -> Points:
        """Return evaluated points, with whatever the solver reads."""
        values = scores.constraint_values if self.spec.reads_constraints else None
        if values is not None and values.shape[1] != record.constraint_count:  # an old checkpoint does not count them
            values = scores.violations[:, None]
        outputs = scores.outputs if self.spec.reads_outputs else None
        return Points(
            x=x, fitness=scores.values, violation=scores.violations, constraint_values=values, outputs=outputs
        )

    def completed(self, points: Points, record: Record) -> Points:
        """Give points stand-ins for what the solver reads: the violation for each constraint, and NaN for outputs."""
        count = record.constraint_count
        values = None if points.violation is None else jnp.tile(points.violation[:, None] / count, (1, count))
        outputs = jnp.full((len(points), record.output_count), jnp.nan, points.x.dtype)
        return self.points(points.x, Scores(points.fitness, points.violation, None, values, outputs), record)

    def begin(self, record: Record, population: Points, window: Window, key: Array) -> Slot:
        """Start the solver from its evaluated sample, or else from a single point."""
        return Slot(*self.solver.init(self.generation(record, population, 0, window, key, "init")))

    def begin_at_best(self, record: Record, window: Window, key: Array) -> Slot:
        """Start a solver that takes no sample: at the incumbent, or afresh at a random point near the centre."""
        rng = Rng(key, record.nit, "start", self.dtype)
        random = unevaluated(self.box.at(rng.uniform((1, self.dim), 0.3, 0.7)), record.best.violation is not None)
        point = tree_where(window.is_fresh, random, record.best[None])
        return self.begin(record, self.completed(point, record), window, key)

    def propose(self, record: Record, own: Own, window: Window, key: Array) -> Proposal:
        population, memory = own.slot
        gen = self.generation(record, population, own.nit, window, key, "ask")
        if self.is_starting and (sample := self.spec.sample) is not None:
            points = sample(gen.rng, gen.box)
            points = points.at[0].set(jnp.where(window.is_fresh, points[0], record.best.x))
            notes: PyTree = ()
            count = self.spec.first_count if self.true_size is None else self.true_size
        else:
            points, notes = self.solver.ask(gen, memory)
            count = self.solver.request(gen, memory).count
        if jnp.ndim(points) != 2 or points.shape[1] != self.dim:
            raise ValueError(f"ask gave trials of shape {jnp.shape(points)}; it must give rows of {self.dim}")
        wanted = len(points) if count is None else jnp.minimum(count, len(points))
        size = jnp.minimum(wanted, window.limit - record.nfev).astype(jnp.int32)
        is_nan = None
        if has_users_code(self.solver):  # confining would turn its NaN into a corner of the box, in silence
            is_nan = (jnp.isnan(points).any(axis=1) | (jnp.arange(len(points), dtype=jnp.int32) >= size)).all()
        points = lax.optimization_barrier(self._confine(points.astype(self.dtype)))
        return Proposal(points, size, notes, key_words(key), exposed=dict(gen.exposed or {}) or None, is_nan=is_nan)

    def _confine(self, points: Array) -> Array:
        """Force points into the box, whatever rounding or an operator did to them."""
        lower = self.box.lower[None]
        upper = self.box.upper[None]
        if not self.spec.keeps_to_box:
            return jnp.where(lower == upper, lower, points)
        return jnp.where(points > lower, jnp.where(points < upper, points, upper), lower)

    def jacobian_count(self, record: Record, own: Own, window: Window, proposal: Proposal) -> Count:
        """Return how many Jacobians the solver requests and the window can pay for."""
        if not self.jacobian_rows:
            return 0
        gen = self.generation(record, own.slot.population, own.nit, window, proposal.key, "request")
        requested = self.solver.request(gen, own.slot.memory).jacobians
        count = jnp.minimum(requested, jnp.minimum(proposal.size, self.jacobian_rows)).astype(jnp.int32)
        cost = self.spec.jacobian_cost
        return jnp.minimum(count, (window.limit - record.nfev - proposal.size) // cost) if cost else count

    def accept(
        self, before: Record, own: Own, window: Window, proposal: Proposal, scores: Scores, jacobians: Array | None
    ) -> tuple[Record, Own]:
        """Finish a generation, given the scores of its points and the Jacobians at the first of them."""
        trials = self.points(proposal.points, scores, before).first(proposal.size)
        kept = own.slot.population.outputs
        if kept is not None and trials.outputs is not None and kept.shape[1] != trials.outputs.shape[1]:
            raise ValueError("the number of objectives has changed, or all first points failed; pass objectives=M")
        jacobian_count = self.jacobian_count(before, own, window, proposal)
        if jacobians is not None:
            is_paid_for = jnp.arange(len(jacobians), dtype=jnp.int32) < jacobian_count
            jacobians = jnp.where(is_paid_for[:, None, None], jacobians, 0)
        record = self.charge(before, trials, scores.aux, proposal.size, jacobian_count).replace(nit=before.nit + 1)
        slot, found = self.learn(record, before, own, window, proposal, trials, jacobians)
        record = record.replace(traces=history.update_traces(record, self.history_at, before.nfev, found))

        best = trials[trials.argbest()].bare().replace(x=own.best.x)
        has_gained = best.beats(own.best)
        own = own._replace(
            slot=slot,
            nit=own.nit if self.is_starting else own.nit + 1,
            best=own.best.where(has_gained, best),
            stalled=jnp.where(has_gained, 0, own.stalled + 1),
            is_starting=jnp.asarray(False),
        )
        status = self.status(record, own, window)
        if proposal.is_nan is not None:
            status = jnp.where(proposal.is_nan, Status.NAN_TRIALS.value, status)
        return record.replace(status=status), own._replace(outcome=self.outcome(record, own, window))

    def charge(self, record: Record, points: Points, aux: PyTree, count: Count, jacobian_count: Count = 0) -> Record:
        """Charge evaluated points to the budget, and bring the incumbent and the history up to date."""
        winner = points.argbest()
        best = points[winner].bare()
        aux = jax.tree.map(lambda rows: take(jnp.asarray(rows), winner), aux)
        improved = best.beats(record.best) | record.is_blank
        nfev = record.nfev + count + self.spec.jacobian_cost * jacobian_count
        return record.replace(
            best=record.best.where(improved, best),
            aux=aux if record.aux is None else tree_where(improved, aux, record.aux),
            nfev=nfev,
            njev=None if record.njev is None else record.njev + jacobian_count,
            history=history.update_history(record, self.history_at, points),
            stalled=jnp.where(improved, 0, record.stalled + 1),
            improved_at=jnp.where(improved, nfev, record.improved_at),
        )

    def learn(
        self,
        record: Record,
        before: Record,
        own: Own,
        window: Window,
        proposal: Proposal,
        trials: Points,
        jacobians: Array | None,
    ) -> tuple[Slot, Traces]:
        """Tell the solver of its trials. Return its new slot, and this generation's entries for the traces."""
        population, memory = own.slot
        found = dict(proposal.exposed or {})
        if self.is_starting:
            sample = trials.replace(present=None) if self.true_size is None else trials.first(self.true_size)
            slot = self.begin(record, sample, window, proposal.key)
        else:
            # The solver sees the new incumbent, and the counts with which the generation began.
            seen = record.replace(nit=before.nit, nfev=before.nfev)
            gen = self.generation(seen, population, own.nit, window, proposal.key, "tell").replace(jacobians=jacobians)
            slot = Slot(*self.solver.tell(gen, memory, trials, proposal.notes))
            found |= gen.exposed or {}
        if record.traces is None:
            return slot, {}
        if self.spec.sample is not None and not self.is_starting:
            found.setdefault("success_rate", history.success_rate(population, trials))
        return slot, history.describe(slot.population) | (window.labels or {}) | found

    def outcome(self, record: Record, own: Own, window: Window) -> Array:
        """Return why the phase is over, if it is."""
        population, memory = own.slot
        gen = self.generation(record, population, own.nit, window, None, "review")
        has_converged = self.solver.done(gen, memory)
        is_extended = jnp.asarray(False)
        for number, (until, extend) in enumerate(self.rules):
            if until is not None:
                has_converged = has_converged | ((window.rules == number) & until(gen, memory))
            if extend is not None:
                is_extended = is_extended | ((window.rules == number) & extend(gen, memory))
        is_spent = record.nfev >= jnp.where(is_extended, window.limit, window.end)
        has_stalled = self.patience is not None and own.stalled >= self.patience
        return _last_that_holds(
            [(has_converged, Status.CONVERGED), (is_spent, Status.BUDGET), (has_stalled, Status.STAGNATION)]
        )

    def status(self, record: Record, own: Own | None, window: Window) -> Array:
        """Return why the whole run is over, if it is."""
        is_stopped = self.stop is not None and self.stop(record, own, window)
        is_on_target = self.target is not None and (record.best.fitness <= self.target) & record.best.is_feasible
        return _last_that_holds(
            [(record.nfev >= window.budget, Status.BUDGET), (is_stopped, Status.STOPPED), (is_on_target, Status.TARGET)]
        )


def _last_that_holds(reasons: Sequence[tuple[Any, Status]]) -> Array:
    """Unused rules are left out. JAX then sees that all runs under `vmap` end together, and masks none."""
    status = jnp.int32(Status.RUNNING)
    for holds, reason in reasons:
        status = status if holds is False else jnp.where(holds, reason.value, status)
    return status


def cast(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Return a pytree of JAX arrays, whose floats have this type."""
    arrays = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(
        lambda array: array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array, arrays
    )
