"""Carrying any Python object in the static part of a pytree."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """Compared by type and value if it is hashable, and otherwise by identity."""

    value: object

    def _identity(self) -> object:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())
