"""Spreading the points of a generation over several devices, by JAX's own sharding."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxde._base.types import PyTree

_AXIS = "points"


def checked_devices(devices: Sequence[Device]) -> tuple[Device, ...]:
    """Return the user's `devices`, provided that one program can run on them."""
    given = tuple(np.ravel(np.array(devices, object)))
    if not given or not all(isinstance(device, Device) for device in given):
        raise TypeError(f"devices={devices!r} must be a list of JAX's devices, such as jax.devices()")
    if len(set(given)) < len(given) or len({device.platform for device in given}) > 1:
        raise ValueError(f"devices={devices!r} must be distinct, and all of one kind")
    if all(device.process_index != jax.process_index() for device in given):
        raise ValueError(f"devices={devices!r} holds none of this process; pass jax.devices()")
    return given


def spread(function: Callable, devices: tuple[Device, ...], data: PyTree, is_batched: bool = False) -> Callable:
    """Return a function of batches, with each device computing some of the rows. `data` is what the function reads.

    Every device holds all of the points and all of the values, so the search itself needs no communication.
    """
    if not devices:
        return function
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(data)]
    meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return _by_compiler(function, Mesh(np.array(devices), (_AXIS,)))
    if mesh.size != len(devices) or is_batched:
        raise ValueError(
            f"devices= beside a mesh with Explicit axes needs all {mesh.size} devices of that mesh, and a function of "
            "one point; or make the mesh with axis_types=(jax.sharding.AxisType.Auto, ...)"
        )
    taken = {axis for sharding in shardings for axis in jax.tree.leaves(tuple(sharding.spec))}
    return _by_type(function, mesh, tuple(axis for axis in mesh.explicit_axes if axis not in taken))


def _by_compiler(function: Callable, mesh: Mesh) -> Callable:
    """XLA pads rows that do not divide evenly, and moves any data that are sharded otherwise."""
    whole = NamedSharding(mesh, PartitionSpec())
    by_rows = NamedSharding(mesh, PartitionSpec(_AXIS))

    def call(rows: Array, *others: Array) -> PyTree:
        rows = lax.with_sharding_constraint(lax.with_sharding_constraint(rows, whole), by_rows)
        found = lax.with_sharding_constraint(function(rows, *others), by_rows)
        return lax.with_sharding_constraint(found, whole)

    return call


def _by_type(function: Callable, mesh: AbstractMesh, axes: tuple[str, ...]) -> Callable:
    """An Explicit mesh is part of every array's type. The rows get the axes that the data leave free."""
    shards = math.prod(mesh.shape[axis] for axis in axes)

    def call(*batches: Array) -> PyTree:
        count = len(batches[0])
        filled = [jnp.pad(batch, ((0, -count % shards), (0, 0)), mode="edge") for batch in batches]
        found = function(*jax.reshard(filled, NamedSharding(mesh, PartitionSpec(axes))))
        return jax.tree.map(lambda part: jax.reshard(part, NamedSharding(mesh, PartitionSpec()))[:count], found)

    return call if axes else function
