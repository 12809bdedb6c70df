"""The journal of a tuner, which several processes may use in turn."""

from __future__ import annotations

from typing import Any

from jaxde.storage.journal.description import Description, check_same_run
from jaxde.storage.journal.folder import Folder
from jaxde.storage.journal.journal import Leg
from jaxde.storage.journal.lines import as_seconds, evaluation_in


class TrialLog:
    """All its methods need the folder's lock. A leg's `adopted` is the number of the trial with which it begins."""

    def __init__(self, folder: Folder, description: Description, dim: int):
        self.folder = folder
        self._dim = dim
        header = folder.read_header()
        if header and not header["run"].get("tuner"):
            raise ValueError(f"the journal {folder.path} is no tuner's; pass it as known=, and name a new journal")
        description = description._replace(run=description.run | {"tuner": True})
        if header:
            check_same_run(folder.path, Description(header["run"], header["checks"]), description)
        self._header = header or description._asdict() | {"legs": []}
        self._told: set[int] = set()
        self._unseen: list[tuple[tuple, dict[str, Any]]] = []

    @property
    def last_leg(self) -> Leg | None:
        return Leg(**self._header["legs"][-1]) if self._header["legs"] else None

    def add_leg(self, leg: Leg) -> None:
        self._header["legs"].append(leg._asdict())
        self.folder.write_header(self._header)

    def news(self) -> list[dict[str, Any]]:
        """Return the lines that have been added since the last call, in the order in which they were written."""
        for entry in self.folder.asked.read(self._checked_ask).values():
            self._unseen.append(((entry["told"], 0, entry["trial"]), entry))
        for number, entry in self.folder.evaluations.read(self._checked_tell).items():
            if entry["trial"] in self._told:
                raise self.folder.evaluations.damage(number, f"tells trial {entry['trial']} a second time")
            self._unseen.append(((len(self._told), 1, number), entry))
            self._told.add(entry["trial"])
        unseen, self._unseen = self._unseen, []
        return [entry for _, entry in sorted(unseen, key=lambda pair: pair[0])]

    def _checked(self, entry: Any) -> dict[str, Any]:
        as_seconds(entry["started"])
        if len(coordinates := list(map(float, entry["coordinates"]))) != self._dim:
            raise ValueError(f"it has {len(coordinates)} coordinates, and the space {self._dim}")
        return entry | {"trial": int(entry["trial"])}

    def _checked_ask(self, entry: Any) -> dict[str, Any]:
        return self._checked(entry) | {"told": int(entry["told"])}

    def _checked_tell(self, entry: Any) -> dict[str, Any]:
        evaluation_in(entry, 1)
        return self._checked(entry)
