"""The way to divide cells into tasks that suits an accelerator: many cells as one batched program.

A lane is one run in such a batch. All lanes share each generation's asking and telling, and each function is computed
on its own slice of them.
"""

from __future__ import annotations

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax

from jaxde._base.module import replace_unchecked
from jaxde._base.types import PyTree
from jaxde.chains.setup import Setup
from jaxde.chains.starting import reviewed
from jaxde.chains.state import State
from jaxde.drivers import fused
from jaxde.engine.record import Status
from jaxde.optimizer import batch
from jaxde.problem.call import SettledCall
from jaxde.results.result import Result, result_of
from jaxde.study.planning import problems
from jaxde.study.planning.plan import Cell
from jaxde.study.running.tasks import FAMILY_SIZE, Fitting, Task, in_equal_parts

# A batch goes on as a smaller one, which must be compiled, only if that spares it this many coordinates.
_WORTH_NARROWING = 1e9


class Lane(NamedTuple):
    cell: Cell
    key: np.ndarray


def side_by_side(
    cells: list[Cell], fitting: Fitting, devices: Sequence[Device], options: batch.Options = ()
) -> list[list[Task]]:
    """Tasks, in groups that share a program."""
    alike: dict[Any, dict[int, list[Cell]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for cell in cells:
        source = cell.source if isinstance(cell.source, str) else id(cell.source)
        # A user's problems, and those with dimensions of their own, may differ in their constraints too.
        function = None if cell.place.dim and not problems.is_own(cell.source) else cell.place.function
        numbers, structure = jax.tree.flatten(cell.optimizer().setup.outline())
        alike[source, function, structure, *map(np.shape, numbers)][cell.place.function].append(cell)

    groups = []
    for columns in alike.values():
        first = next(iter(columns.values()))[0].place
        per_device = max(1, fitting[first.algorithm, first.dim] // len(devices))
        for family in in_equal_parts(list(columns.values()), min(FAMILY_SIZE, per_device)):
            lanes = [[Lane(cell, key) for cell in column for key in list(cell.keys())] for column in family]
            count = math.ceil(max(map(len, lanes)) / (per_device // len(family) * len(devices)))
            sizes = [math.ceil(len(own) / count) for own in lanes]
            parts = (
                [lane for own, n in zip(lanes, sizes, strict=True) for lane in own[j * n : (j + 1) * n]]
                for j in range(count)
            )
            groups.append([Batch(part, tuple(devices), options).as_task() for part in parts if part])
    return groups


class Batch:
    """Lanes that are ordered by function, laid out so that each device gets the same number for each function."""

    def __init__(self, lanes: list[Lane], devices: tuple[Device, ...], options: batch.Options):
        self.lanes = lanes
        self.devices = devices
        self.options = options
        functions = np.array([lane.cell.place.function for lane in lanes])
        columns = {int(number): np.flatnonzero(functions == number) for number in dict.fromkeys(functions)}
        self.widths = tuple((number, math.ceil(len(own) / len(devices))) for number, own in columns.items())
        # The lane in each slot of the program. Spare slots repeat lanes.
        self.slots = np.hstack([np.resize(columns[number], (len(devices), n)) for number, n in self.widths]).ravel()

    def as_task(self) -> Task:
        shares = [list(own) for _, own in itertools.groupby(self.lanes, lambda lane: lane.cell.place)]
        ends = np.cumsum([0, *map(len, shares)])

        def run() -> list[Result]:
            results = self.results()
            return [_rows(results, slice(*span)) for span in itertools.pairwise(ends)]

        return Task([(own[0].cell, len(own)) for own in shares], self._compiled, run)

    def arguments(self, states: State | None = None) -> tuple[Setup, tuple]:
        """What the lanes share, and what each has of its own: a key, the numbers that differ, and any state."""
        cells = {lane.cell.place: lane.cell for lane in self.lanes}
        first = self.lanes[0].cell
        setup = batch.unplaced(first.optimizer())
        evaluator = setup.problem.evaluator
        if len(self.widths) > 1:
            objective = SettledCall(_each_on_its_slice(first.suite, first.place.dim, self.widths))
            evaluator = problems.with_objective(setup.problem, objective).evaluator
        stop = None if first.target is None else SettledCall(_most_are_done, (float(first.budget), _WORTH_NARROWING))
        setup = setup.replace(problem=replace_unchecked(setup.problem, evaluator=evaluator), stop=stop)

        numbers = {place: jax.tree.leaves(_numbers(cell.optimizer().setup)) for place, cell in cells.items()}
        lanes = [self.lanes[slot] for slot in self.slots]
        own = [
            None
            if all(np.array_equal(values[0], value) for value in values)
            else np.stack([numbers[lane.cell.place][j] for lane in lanes])
            for j, values in enumerate(zip(*numbers.values(), strict=True))
        ]
        return setup, (np.stack([lane.key for lane in lanes]), own, _rows(states, self.slots))

    def _compiled(self, states: State | None = None) -> Callable[[], tuple[Result, State]]:
        arguments = self.arguments(states)
        return functools.partial(batch.executable(runs, self.devices, *arguments, options=self.options), *arguments)

    def results(self, states: State | None = None) -> Result:
        """A result for each lane, from its start or from its state."""
        try:
            results, reached = jax.block_until_ready(self._compiled(states)())
        except Exception as error:
            if len(self.lanes) <= len(self.devices) or not batch.is_out_of_memory(error):
                raise
            return self._in_halves(states)
        slot_of = np.unique(self.slots, return_index=True)[1]
        results = _rows(results.replace(aux=None), slot_of)
        paused = np.flatnonzero(results.status == Status.STOPPED)
        if len(paused):
            narrower = Batch([self.lanes[j] for j in paused], self.devices, self.options)
            later = narrower.results(_rows(reached, slot_of[paused]))
            for whole, part in zip(*map(jax.tree.leaves, (results, later)), strict=True):
                whole[paused] = part
        return results

    def _in_halves(self, states: State | None) -> Result:
        middle = len(self.lanes) // 2
        halves = [
            Batch(self.lanes[half], self.devices, self.options).results(_rows(states, half))
            for half in (slice(middle), slice(middle, None))
        ]
        return jax.tree.map(lambda *fields: np.concatenate(fields), *halves)


def _rows(tree: PyTree, index: np.ndarray | slice) -> PyTree:
    return jax.tree.map(lambda field: np.asarray(field)[index], tree)


def _numbers(setup: Setup) -> Setup:
    """The part of a setup in which lanes may differ."""
    return setup.outline().replace(stop=None, checksum=None)


def runs(devices: tuple[Device, ...], setup: Setup, own: tuple) -> tuple[Result, State]:
    """The program of a `Batch`, for its `arguments`."""

    def run(setup: Setup, own: tuple) -> tuple[Result, State]:
        key, numbers, state = own
        shared, structure = jax.tree.flatten(_numbers(setup))
        mine = jax.tree.unflatten(structure, (a if b is None else b for a, b in zip(shared, numbers, strict=True)))
        problem = replace_unchecked(mine.problem, evaluator=setup.problem.evaluator)
        setup = mine.replace(problem=problem, stop=setup.stop, jacobian=setup.jacobian).in_precision()
        state = fused.start(setup, key) if state is None else _unpause(setup, state)
        state = fused.advance(setup, state, key, setup.budget)
        return result_of(state), state

    return batch.sharded(run, devices)(setup, own)


def _unpause(setup: Setup, state: State) -> State:
    """Give a state the status that it has without the pause. A finished chain is marked for `hand_over` to end it."""
    schedule = state.schedule and state.schedule._replace(is_over=state.schedule.position == len(state.schedule.starts))
    return reviewed(setup.replace(stop=None), state.replace(schedule=schedule))


def _most_are_done(state: State, budget: Array, worth: Array) -> Array:
    """Pauses the last quarter of a device's lanes, since `vmap` goes on computing those that have ended."""
    lanes = lax.axis_size(batch.RUNS)
    running = lax.psum(jnp.int32(~state.done), batch.RUNS)
    spared = (lanes - running) * (budget - state.nfev) * state.layout.dim
    return (4 * running <= lanes) & (spared >= worth)


@functools.lru_cache(maxsize=64)
def _each_on_its_slice(suite: str, dim: int, widths: tuple[tuple[int, int], ...]) -> Callable[[Array, Array], Array]:
    """An objective that means something only under `vmap`, where lanes have these functions in these numbers."""
    functions = [jax.jit(jax.vmap(problems.objective_of(suite, number, dim))) for number, _ in widths]
    ends = np.cumsum([0, *(width for _, width in widths)]).tolist()

    @jax.custom_batching.custom_vmap
    def objective(x: Array, key: Array) -> Array:
        return jnp.full(len(x), jnp.nan, x.dtype)

    @objective.def_vmap
    def sliced(lanes: int, is_batched: list[bool], x: Array, key: Array) -> tuple[Array, bool]:
        x, key = (
            a if has else jnp.broadcast_to(a, (lanes, *a.shape)) for a, has in zip((x, key), is_batched, strict=True)
        )
        spans = itertools.starmap(slice, itertools.pairwise(ends))
        return jnp.concatenate([f(x[span], key[span]) for f, span in zip(functions, spans, strict=True)]), True

    return objective
