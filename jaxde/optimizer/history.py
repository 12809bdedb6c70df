"""The best value so far at chosen evaluation counts, exact within a generation."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.arithmetic import count
from jaxde.operators.points import take


def updated_history(history: Array, counts: tuple[int, ...], spent: Array, values: Array) -> Array:
    """`history` once `values`, of which NaN are skipped, follow the `spent` evaluations. `counts` ascend."""
    marks = np.array(counts, np.int32)
    # Only this many counts can fall inside one batch; one more stands for all that lie beyond it.
    window = 1 + int((np.searchsorted(marks, marks.astype(np.int64) + len(values)) - np.arange(len(marks))).max())
    passed = count(spent >= marks)
    lengths = take(jnp.asarray(marks), passed + jnp.arange(window, dtype=jnp.int32)) - spent
    usable = (jnp.arange(len(values), dtype=jnp.int32)[None] < lengths[:, None]) & ~jnp.isnan(values)[None]
    least, found = lax.reduce(
        (jnp.where(usable, values, jnp.inf), usable),
        (np.array(np.inf, values.dtype), np.array(False)),
        lambda a, b: (lax.min(a[0], b[0]), a[1] | b[1]),
        (1,),
    )
    place = jnp.arange(len(marks), dtype=jnp.int32) - passed
    return jnp.where((place >= 0) & take(found, place), jnp.fmin(history, take(least, place)), history)
