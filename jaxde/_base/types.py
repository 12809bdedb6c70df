"""Names for kinds of value that recur."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from jax import Array

Count: TypeAlias = int | Array
"""A number of rows, evaluations or generations: a Python int, or an int32 scalar that may be traced."""

AnyArray: TypeAlias = np.ndarray | Array

PyTree: TypeAlias = Any
"""Arrays in containers whose structure is the user's to choose, such as a solution or a part's memory."""
