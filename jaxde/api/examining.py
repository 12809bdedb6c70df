"""The last phases of a fit: the residuals and their Jacobian at the best point, for the error bars."""

from __future__ import annotations

import contextlib
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from jaxde._base.checks import is_traced
from jaxde._base.compiling import array_library, for_caller, in_precision, is_outside_jit
from jaxde._base.module import Module, replace_unchecked
from jaxde._base.shards import call_per_shard
from jaxde._base.types import AnyArray, Count
from jaxde.chains.state import State
from jaxde.contract import Solver
from jaxde.engine.engine import Engine
from jaxde.engine.phase import Search
from jaxde.engine.record import Record, Status, unevaluated
from jaxde.operators import Points
from jaxde.operators.generation import GRADIENT_COST
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer.last_phases import LastPhases
from jaxde.problem import Problem
from jaxde.problem.evaluator import Evaluator, Halted
from jaxde.problem.objective import Objective
from jaxde.problem.residuals import RawResiduals, Residuals
from jaxde.problem.scores import Outputs, Scores
from jaxde.problem.traced import Traced
from jaxde.problem.tracing import Program
from jaxde.problem.workers import WorkerDied
from jaxde.results.derivatives import without_derivative
from jaxde.results.fitting.caveats import Caveat
from jaxde.results.fitting.findings import Findings, Model, findings_at, probing_for, table_of, unknown
from jaxde.results.fitting.fit import Fit
from jaxde.results.fitting.intervals import Intervals
from jaxde.results.fitting.rivals import MOST_RIVALS, rivals_of
from jaxde.results.minima import Listing
from jaxde.results.result import Result
from jaxde.solvers.descents.ends import ends_in
from jaxde.solvers.probing.jacobian import POINTS_PER_PARAMETER
from jaxde.solvers.probing.slopes import AtPoint


class Examiner(Module):
    """`evaluator` gives raw residuals, which the model weighs. As a `Scorer` it gives their table for the outputs."""

    is_replaying: ClassVar[bool] = False

    model: Model
    evaluator: Evaluator
    exact_jacobian: Program | None = None

    @classmethod
    def of(cls, problem: Problem, reading: Residuals, absolute_sigma: bool, gradient: bool) -> Self:
        is_free = ~problem.layout.is_integer
        is_free = is_free if is_traced(problem.bounds) else is_free & np.less(*problem.bounds)
        coordinates = tuple(np.flatnonzero(is_free).tolist())
        raw = problem.read_as(RawResiduals()).traced(lambda: [1, cls.rows_for(len(coordinates))])
        model = Model(problem=raw.outline(), reading=reading, coordinates=coordinates, absolute_sigma=absolute_sigma)
        examiner = cls(model=model, evaluator=raw.evaluator)
        if gradient and isinstance(raw.evaluator, Traced) and raw.evaluator.allows_forward_mode:
            with contextlib.suppress(Exception):  # the function has no such derivative
                # Forward mode, since a masked NaN would spoil the reverse one.
                row = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
                return examiner.replace(
                    exact_jacobian=Program.derived(jax.jacfwd(cls._at, argnums=1), examiner, (row,))
                )
        return examiner

    @classmethod
    def rows_for(cls, count: int) -> int:
        """Return the points of a generation of differences in so many coordinates."""
        return max(1, 2 * count)

    @property
    def evaluations(self) -> int:
        """The most that `examine` spends."""
        return GRADIENT_COST + POINTS_PER_PARAMETER * len(self.model.coordinates)

    def residual_count(self) -> int:
        """Return the number of a traced function's residuals and constraints, which also checks them against sigma."""
        x = np.zeros(self.model.problem.dim, self.model.dtype)
        return len(jax.eval_shape(functools.partial(call_per_shard, Examiner._at), self, x)) - 1

    def _at(self, x: Array) -> Array:
        """Return the value and the outputs at a point, whose gradients are the rows of a Jacobian."""
        scores = self.scores(x[None])
        return jnp.concatenate([scores.values, scores.outputs[0]])

    @property
    def traceable(self) -> bool:
        return self.evaluator.traceable

    @property
    def devices(self) -> tuple[Device, ...]:
        return self.evaluator.devices

    def until(self, deadline: float) -> Self:
        """Error bars take their time, since a fit without them would be of little use."""
        return self

    def scores(
        self, rows: AnyArray, key: Array | None = None, generation: Count = 0, count: Count | None = None
    ) -> Scores:
        """The aux of each row is all that the functions gave, as a batch of one."""
        try:
            outputs = self.evaluator.outputs(rows)._replace(aux=None)
        except Halted as halted:  # only the number of finished calls is of use
            finished = Scores(np.zeros(len(halted.rows), rows.dtype)) if halted.rows else None
            raise Halted(finished, halted.rows) from halted.__cause__
        if self.traceable:
            aux = jax.tree.map(lambda leaf: leaf[:, None], outputs)
            return Scores(jnp.zeros(len(rows), rows.dtype), aux=aux, outputs=self.model.table(outputs))
        table = None if outputs.columns is None else table_of(self.model, outputs)
        return Scores(np.zeros(len(rows), rows.dtype), aux=np.fromiter([outputs] * len(rows), object), outputs=table)

    def examine(self, result: Result, budget: int, intervals: Intervals | None) -> Fit:
        model = self.model
        layout = model.problem.layout
        phases = LastPhases(budget)
        at_x, found = None, None
        with phases.keeping_interrupts():
            at_x, found = self.measure(phases, result.state, result)
        found = found or unknown(model, result.state.best.x, Caveat.UNFINISHED.value)
        with in_precision(model.dtype):
            xp = array_library()
            if not is_outside_jit():  # computed again, for the sake of its derivatives
                at_x = call_per_shard(type(self.evaluator).outputs, self.evaluator, result.state.best.x[None])
            residuals = jax.tree.map(lambda rows: jnp.asarray(xp.asarray(rows)[0]), at_x and at_x.columns)
            stderr, covariance = without_derivative((found.stderr, found.covariance), (model.reading, residuals))
            status = xp.where(found.is_too_small, Status.UNDERFLOW.value, result.status)
            is_interrupted = isinstance(phases.halt, KeyboardInterrupt | WorkerDied)
            success = xp.asarray(result.success) & ~xp.asarray(found.is_too_small) & (not is_interrupted)
            own = {
                "stderr": layout.shaped(for_caller(stderr, model.dtype)),
                "on_bound": layout.shaped(for_caller(found.on_bound, model.dtype)),
                "covariance": covariance,
                "residuals": residuals,
                "dof": found.dof,
                "caveat_code": found.caveat,
                "correlation_root": found.valley.root,
                "nfev": jnp.asarray((phases.latest or result).nfev),
                "status": jnp.asarray(Status.INTERRUPTED.value if is_interrupted else status, jnp.int32),
                "success": jnp.asarray(success),
            }
            listing = Listing(problem=replace_unchecked(model.problem, sign=result.state.sign), size=MOST_RIVALS)
            best = result.state.best
            rivals, own["hits"] = rivals_of(listing, best, ends_in(result.state.memory, best.x), found.valley)
            own["others"] = listing.for_user(rivals)
            if intervals is not None:
                ends = without_derivative((intervals.ends,), (model.reading, residuals))[0]
                own |= _interval_fields(model, intervals._replace(ends=ends), found, success)
        fit = result.extended(Fit, **for_caller(own, model.dtype), layout=layout)
        if isinstance(phases.halt, WorkerDied):
            phases.halt.result = fit
            raise phases.halt
        return fit

    def measure(self, phases: LastPhases, state: State, result: Result) -> tuple[Outputs | None, Findings]:
        """Run the two phases. Return the functions' outputs at x, and the error bars."""
        model = self.model
        xp = array_library()
        is_host = not self.traceable
        state = lax.stop_gradient(state.replace(aux=None)) if xp is jnp else state
        x = xp.asarray(state.best.x)
        point = unevaluated(x[None], is_constrained=False)
        count = 0 if self.exact_jacobian is None else self.residual_count()
        # These points are no candidates, so the record's incumbent and history are set aside.
        record = state.record.replace(
            best=point[0], history=x[:0], traces=None, aux=self._no_aux(x), output_count=count
        )
        if is_host and int(result.status) == Status.INTERRUPTED:
            return None, unknown(model, x)

        cost = 1 if self.exact_jacobian is None else GRADIENT_COST
        record, own = phases.run(self._search(AtPoint(outputs=count)), record, point, cost, ANY_KEY)
        at_x = record.aux
        exact = own.slot.memory if count else None
        if not model.coordinates or (is_host and not result.success):
            return at_x, unknown(model, x)
        if phases.halt is not None or at_x.columns is None:
            return at_x, unknown(model, x, Caveat.UNFINISHED.value)
        found = self._findings(phases, record, point, exact, result.success, state.best.fitness)
        return at_x, found or unknown(model, x, Caveat.UNFINISHED.value)

    def _findings(
        self, phases: LastPhases, record: Record, point: Points, exact: Array | None, success: Array, cost: Array
    ) -> Findings | None:
        """Take the differences that are needed beside a point. Return None if they were halted."""
        model = self.model
        xp = array_library()
        at_x = record.aux
        probing, is_sound = probing_for(model, at_x, exact)
        calls = xp.where(xp.asarray(is_sound).all(), 0, POINTS_PER_PARAMETER * len(model.coordinates))
        probes = None
        if xp is jnp or calls:
            record = record.replace(output_count=len(probing.values))
            record, own = phases.run(self._search(probing), record, point, calls, ANY_KEY)
            probes = own.slot.memory
        if phases.halt is not None:
            return None
        # Only a host function can have changed since the search.
        return findings_at(model, point.x[0], at_x, exact, probes, success, None if self.traceable else cost)

    def _no_aux(self, x: Array) -> Outputs | None:
        """A compiled loop must know the shapes of the aux before it begins."""
        if is_outside_jit():
            return None
        shapes = jax.eval_shape(functools.partial(call_per_shard, Examiner.scores), self, x[None]).aux
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape[1:], shape.dtype), shapes)

    def _search(self, solver: Solver) -> Search:
        problem = self.model.problem
        has_gradients = self.exact_jacobian is not None
        engine = Engine(
            solver=solver,
            box=problem.box,
            dim=problem.dim,
            dtype=problem.dtype,
            has_gradients=has_gradients,
            is_brief=True,
        )
        objective = Objective(evaluator=self.replace(exact_jacobian=None), jacobian=self.exact_jacobian)
        return Search(engine=engine, objective=objective, is_brief=True)


def _interval_fields(model: Model, intervals: Intervals, found: Findings, success: AnyArray) -> dict[str, Any]:
    xp = array_library()
    ends, is_open = (for_caller(xp.asarray(part), model.dtype) for part in intervals[:2])
    rows = {"low": ends[0], "high": ends[1], "low_is_open": is_open[0], "high_is_open": is_open[1]}
    own = xp.where(xp.asarray(found.valley.unit) > 0, Caveat.OPEN_ENDED.value, Caveat.NO_LEVEL.value)
    is_minor = xp.isin(xp.asarray(found.caveat), np.array([Caveat.NONE, Caveat.ROUNDING], np.int32))
    caveat = xp.where(is_minor & success & xp.asarray(intervals.is_unfinished), own, found.caveat)
    shaped = {
        name: model.problem.layout.shaped(for_caller(jnp.asarray(row), model.dtype)) for name, row in rows.items()
    }
    return shaped | {"profile": intervals.profile, "caveat_code": jnp.asarray(caveat, jnp.int32)}
