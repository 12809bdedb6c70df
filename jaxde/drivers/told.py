"""A generation in two halves, between which the user evaluates the candidates."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.compiling import in_precision
from jaxde._base.layout import namespace
from jaxde._base.module import Module, once_per_module, static, tree_where
from jaxde._base.programs import compiled
from jaxde._base.types import Count
from jaxde.chains import starting
from jaxde.chains.phases import hand_over, own_of, window_of, with_phase
from jaxde.chains.setup import Setup
from jaxde.chains.state import State
from jaxde.drivers.running import keep_objects
from jaxde.engine.engine import Engine
from jaxde.engine.phase import finish
from jaxde.engine.record import Proposal
from jaxde.operators.random import ANY_KEY
from jaxde.problem.scores import Scores

Value = TypeVar("Value")


class _Kind(Module):
    """One kind of generation: that of a solver, or the one that evaluates its first sample."""

    setup: Setup
    number: int = static()
    is_starting: bool = static()

    @property
    def dtype(self) -> np.dtype:
        return self.setup.dtype

    @property
    def is_brief(self) -> bool:
        return self.setup.is_brief

    @property
    def engine(self) -> Engine:
        return self.setup.searches()[self.number].engine.replace(is_starting=self.is_starting)

    def in_precision(self) -> _Kind:
        return self.replace(setup=self.setup.in_precision())

    def propose(self, state: State, key: Array) -> Proposal:
        return self.engine.propose(state.record, own_of(state, self.number), window_of(self.setup, state), key)


@once_per_module
def _kinds(setup: Setup) -> list[_Kind]:
    # The Jacobians stay, since `tell` computes those that a solver requests.
    outline = setup.outline().replace(jacobian=setup.jacobian)
    kinds = [(number, engine) for number, search in enumerate(setup.searches()) for engine in search.kinds]
    return [_Kind(setup=outline, number=number, is_starting=engine.is_starting) for number, engine in kinds]


def ask(setup: Setup, state: State, key: Array) -> tuple[list[Array], State]:
    """Return the candidates' leaves, and the state with its proposal."""
    propose = _propose if setup.problem.evaluator.evaluates else _propose_or_begin
    branches = [functools.partial(propose, kind) for kind in _kinds(setup)]
    leaves, proposal = _switch(setup, _kind_number(setup, state), branches, state.replace(aux=None, proposal=None), key)
    return leaves, state.replace(proposal=proposal)


def tell(setup: Setup, state: State, proposal: Proposal, scores: Scores) -> State:
    branches = [functools.partial(_accept, kind) for kind in _kinds(setup)]
    number = _kind_number(setup, state)
    xp = namespace(state.nfev, number, proposal.size)
    if setup.plan is not None:
        number = xp.where(proposal.notes, len(branches), number)
        branches.append(functools.partial(_charge, setup.outline()))
    if not setup.problem.evaluator.evaluates:
        number = xp.where(xp.asarray(state.nfev) == 0, len(branches), number)
        branches.append(functools.partial(_accept_first, setup.outline()))

    def accept(state: State, scores: Scores) -> State:
        return _switch(setup, number, branches, state, proposal, scores)

    return hand_over(setup.outline(), keep_objects(accept, state.replace(proposal=None), scores, len(proposal.points)))


def _kind_number(setup: Setup, state: State) -> Count:
    if setup.plan is None or (schedule := state.schedule) is None:
        return 0
    kinds = [(kind.number, kind.is_starting) for kind in _kinds(setup)]
    solvers = [max(step.solver, 0) for step in setup.plan.steps] + [0]
    later = [kinds.index((solver, False)) for solver in solvers]
    first = [kinds.index((solver, (solver, True) in kinds)) for solver in solvers]
    xp = namespace(schedule.position, schedule.is_starting)
    return xp.where(schedule.is_starting, xp.asarray(first), xp.asarray(later))[xp.asarray(schedule.position)]


def _switch(setup: Setup, number: Count, branches: Sequence[Callable[..., Value]], *arguments: object) -> Value:
    """Outside `jit`, only the branch that is taken is compiled."""
    with in_precision(setup.dtype):
        return (
            lax.switch(number, branches, *arguments) if checks.is_traced(number) else branches[int(number)](*arguments)
        )


@compiled
def trial_batches(setup: Setup) -> list[Array]:
    """Return the first points that count, and the trials of each kind of generation. Only their shapes matter."""
    x = starting.first_points(setup, ANY_KEY)
    state = starting.blank(setup, x, ANY_KEY)
    return [x[: setup.first_count], *(kind.propose(state, ANY_KEY).points for kind in _kinds(setup))]


def proposal_for_user(setup: Setup, state: State, key: Array, kind: _Kind | None = None) -> Proposal:
    """A chain's proposal has one shape in every phase. Its notes say only whether it came from an older release."""
    proposal = (kind or _kinds(setup)[0]).propose(state, key)
    if setup.plan is not None:
        rows = max(len(batch) for batch in trial_batches.shapes(setup.outline()))
        points = jnp.pad(proposal.points, ((0, rows - len(proposal.points)), (0, 0)), mode="edge")
        proposal = Proposal(points, proposal.size, notes=jnp.asarray(False), key=proposal.key)
    return proposal._replace(size=jnp.where(state.done, 0, proposal.size))


@compiled
def _propose(kind: _Kind, state: State, key: Array) -> tuple[list[Array], Proposal]:
    proposal = proposal_for_user(kind.setup, state, key, kind)
    return state.layout.split(proposal.points), proposal


@compiled
def _propose_or_begin(kind: _Kind, state: State, key: Array) -> tuple[list[Array], Proposal]:
    """Where nothing could evaluate the first points, they are the first to be asked for."""
    proposal = proposal_for_user(kind.setup, state, key, kind)
    count = kind.setup.first_count
    first = proposal._replace(points=proposal.points.at[:count].set(state.members.x[:count]), size=jnp.int32(count))
    proposal = tree_where(state.nfev == 0, first, proposal)
    return state.layout.split(proposal.points), proposal


@compiled
def _accept(kind: _Kind, state: State, proposal: Proposal, scores: Scores) -> State:
    setup = kind.setup
    engine = kind.engine
    if setup.plan is not None:
        own_proposal = kind.propose(state, proposal.key)  # again, for the sake of its notes
        rows = len(own_proposal.points)
        points, scores = jax.tree.map(lambda part: jnp.resize(part, (rows, *part.shape[1:])), (proposal.points, scores))
        proposal = own_proposal._replace(points=points, size=proposal.size)
    objective = setup.searches()[kind.number].objective
    own = own_of(state, kind.number)
    after = finish(engine, objective, state.record, own, window_of(setup, state), proposal, lax.stop_gradient(scores))
    return tree_where(state.done, state, with_phase(setup, state, kind.number, *after))


@compiled
def _accept_first(setup: Setup, state: State, proposal: Proposal, scores: Scores) -> State:
    x = state.members.x[: len(jax.eval_shape(starting.first_points, setup, ANY_KEY))]
    scores = jax.tree.map(lambda values: lax.stop_gradient(values[: setup.first_count]), scores)
    return starting.begin(setup, x, proposal.key, scores, proposal.size)


@compiled
def _charge(setup: Setup, state: State, proposal: Proposal, scores: Scores) -> State:
    """Count points that no solver of this chain proposed."""
    engine = setup.searches()[0].engine
    points = engine.points(proposal.points, scores, state.record).first(proposal.size)
    record = engine.charge(state.record, points, scores.aux, proposal.size).replace(nit=state.nit + 1)
    return starting.reviewed(setup, starting.with_empty_solvers(setup, state.with_record(record), proposal.key))
