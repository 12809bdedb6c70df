"""One generation of a run, in pure functions: the same for every solver and every route."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.identity import has_users_code
from jaxde._base.module import tree_where
from jaxde._base.types import Count, PyTree
from jaxde.operators.generation import Exposed, Generation
from jaxde.operators.points import Points, take, write_over
from jaxde.operators.random import Rng, key_words
from jaxde.optimizer import records
from jaxde.optimizer.settings import Settings
from jaxde.problem import Problem
from jaxde.problem.call import SettledCall
from jaxde.problem.scores import Scores
from jaxde.state import Proposal, State, Status


def evaluate(
    problem: Problem, points: Array, key: Array, generation: Count, count: Count | None = None, outputs: bool = True
) -> Scores:
    """Return the scores of a generation's points, inside compiled code. The `outputs` may be large."""
    scores = problem.evaluator.scores(points, key, generation, count)
    # The barrier keeps rounding the same whatever XLA would fuse the objective with.
    return lax.optimization_barrier(lax.stop_gradient(scores if outputs else scores._replace(outputs=None)))


class Engine(Settings):
    """The steps of a generation under these settings. `Optimizer` is its public face."""

    def generation(self, state: State, key: Array | None, stream: str, population: Points | None = None) -> Generation:
        """Return what the solver sees. Its counts start with its phase, whose window is its whole budget."""
        spec = self.spec
        gen = Generation(
            rng=None if key is None else Rng(key, state.nit, stream, self.problem.dtype),  # type: ignore[arg-type]
            population=self.slot(state).population if population is None else population,
            box=jax.tree.map(jnp.asarray, self.box),
            nit=state.nit,
            nfev=state.nfev,
            budget=self.budget,
            bias=self.problem.bias,
            restrained=spec.restrained,
            is_sorted=spec.keeps_sorted and population is None,
            integers=self.problem.layout.integer_mask,
            is_noisy=self.problem.noisy,
            has_gradients=self.jacobian is not None,
            exposed=Exposed() if self.trace and stream in ("ask", "tell") else None,
            incumbent=state.best,
        )
        if self.plan is None or (schedule := state.schedule) is None:
            return gen
        start = schedule.starts[schedule.position]
        return gen.replace(
            nit=state.nit - schedule.start_nit,
            nfev=state.nfev - start,
            budget=jnp.maximum(schedule.ends[schedule.position] - start, 1),
            leads=schedule.improved_at > start,
            chain_end=schedule.ends[self.plan.at(schedule.position, lambda step: step.chain)] - start,
        )

    def points(self, x: Array, scores: Scores, state: State) -> Points:
        """Return evaluated points, with whatever the solver reads."""
        values = scores.constraint_values if self.spec.reads_constraints else None
        if values is not None and values.shape[1] != state.constraint_count:  # an old checkpoint does not count them
            values = scores.violations[:, None]  # type: ignore[index]
        outputs = scores.outputs if self.spec.reads_outputs else None
        if state.has_front and outputs.shape[1] != state.output_count:  # type: ignore[union-attr]
            raise ValueError("the number of objectives has changed, or all first points failed; pass objectives=M")
        return Points(
            x=x, fitness=scores.values, violation=scores.violations, constraint_values=values, outputs=outputs
        )

    def completed(self, points: Points, state: State) -> Points:
        """Give points stand-ins for what the solver reads: the violation for each constraint, and NaN for outputs."""
        count = state.constraint_count
        values = None if points.violation is None else jnp.tile(points.violation[:, None] / count, (1, count))
        outputs = jnp.full((len(points), state.output_count), jnp.nan, points.x.dtype)
        return self.points(points.x, Scores(points.fitness, points.violation, None, values, outputs), state)

    def room(self, state: State) -> Array:
        """Return the evaluations that this generation may spend. A phase that can be extended may pass its window."""
        if self.plan is None or (schedule := state.schedule) is None:
            return self.budget - state.nfev
        chain = self.plan.at(schedule.position, lambda step: step.chain)
        can_extend = self.plan.at(schedule.position, lambda step: step.phase.extend is not None)
        return schedule.ends[jnp.where(can_extend, chain, schedule.position)] - state.nfev

    def propose(self, state: State, key: Array) -> Proposal:
        gen = self.generation(state, key, "ask")
        if self.is_starting:
            points = self._first_sample(state, gen)
            notes = ()
            count = self.spec.first_count
        else:
            points, notes = self.solver.ask(gen, self.slot(state).memory)
            count = self.solver.request(gen, self.slot(state).memory).count  # type: ignore[assignment]
        if jnp.ndim(points) != 2 or points.shape[1] != self.problem.dim:
            raise ValueError(f"ask gave trials of shape {jnp.shape(points)}; it must give rows of {self.problem.dim}")
        size = jnp.minimum(len(points) if count is None else jnp.minimum(count, len(points)), self.room(state))
        size = size.astype(jnp.int32)
        is_nan = None
        if has_users_code(self.solver):  # confining would turn its NaN into a corner of the box, in silence
            is_nan = (jnp.isnan(points).any(axis=1) | (jnp.arange(len(points), dtype=jnp.int32) >= size)).all()
        points = lax.optimization_barrier(self._confine(points.astype(self.problem.dtype)))
        return Proposal(points, size, notes, key_words(key), exposed=dict(gen.exposed or {}) or None, is_nan=is_nan)

    def _first_sample(self, state: State, gen: Generation) -> Array:
        x = self.spec.sample(gen.rng, gen.box)  # type: ignore[misc]
        is_fresh = self.plan.at(state.schedule.position, lambda step: step.phase.fresh)  # type: ignore[union-attr]
        return x.at[0].set(jnp.where(is_fresh, x[0], state.best.x))

    def _confine(self, points: Array) -> Array:
        """Force points into the box, whatever rounding or an operator did to them."""
        lower = self.box.lower[None]
        upper = self.box.upper[None]
        if not self.spec.keeps_to_box:
            return jnp.where(lower == upper, lower, points)
        return jnp.where(points > lower, jnp.where(points < upper, points, upper), lower)

    def accept(self, state: State, proposal: Proposal, scores: Scores) -> State:
        trials = self.points(proposal.points, scores, state).first(proposal.size)
        jacobians, jacobian_count = self._jacobians(state, proposal)
        after = self.charge(state, trials, scores.aux, proposal.size, jacobian_count).replace(nit=state.nit + 1)
        after, found = self.learn(after, state, proposal, trials, jacobians)
        if self.trace:
            after = after.replace(traces=records.update_traces(after, self.history_at, state.nfev, found))
        if self.plan is not None:
            after = self._review_phase(after, trials)
        status = self.status(self.show(after) if self.plan and self.stop else after)
        if proposal.is_nan is not None:
            status = jnp.where(proposal.is_nan, Status.NAN_TRIALS.value, status)
        return after.replace(status=status)

    def advance(self, state: State, key: Array) -> State:
        """Make one generation, whether or not the run is over."""
        proposal = self.propose(state, key)
        scores = evaluate(self.problem, proposal.points, key, state.nit + 1, proposal.size, self.spec.reads_outputs)
        return self.accept(state, proposal, scores)

    def jacobian_height(self, state: State) -> int:
        """Return the rows of a Jacobian that the solver reads."""
        return 1 + state.constraint_count * self.problem.constrained + state.output_count * self.spec.reads_outputs

    def _jacobians(self, state: State, proposal: Proposal) -> tuple[Array | None, Count]:
        """Return the Jacobians that the solver requests and the budget can pay for, and their number."""
        spec = self.spec
        if self.jacobian is None or not spec.jacobian_rows or self.is_starting:
            return None, 0
        requested = self.solver.request(self.generation(state, proposal.key, "request"), self.slot(state).memory)
        count = jnp.minimum(requested.jacobians, jnp.minimum(proposal.size, spec.jacobian_rows)).astype(jnp.int32)
        if spec.jacobian_cost:
            count = jnp.minimum(count, (self.room(state) - proposal.size) // spec.jacobian_cost)
        x = proposal.points[: spec.jacobian_rows]
        compute = jax.jit(jax.vmap(lambda row: self.jacobian(row)[: self.jacobian_height(state)]))  # type: ignore[misc]
        zeros = jnp.zeros_like(jax.eval_shape(compute, x))
        is_paid_for = jnp.arange(len(x), dtype=jnp.int32)[:, None, None] < count
        return jnp.where(is_paid_for, lax.cond(count > 0, compute, lambda _: zeros, x), 0), count

    def charge(self, state: State, points: Points, aux: PyTree, count: Count, jacobian_count: Count = 0) -> State:
        """Charge evaluated points to the budget, and bring the incumbent and the history up to date."""
        winner = points.argbest()
        best = points[winner].bare()
        aux = jax.tree.map(lambda rows: take(jnp.asarray(rows), winner), aux)
        improved = best.beats(state.best) | (state.nfev == 0)
        nfev = state.nfev + count + self.spec.jacobian_cost * jacobian_count
        schedule = state.schedule
        return state.replace(
            best=state.best.where(improved, best),
            aux=aux if state.aux is None else tree_where(improved, aux, state.aux),
            nfev=nfev,
            njev=None if state.njev is None else state.njev + jacobian_count,
            history=records.update_history(state, self.history_at, points),
            stalled=jnp.where(improved, 0, state.stalled + 1),
            schedule=schedule and schedule._replace(improved_at=jnp.where(improved, nfev, schedule.improved_at)),
        )

    def learn(
        self, state: State, before: State, proposal: Proposal, trials: Points, jacobians: Array | None = None
    ) -> tuple[State, records.Traces]:
        """Tell the solver of its trials. Return the new state, and this generation's entries for the traces."""
        population, memory = self.slot(before)
        if self.is_starting:
            gen = self.generation(state, proposal.key, "init", trials.replace(present=None))
            slot = self.solver.init(gen.replace(nit=0))
        else:
            gen = self.generation(state.replace(nit=before.nit, nfev=before.nfev), proposal.key, "tell")
            gen = gen.replace(jacobians=jacobians)
            slot = self.solver.tell(gen, memory, trials, proposal.notes)
        found = {}
        if self.trace:
            found = records.describe(slot[0]) | records.describe_phase(self.plan, state)
            if self.spec.sample is not None and not self.is_starting:
                found["success_rate"] = records.success_rate(population, trials)
            found |= (proposal.exposed or {}) | (gen.exposed or {})
        return self.with_slot(state, slot), found

    def _review_phase(self, state: State, trials: Points) -> State:
        """Decide whether the phase is over."""
        plan: Any = self.plan
        schedule: Any = state.schedule
        best = trials[trials.argbest()].bare().replace(x=schedule.own_best.x)
        has_gained = best.beats(schedule.own_best)
        schedule = schedule._replace(
            own_best=schedule.own_best.where(has_gained, best),
            stalled=jnp.where(has_gained, 0, schedule.stalled + 1),
            start_nit=state.nit if self.is_starting else schedule.start_nit,
            is_starting=jnp.asarray(False),
        )
        gen = self.generation(state.replace(schedule=schedule), None, "review")
        memory = self.slot(state).memory

        def holds(name: str) -> Array:
            rules = {at: getattr(step.phase, name) for at, step in enumerate(plan.steps) if step.solver == self.active}
            verdicts = [(schedule.position == at) & rule(gen, memory) for at, rule in rules.items() if rule]
            return jnp.array(verdicts, bool).any()

        is_spent = (self.room(state) <= 0) | ((gen.nfev >= gen.budget) & ~holds("extend"))
        has_stalled = self.patience is not None and schedule.stalled >= self.patience
        is_over = is_spent | has_stalled | holds("until") | self.solver.done(gen, memory)
        return state.replace(schedule=schedule._replace(is_over=is_over))

    def show(self, state: State) -> State:
        """Let the user's `population` be that of the chain's latest DE, with the incumbent for its best member."""
        members = state.members
        if self.is_shown:
            members = write_over(members.first(0), self.slot(state).population.bare(keep_mask=True))
        row = members.argbest()
        is_replaced = (jnp.arange(len(members), dtype=jnp.int32) == row) & state.best.beats(members[row])
        return state.replace(members=members.where(is_replaced, state.best[None]))

    def view_for_stop(self, state: State) -> State:
        """Leave out the parts whose shapes only an evaluation can tell."""
        spec = self.spec
        is_shaped_late = spec.reads_outputs or (spec.reads_constraints and self.problem.constrained)
        hides_memory = self.plan is not None or (is_shaped_late and type(self.stop) is not SettledCall)
        memory = None if hides_memory else state.memory
        members = state.members.replace(constraint_values=None, outputs=None)
        return state.replace(members=members, memory=memory, aux=None, constraint_count=1, output_count=0)

    def is_on_target(self, state: State) -> Array:
        return (state.best.fitness <= state.sign * self.target) & (state.best_violation == 0)  # type: ignore[operator]

    def status(self, state: State) -> Array:
        # Only the rules in use are consulted: a run that can end only by its budget then needs no masking
        # under vmap, since JAX sees that all runs end together.
        reasons: list[tuple[Any, Status]] = []
        if self.plan is None:
            reasons.append((self.solver.done(self.generation(state, None, "review"), state.memory), Status.CONVERGED))
        reasons.append((state.nfev >= self.budget, Status.BUDGET))
        if self.patience is not None and self.plan is None:
            reasons.append((state.stalled >= self.patience, Status.STAGNATION))
        if self.stop is not None:
            verdict = jnp.asarray(self.stop(self.view_for_stop(state)))
            if verdict.shape:
                raise ValueError(f"stop returned shape {verdict.shape}; it must return one boolean")
            reasons.append((verdict, Status.STOPPED))
        if self.target is not None:
            reasons.append((self.is_on_target(state), Status.TARGET))
        status = jnp.int32(Status.RUNNING)
        for holds, reason in reasons:
            status = status if holds is False else jnp.where(holds, reason.value, status)
        return status
