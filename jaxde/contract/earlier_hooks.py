"""The optional hooks that release 0.2.0 gave an `Algorithm`. `Solver.spec` and `Solver.request` say the same now."""

from __future__ import annotations

import math
from typing import Any

from jax import Array

from jaxde._base.types import PyTree
from jaxde.contract.solver import Spec
from jaxde.operators import Generation


class EarlierHooks:
    reads_limits = False
    reads_gradients = False
    skips_padding = False

    def wants_gradient(self, memory: PyTree) -> Array | bool:
        return False

    def first_count(self: Any, dim: int) -> int:
        return self.first_size

    # A mode equals its algorithm while it is due, so running the algorithm itself gives the same run.
    def modes(self, gen: Generation) -> list:
        return [self]

    def is_due(self, memory: PyTree) -> Array | bool:
        return True

    def spec_with_hooks(self, spec: Spec, dim: int) -> Spec:
        """Add to a description what the hooks say."""
        spec = spec._replace(reads_constraints=self.reads_limits)
        if type(self).first_count is not EarlierHooks.first_count:
            spec = spec._replace(first_count=self.first_count(dim))
        if self.reads_gradients:  # it pays for a gradient by counting more trials
            spec = spec._replace(jacobian_rows=1, jacobian_cost=0)
        return spec._replace(chunk_size=max(8, math.ceil(spec.pop_size / 5))) if self.skips_padding else spec
