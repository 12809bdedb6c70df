"""A pytree in a few flat buffers. A program's call costs some microseconds for every array that it takes or gives."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxde._base.compiling import array_library
from jaxde._base.types import PyTree

_MOST_PACKED = 4096  # entries; a larger array stays on its own, since copying it would take longer than passing it


class _Place(NamedTuple):
    buffer: int
    start: int
    end: int  # -1 for a leaf that is a buffer of its own
    shape: tuple[int, ...]
    dtype: np.dtype
    is_weak: bool  # as a Python number is, which takes the precision of whatever it meets


class Packing(NamedTuple):
    """Where each leaf of pytrees of one form lies. Booleans and 32-bit integers share a buffer."""

    structure: Any
    places: tuple[_Place, ...]
    dtypes: tuple[np.dtype, ...]  # of the buffers

    @classmethod
    def of(cls, tree: PyTree) -> Packing:
        leaves, structure = jax.tree.flatten(tree)
        ends: dict[tuple, int] = {}
        places = []
        for number, kind in enumerate(map(jax.typeof, leaves)):
            size = math.prod(kind.shape)
            shares = size <= _MOST_PACKED and isinstance(kind.dtype, np.dtype)
            dtype = np.dtype(np.int32) if shares and kind.dtype in (np.bool_, np.uint32) else kind.dtype
            name = (dtype, None if shares else number)
            start = ends.setdefault(name, 0)
            ends[name] += size
            end = start + size if shares else -1
            places.append(_Place(list(ends).index(name), start, end, kind.shape, kind.dtype, kind.weak_type))
        return cls(structure, tuple(places), tuple(dtype for dtype, _ in ends))

    @property
    def size(self) -> int:
        return sum(math.prod(place.shape) for place in self.places)

    def pack(self, tree: PyTree) -> list:
        xp = array_library()
        pairs = sorted(
            zip(self.places, self.structure.flatten_up_to(tree), strict=True), key=lambda pair: pair[0].buffer
        )
        buffers = []
        for dtype, (_, own) in zip(self.dtypes, itertools.groupby(pairs, lambda pair: pair[0].buffer), strict=True):
            places, leaves = zip(*own, strict=True)
            is_shared = places[0].end >= 0
            buffers.append(
                xp.concatenate([xp.ravel(leaf).astype(dtype) for leaf in leaves]) if is_shared else leaves[0]
            )
        return buffers

    def unpack(self, buffers: list) -> PyTree:
        xp = array_library()
        shared = {place.buffer for place in self.places if place.end >= 0}
        buffers = [xp.asarray(buffer) if number in shared else buffer for number, buffer in enumerate(buffers)]
        leaves = []
        for buffer, start, end, shape, dtype, is_weak in self.places:
            leaf = buffers[buffer][start:end].reshape(shape).astype(dtype) if end >= 0 else buffers[buffer]
            leaves.append(
                lax.convert_element_type(leaf, type(dtype.type().item())) if is_weak and xp is not np else leaf
            )
        return self.structure.unflatten(leaves)
