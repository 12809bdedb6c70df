"""A problem's functions, called together."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any

from jaxde._base.module import Module, static
from jaxde._base.types import PyTree
from jaxde.problem.call import Call, SettledCall
from jaxde.problem.reading import Reading
from jaxde.problem.scores import Outputs

ARGUMENTS = {"inequalities": "constraints", "equalities": "equalities", "aux": "has_aux"}
"""The argument of `Problem` that declares each of the `Outputs`."""


class Functions(Module):
    """`joint` names the `Outputs` that come with the objective's value, and so have no function of their own."""

    objective: Call | None
    inequalities: Call | None
    equalities: Call | None
    joint: tuple[str, ...] = static()
    reading: Reading = Reading()

    @property
    def calls(self) -> list[Call]:
        return [call for call in (self.objective, self.inequalities, self.equalities) if call is not None]

    @property
    def has_equalities(self) -> bool:
        return self.equalities is not None or "equalities" in self.joint

    @property
    def are_settled(self) -> bool:
        return all(isinstance(call, SettledCall) for call in self.calls)

    def __call__(self, solution: Callable[[], PyTree], *key: Any) -> Outputs:
        """Each function gets a `solution()` of its own, which it may write to."""
        if self.inequalities is None and self.equalities is None and self.objective and not self.joint:
            return Outputs(self.objective(solution(), *key))  # the usual case, which a host pays for at every point
        found = {} if self.objective is None else self.unpacked(self.objective(solution(), *key))
        for name, call in (("inequalities", self.inequalities), ("equalities", self.equalities)):
            if call is not None:
                found[name] = call(solution())
        for name, value in found.items():
            if value is None and name in ("inequalities", "equalities"):
                raise TypeError(f"the values of {ARGUMENTS[name]} are None; is a return statement missing?")
        return Outputs(**found)

    def read(self, found: Outputs, shape: tuple[int, ...], xp: ModuleType) -> Outputs:
        """Replace what the objective returned, for points stacked in this shape, by its values and columns."""
        if self.objective is None:
            return found
        values, columns = self.reading(found.values, shape, xp)
        return found._replace(values=values, columns=columns)

    def unpacked(self, returned: Any) -> dict[str, Any]:
        if not self.joint:
            return {"values": returned}
        is_nested = isinstance(returned, tuple) and len(returned) == 2 and type(returned[0]) is tuple
        if is_nested and "aux" in self.joint[1:]:
            returned = (*returned[0], returned[1])  # ((value, g), aux), as JAX would have it
        if not isinstance(returned, tuple) or len(returned) != 1 + len(self.joint):
            options = " and ".join(f"{ARGUMENTS[name]}=True" for name in self.joint)
            size = f" of length {len(returned)}" if isinstance(returned, tuple) else ""
            raise TypeError(
                f"with {options}, fun must return the tuple ({', '.join(('value', *self.joint))}); "
                f"it gave a {type(returned).__name__}{size}"
            )
        return dict(zip(("values", *self.joint), returned, strict=True))
