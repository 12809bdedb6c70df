"""The files of a journal, and the lock that keeps a second process out."""

from __future__ import annotations

import codecs
import contextlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxde._base.files import PARTIAL, write_text
from jaxde._base.text import read_text

FORMAT_VERSION = 1
_SECONDS_PER_SYNC = 1.0

_held: set[Path] = set()
_guard = threading.Lock()


class Folder:
    """An open journal's files. Nothing in them changes before `write_header` or `append`."""

    def __init__(self, path: Path):
        self.path = path
        self.header_file = path / "journal.json"
        self.lines_file = path / "evaluations.jsonl"
        self._whole_bytes = 0
        self._appending: BinaryIO | None = None
        self._synced = time.monotonic()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        if self.path.is_file() or (self.path.is_dir() and not self.header_file.exists() and self._holds_others()):
            raise ValueError(f"journal={str(self.path)!r} exists and is no journal; name a new or empty folder")
        self.path.mkdir(parents=True, exist_ok=True)
        with _locked(self.path.resolve()):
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
                return {"run": dict(header["run"]), "legs": [dict(leg) for leg in header["legs"]]}
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.header_file} is damaged; restore it, or name a new journal") from None
        raise ValueError(f"{self.path} has format version {version}, and this jaxde reads {FORMAT_VERSION}; upgrade it")

    def write_header(self, header: dict[str, Any]) -> None:
        write_text(self.header_file, json.dumps({"format_version": FORMAT_VERSION} | header, indent=1) + "\n")

    def read_lines(self, parse: Callable[[bytes], Any]) -> list[Any]:
        """Return what `parse` makes of each line. A last one that a kill has torn is left out."""
        data = self.lines_file.read_bytes() if self.lines_file.exists() else b""
        self._whole_bytes = len(data)
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        parsed = []
        for number, line in enumerate(lines, 1):
            try:
                parsed += [parse(line)] if line.strip() else []
            except (ValueError, KeyError, TypeError):
                if line.endswith((b"\n", b"\r")):
                    raise ValueError(
                        f"{self.lines_file}, line {number} is damaged or not in UTF-8; mend or delete it"
                    ) from None
                self._whole_bytes -= len(line)
        return parsed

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


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The lock ends with its process, however that ends. Unlike `flock`'s, it does not pass to forked workers."""
    refusal = RuntimeError(f"the journal {folder} is in use by a run that is still alive; wait, or name another")
    with _guard:
        if folder in _held:  # the system would grant it again to the same process
            raise refusal
        _held.add(folder)
    try:
        with (folder / ".lock").open("ab") as file:
            try:
                _lock(file.fileno())
            except (BlockingIOError, PermissionError):
                raise refusal from None
            yield
    finally:
        _held.discard(folder)


def _lock(descriptor: int) -> None:
    if os.name == "nt":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
