"""The files of a journal, and the lock that keeps a second process out."""

from __future__ import annotations

import codecs
import contextlib
import json
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxde._base import checks
from jaxde._base.files import PARTIAL, write_text
from jaxde._base.locks import locked
from jaxde._base.text import read_text

FORMAT_VERSION = 1
_SECONDS_PER_SYNC = 1.0


class Folder:
    """An open journal's files. Nothing in them changes before `write_header` or `append`."""

    def __init__(self, path: Path):
        self.path = path.resolve()  # the objective may change the working folder
        self.header_file = self.path / "journal.json"
        self.lines_file = self.path / "evaluations.jsonl"
        self._whole_bytes = 0
        self._appending: BinaryIO | None = None
        self._synced = time.monotonic()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        if self.path.is_file() or (self.path.is_dir() and not self.header_file.exists() and self._holds_others()):
            raise ValueError(f"journal={str(self.path)!r} exists and is no journal; name a new or empty folder")
        self.path.mkdir(parents=True, exist_ok=True)
        refusal = f"the journal {self.path} is in use by a run that is still alive; wait, or name another"
        with locked(self.path, lambda advice: RuntimeError(refusal + advice)):
            try:
                yield
            finally:
                if self._appending is not None:
                    with self._appending:
                        os.fsync(self._appending.fileno())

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

    def read_lines(self, parse: Callable[[Any], Any]) -> dict[int, Any]:
        """Return by line number what `parse` makes of the JSON there. A last line that a kill has torn is left out."""
        data = self.lines_file.read_bytes() if self.lines_file.exists() else b""
        self._whole_bytes = len(data)
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:4]:
            raise ValueError(f"{self.lines_file} is not in UTF-8; save it in that encoding")
        parsed = {}
        for number, line in enumerate(data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True), 1):
            if not line.strip():
                continue
            try:
                entry = json.loads(line.decode())
            except ValueError:
                if line.endswith((b"\n", b"\r")):
                    raise self.damage(number, "is damaged or not in UTF-8") from None
                self._whole_bytes -= len(line)
                continue
            try:
                parsed[number] = parse(entry)
            except KeyError as error:
                raise self.damage(number, f"has no {error}") from None
            except (ValueError, TypeError) as error:
                raise self.damage(number, f"is no evaluation of this run ({error})") from None
        return parsed

    def damage(self, number: int, trouble: str) -> ValueError:
        return ValueError(f"{self.lines_file}, line {number} {trouble}; mend or delete it")

    def append(self, text: str) -> None:
        """The system has the text when this returns, so it outlasts a kill. The disk has it at the next second."""
        if self._appending is None:
            self._appending = self.lines_file.open("a+b")
            self._appending.truncate(self._whole_bytes)
            self._appending.seek(max(0, self._whole_bytes - 1))
            text = text if self._appending.read(1) in (b"", b"\n") else "\n" + text
        self._appending.write(text.encode())
        self._appending.flush()
        if time.monotonic() > self._synced + _SECONDS_PER_SYNC:
            os.fsync(self._appending.fileno())
            self._synced = time.monotonic()


def _checked_leg(budget: int, batch_size: int | None, adopted: int | None = None) -> dict[str, Any]:
    leg = {"budget": int(budget), "batch_size": batch_size, "adopted": adopted}
    return {name: None if count is None else checks.whole_number(name, count, 0) for name, count in leg.items()}
