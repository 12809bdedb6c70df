"""The curvature of a cost at its minimum, by differences that adapt to its valley.

The first rounds find a scale for each coordinate. The later ones take all second differences along axes that each
round turns and stretches, until the cost curves alike along all of them. The last round repeats the one before it at
twice the step, which shows how far to trust the two.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.arithmetic import matmul
from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec
from jaxde.operators import Generation, Points

_SCALING_ROUNDS = 6
_TURNING_ROUNDS = 2
_LAST_ROUND = _SCALING_ROUNDS + _TURNING_ROUNDS + 1
_STEP = 0.1  # standard errors. A smaller one would feel the tolerance of an ODE solver or the like.
_LONGEST = 0.01  # step, in widths of the start range


class Memory(NamedTuple):
    """`axes` has a step in each column, and the two Hessians are in those units, from single and double steps."""

    axes: Array
    is_used: Array  # the other columns are zero, since a coordinate is fixed or an equality takes its place
    multipliers: Array
    near: Array
    far: Array


def evaluations_for(count: int) -> int:
    """Return what the rounds spend on so many coordinates."""
    return _SCALING_ROUNDS * (1 + 2 * count) + (_TURNING_ROUNDS + 2) * (1 + count * (count + 1))


def rise_for(cost: Array) -> Array:
    """Return the second difference that a step should make: small, but far above the cost's rounding."""
    return jnp.maximum(_STEP**2, 1000 * float(jnp.finfo(cost.dtype).eps) * jnp.abs(cost))


class Curvature(Solver):
    """Works around its one member. The outputs are a log-likelihood, which is `value` there, and the `equalities`."""

    value: Array
    coordinates: tuple[int, ...] = static()
    equalities: int = static()

    def spec(self, dim: int) -> Spec:
        return Spec(reads_outputs=True)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        x = gen.x[0]
        steps = jnp.minimum(1e-2 * jnp.maximum(jnp.abs(x), 1e-3 * gen.box.widths), _LONGEST * gen.box.widths)
        axes = jnp.diag(steps)[:, np.array(self.coordinates)]
        nothing = jnp.full((len(self.coordinates),) * 2, jnp.nan, x.dtype)
        return gen.population, Memory(axes, axes.any(axis=0), jnp.zeros(self.equalities, x.dtype), nothing, nothing)

    def _stencil(self) -> np.ndarray:
        """Return the centre, a step each way along each axis, and one along the sum of each pair of axes."""
        units = np.eye(len(self.coordinates))
        first, second = np.triu_indices(len(units), 1)
        pairs = units[first] + units[second]
        return np.concatenate([0 * units[:1], units, -units, pairs, -pairs])

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        axes = jnp.where(gen.nit == _LAST_ROUND, 2 * memory.axes, memory.axes)
        # Beside a bound the centre moves inwards, and further in the last round. If that takes it off the floor of a
        # bent valley, the two rounds then disagree on the curvature that is not there.
        margins = 2 * jnp.abs(axes).max(axis=1)
        centre = jnp.clip(gen.x[0], gen.box.lower + margins, gen.box.upper - margins)
        return centre[None] + matmul(jnp.asarray(self._stencil(), axes.dtype), axes.T), ()

    def request(self, gen: Generation, memory: Memory) -> Request:
        return Request(count=jnp.where(gen.nit < _SCALING_ROUNDS, 1 + 2 * len(self.coordinates), len(self._stencil())))

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        assert trials.outputs is not None
        table = trials.outputs[:, : 1 + self.equalities]
        table = table - table[:1]
        count = len(self.coordinates)
        # Along the equalities, the cost curves as its Lagrangian does.
        rises = matmul(table[:, 1:], memory.multipliers) - table[:, 0]
        diagonal = rises[1 : 1 + count] + rises[1 + count : 1 + 2 * count]
        first, second = np.triu_indices(count, 1)
        mixed = (rises[1 + 2 * count :].reshape(2, len(first)).sum(axis=0) - diagonal[first] - diagonal[second]) / 2
        hessian = jnp.diag(diagonal).at[first, second].set(mixed).at[second, first].set(mixed)
        slopes = (table[1 : 1 + count] - table[1 + count : 1 + 2 * count]) / 2

        rounds = [
            lambda: memory._replace(axes=self._stretched(gen, memory.axes, diagonal, 100)),
            lambda: _along_equalities(memory, slopes),
            lambda: self._turned(gen, memory, hessian),
            lambda: memory._replace(near=hessian),
            lambda: memory._replace(far=hessian / 4),
        ]
        starts = np.array([_SCALING_ROUNDS - 1, _SCALING_ROUNDS, _LAST_ROUND - 1, _LAST_ROUND], np.int32)
        return gen.population, lax.switch(jnp.sum(starts <= gen.nit), rounds)

    def _stretched(self, gen: Generation, axes: Array, curvatures: Array, most: float) -> Array:
        """Give each axis the length at which it would make the wanted rise. One that led to no value gets shorter."""
        factors = jnp.clip(jnp.sqrt(rise_for(self.value) / jnp.abs(curvatures)), 1 / most, most)
        factors = jnp.where(jnp.isfinite(curvatures), factors, 0.1)
        room = jnp.where(axes != 0, _LONGEST * gen.box.widths[:, None] / jnp.abs(axes), jnp.inf).min(axis=0)
        return axes * jnp.minimum(factors, room)[None]

    def _turned(self, gen: Generation, memory: Memory, hessian: Array) -> Memory:
        is_finite = jnp.isfinite(hessian).all()
        curvatures, turns, is_used = principal_axes(jnp.where(is_finite, hessian, 0), memory.is_used)
        axes = jnp.where(is_used[None], matmul(memory.axes, turns), 0)
        axes = self._stretched(gen, axes, jnp.where(is_finite, curvatures, jnp.nan), 30)
        return memory._replace(axes=axes, is_used=is_used)


def principal_axes(matrix: Array, is_used: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues and eigenvectors of the rows and columns that are used, and which of them those are."""
    matrix = jnp.where(is_used[None] & is_used[:, None], matrix, 0)
    below_all = -2 * jnp.linalg.norm(matrix) - float(jnp.finfo(matrix.dtype).eps)
    values, vectors = jnp.linalg.eigh(matrix + jnp.diag(jnp.where(is_used, 0, below_all)))
    return values, vectors, jnp.arange(len(values), dtype=jnp.int32) >= jnp.sum(~is_used, dtype=jnp.int32)


def _along_equalities(memory: Memory, slopes: Array) -> Memory:
    """Keep the axes along which the equalities hold, and find their multipliers."""
    if not len(memory.multipliers):
        return memory
    normals = slopes[:, 1:]
    lengths = jnp.linalg.norm(normals, axis=0)
    units = jnp.where(lengths[None] > 0, normals / lengths[None], 0)
    tolerance = float(jnp.finfo(slopes.dtype).eps) ** 0.5
    multipliers = jnp.where(lengths > 0, jnp.linalg.lstsq(units, slopes[:, 0], rcond=tolerance)[0] / lengths, 0)
    squares, turns, is_used = principal_axes(matmul(units, units.T), memory.is_used)
    is_used = is_used & (squares < tolerance)
    axes = jnp.where(is_used[None], matmul(memory.axes, turns), 0)
    return memory._replace(axes=axes, is_used=is_used, multipliers=multipliers)
