"""The files of a journal, and the lock that keeps a second process out."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxde._base import checks
from jaxde._base.files import PARTIAL, write_text
from jaxde._base.locks import locked
from jaxde._base.text import read_text
from jaxde.storage.journal.line_file import LineFile

FORMAT_VERSION = 2
_SECONDS_TO_WAIT = 120


class Folder:
    """An open journal's files. Nothing in them changes before `write_header` or an `append`."""

    def __init__(self, path: Path):
        self.path = path.resolve()  # the objective may change the working folder
        self.header_file = self.path / "journal.json"
        self.evaluations = LineFile(self.path / "evaluations.jsonl")
        self.asked = LineFile(self.path / "asked.jsonl")

    @contextlib.contextmanager
    def opened(self, for_a_moment: bool = False) -> Iterator[None]:
        """Hold the lock. Those who need it only for a moment wait for each other."""
        if self.path.is_file() or (self.path.is_dir() and self._holds_others() and not self.header_file.exists()):
            raise ValueError(f"journal={str(self.path)!r} exists and is no journal; name a new or empty folder")
        self.path.mkdir(parents=True, exist_ok=True)
        refusal = f"the journal {self.path} is in use by a run that is still alive; wait, or name another"
        with locked(self.path, lambda advice: RuntimeError(refusal + advice), _SECONDS_TO_WAIT * for_a_moment):
            try:
                yield
            finally:
                self.evaluations.close(sync=not for_a_moment)
                self.asked.close(sync=not for_a_moment)

    def _holds_others(self) -> bool:
        return any(not (entry.name.startswith(".") or entry.name.endswith(PARTIAL)) for entry in self.path.iterdir())

    def read_header(self) -> dict[str, Any] | None:
        if not self.header_file.exists():
            return None
        try:
            header = json.loads(read_text(self.header_file))
            version = int(header["format_version"])
            if version <= FORMAT_VERSION:
                legs = [_checked_leg(**leg) for leg in header["legs"]]
                if not legs or legs[0]["adopted"] is None:
                    raise ValueError("the first leg has no beginning")
                return {"run": dict(header["run"]), "legs": legs, "checks": dict(header.get("checks", {}))}
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.header_file} is damaged; restore it, or name a new journal") from None
        raise ValueError(f"{self.path} has format version {version}, and this jaxde reads {FORMAT_VERSION}; upgrade it")

    def write_header(self, header: dict[str, Any]) -> None:
        write_text(self.header_file, json.dumps({"format_version": FORMAT_VERSION} | header, indent=1) + "\n")


def _checked_leg(budget: int, batch_size: int | None, adopted: int | None = None) -> dict[str, Any]:
    leg = {"budget": int(budget), "batch_size": batch_size, "adopted": adopted}
    return {name: None if count is None else checks.whole_number(name, count, 0) for name, count in leg.items()}
