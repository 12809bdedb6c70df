"""A search for the distinct local minima, after the hill-valley method of Maree, Alderliesten and Bosman (2019).

Their rounds become a stream, so that every generation does the same work in arrays of the same shapes.
"""

from __future__ import annotations

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base.module import static, tree_where
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec, Task
from jaxde.operators import Generation, Points, latin_hypercube
from jaxde.operators.points import where_rows
from jaxde.solvers.lanes import for_lanes, gathered, leading
from jaxde.solvers.minima import judging, scouts
from jaxde.solvers.minima.judging import Judge, Known
from jaxde.solvers.minima.searches import Descent, Evolution, Local, Search
from jaxde.solvers.minima.valleys import FRACTIONS, chord, distances, hill

LEAST_SAMPLE = 32
MOST_DIMENSIONS = 200  # each search keeps a D × D matrix
_LANES = 4
_MOST_LANES = 64
_SCOUTS_PER_LANE = 8
_GENERATIONS_PER_LANE = 100  # lanes open one after another, so that a small budget still finishes a search
_CHECK_EVERY = 5  # generations, after which a search is tested against the nearest known minimum
_STEP_SIZES = (0.1, 1.0)  # the range of a search's first steps, as a share of the way to the nearest better point


class Memory(NamedTuple):
    """The population holds the points of the known minima, and this has the rest of them."""

    hits: Array
    noise: Array
    shapes: Array
    scouting: scouts.Scouting
    searches: Search  # a row for each lane
    is_running: Array  # a lane that has converged runs until the judge takes its end
    judge: Judge
    spent: Array
    found_at: Array  # what was spent when a minimum was last found that is close to the best

    def is_unfinished(self, minima: Points) -> Array:
        """Say whether several minima are known, and more were still turning up in the latter half of the search."""
        return (minima.size >= 3) & (2 * self.found_at > self.spent)


class Rows(NamedTuple):
    """The parts of a generation. The last lane of `searches` is the judge's walker, and that of `chords` its test."""

    scouts: PyTree
    searches: PyTree
    chords: PyTree


class HillValley(Solver):
    """See `jaxde.minima`.

    Attributes:
        size: how many minima are wanted.
        margin: how far above the best one they may lie.
        tolerance: if it is given, a search ends once its values are this close, and the shape of its valley is kept.
        local, lanes, first_lanes: `bind` sets these. So many searches run side by side, at most and from the start.
    """

    is_default: ClassVar[bool] = False

    size: int = static()
    margin: ArrayLike | None = None
    tolerance: float | None = static(default=None)
    first_size: int = static(default=LEAST_SAMPLE)
    local: Local = Descent()
    lanes: int = static(default=0)
    first_lanes: int = static(default=1)

    def bind(self, task: Task) -> HillValley:
        samples = _samples(task.dim)
        slides = task.is_constrained and not task.integers.any() and self.tolerance is None
        local = Descent() if slides else Evolution(samples=samples, tolerance=self.tolerance or 0.0)
        filling = min(math.ceil(task.width / samples), _MOST_LANES)
        return self.replace(local=local, lanes=max(_LANES, filling), first_lanes=filling)

    def spec(self, dim: int) -> Spec:
        rows = max(self.size, self.first_size)
        return Spec(
            pop_size=rows,
            sample=lambda rng, box: latin_hypercube(rng, rows, box),
            min_evaluations=rows,
            reads_constraints=isinstance(self.local, Descent),
            reports_members=True,
        )

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        sample = gen.population
        zeros = jnp.zeros_like(sample.fitness)
        side = 0 if self.tolerance is None else gen.dim
        shapes = jnp.zeros((len(sample), side, side), zeros.dtype)
        nothing = sample.bare().replace(fitness=zeros + jnp.nan).first(0)
        known = Known(nothing, jnp.zeros(len(sample), jnp.int32), zeros, shapes)
        search = self.local.start(gen, sample[0].bare(), zeros[0] + 1, sample.constraint_count)
        memory = Memory(
            *known[1:],
            scouting=scouts.begin(gen, sample, _SCOUTS_PER_LANE * self.lanes),
            searches=jax.tree.map(lambda field: jnp.broadcast_to(field, (self.lanes, *field.shape)), search),
            is_running=jnp.zeros(self.lanes, bool),
            judge=judging.idle(known, search),
            spent=jnp.int32(0),
            found_at=jnp.int32(0),
        )
        return known.points, memory

    def level(self, minima: Points) -> Array:
        """Return the value above which no further minimum is wanted."""
        values = jnp.where(minima.mask, minima.fitness, jnp.inf)
        last = values.max() if self.size == len(values) else values[minima.order()[self.size - 1]]
        return last if self.margin is None else jnp.minimum(last, values.min() + self.margin)

    def _open_lanes(self, gen: Generation) -> Array:
        opened = jnp.asarray(gen.nfev, jnp.int32) // (_GENERATIONS_PER_LANE * _samples(gen.dim))
        return jnp.minimum(self.first_lanes + opened, self.lanes)

    def _nearest_better(self, gen: Generation, memory: Memory) -> tuple[Array, Array]:
        """Return for each lane the row of the nearest wanted minimum that is better, and whether a test is due."""
        minima = gen.population
        best = memory.searches.best
        is_better = minima.mask[None] & (minima.fitness[None] <= jnp.minimum(best.fitness, self.level(minima))[:, None])
        lengths = jnp.where(is_better, distances(gen.box, best.x[:, None], minima.x[None]), jnp.inf)
        is_due = (memory.searches.generations % _CHECK_EVERY == _CHECK_EVERY // 2) & best.is_feasible
        return jnp.argmin(lengths, axis=1).astype(jnp.int32), is_due & is_better.any(axis=1)

    def _needed(self, gen: Generation, memory: Memory) -> Rows:
        is_going = memory.is_running & ~memory.searches.has_converged
        per_lane = jnp.where(memory.scouting.queue.mask.any(), _SCOUTS_PER_LANE // 2, _SCOUTS_PER_LANE)
        numbers = jnp.arange(_SCOUTS_PER_LANE * self.lanes, dtype=jnp.int32)
        searching = jnp.append(is_going, memory.judge.mode == judging.WALKING)
        testing = jnp.append(is_going & self._nearest_better(gen, memory)[1], memory.judge.mode == judging.TESTING)
        return Rows(
            scouts=numbers < per_lane * self._open_lanes(gen),
            searches=searching[:, None] & for_lanes(gen, self.local.needs, _with_walker(memory)),
            chords=jnp.repeat(testing[:, None], len(FRACTIONS), axis=1),
        )

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        gen = gen.replace(has_gradients=False)
        points, notes = for_lanes(gen, self.local.ask, _with_walker(memory))
        rivals = gen.population[self._nearest_better(gen, memory)[0]].bare()
        chords = jax.vmap(chord)(memory.searches.best, rivals)
        chords = jnp.concatenate([chords, chord(memory.judge.a, memory.judge.b)[None]])
        return leading(Rows(scouts.ask(gen, memory.scouting), points, chords), self._needed(gen, memory)), notes

    def request(self, gen: Generation, memory: Memory) -> Request:
        needed = self._needed(gen.replace(has_gradients=False), memory)
        return Request(count=sum(part.sum(dtype=jnp.int32) for part in needed))

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        gen = gen.replace(has_gradients=False)
        needed = self._needed(gen, memory)
        parts, is_whole = gathered(trials, needed)
        level = self.level(gen.population)
        before = _with_walker(memory)
        after = where_rows(
            needed.searches[:, 0], for_lanes(gen, self.local.tell, before, parts.searches, notes), before
        )
        searches = jax.tree.map(lambda field: field[:-1], after)

        rivals, _ = self._nearest_better(gen, memory)
        hills = jax.vmap(hill)(memory.searches.best, gen.population[rivals].bare(), parts.chords[:-1])
        is_known = needed.chords[:-1, 0] & (hills <= 0).all(axis=1)
        hits = memory.hits.at[rivals].add(is_known.astype(jnp.int32))
        is_unwanted = searches.has_converged & ~(searches.best.is_feasible & (searches.best.fitness <= level))
        is_too_old = searches.generations > 500 + 20 * gen.dim**2
        is_given_up = is_unwanted | is_too_old | jax.vmap(self.local.lags, (0, None))(searches, level)
        is_given_up = memory.is_running & (is_given_up | ~jnp.isfinite(searches.best.fitness))
        is_running = memory.is_running & ~is_known & ~is_given_up

        known = Known(gen.population, hits, memory.noise, memory.shapes)
        walker = jax.tree.map(lambda field: field[-1], after)
        judge, known = judging.tell(gen, self.local, memory.judge, known, parts.chords[-1], walker)
        judge, known, is_running = self._bring_to_judge(gen, judge, known, searches, is_running)

        neighbours = known.points.join(searches.best.replace(present=is_running))
        scouting = scouts.tell(gen, memory.scouting, parts.scouts, neighbours, level)
        scouting = scouts.remember(scouting, searches.best.replace(present=is_given_up))
        is_idle = ~is_running & (jnp.arange(self.lanes, dtype=jnp.int32) < self._open_lanes(gen))
        scouting, starts, room = scouts.hand_out(scouting, is_idle)
        shares = jnp.exp(gen.rng.uniform(self.lanes, *map(math.log, _STEP_SIZES)))
        start = functools.partial(self.local.start, constraint_count=trials.constraint_count)
        beginners = for_lanes(gen, start, starts.bare(), shares * room / (2 * gen.dim**0.5))

        searches = where_rows(starts.mask, beginners, searches)
        spent = jnp.asarray(gen.nfev + trials.size, jnp.int32)
        close = gen.incumbent.fitness + (jnp.inf if self.margin is None else self.margin / 3)
        had, has = ((points.mask & (points.fitness < close)).sum() for points in (gen.population, known.points))
        found_at = jnp.where(has > had, spent, memory.found_at)
        learnt = known.points, Memory(*known[1:], scouting, searches, is_running | starts.mask, judge, spent, found_at)
        return tree_where(is_whole, learnt, (gen.population, memory))

    def _bring_to_judge(
        self, gen: Generation, judge: Judge, known: Known, searches: Search, is_running: Array
    ) -> tuple[Judge, Known, Array]:
        """Give an idle judge the end of one converged search. One at a time, so that no minimum is entered twice."""
        is_waiting = is_running & searches.has_converged & (judge.mode == judging.IDLE)
        lane = jnp.argmax(is_waiting)
        search = jax.tree.map(lambda field: field[lane], searches)
        shape = self.local.shape(gen, search) if isinstance(self.local, Evolution) and self.tolerance else None
        end = Known(search.best, jnp.int32(1), search.noise, known.shapes[0] if shape is None else shape)
        begun = judging.take_case(gen, judge, known, end, self.local.may_be_flat(gen, search))
        judge, known = tree_where(is_waiting.any(), begun, (judge, known))
        return judge, known, is_running & ~(is_waiting & (jnp.arange(self.lanes, dtype=lane.dtype) == lane))


def _samples(dim: int) -> int:
    """More than CMA-ES usually takes, since ripples in a valley must not stop a search."""
    return round(8 * math.sqrt(dim))


def _with_walker(memory: Memory) -> Search:
    return jax.tree.map(lambda lanes, own: jnp.concatenate([lanes, own[None]]), memory.searches, memory.judge.walker)
