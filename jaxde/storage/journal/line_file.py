"""A file with a JSON object on each line, which only grows."""

from __future__ import annotations

import codecs
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

_SECONDS_PER_SYNC = 1.0


class LineFile:
    """Whoever appends must hold the folder's lock, and have read the file to its end."""

    def __init__(self, path: Path):
        self.path = path
        self._whole_bytes = 0
        self._line_count = 0
        self._appending: BinaryIO | None = None
        self._synced = -math.inf

    def read(self, parse: Callable[[Any], Any]) -> dict[int, Any]:
        """Return by line number what `parse` makes of each new line. A last line that a kill has torn is left out."""
        data = self._unread()
        if not self._whole_bytes and (data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:4]):
            raise ValueError(f"{self.path} is not in UTF-8; save it in that encoding")
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        torn = b""
        parsed = {}
        for number, line in enumerate(lines, self._line_count + 1):
            if not line.strip():
                continue
            try:
                entry = json.loads(line.decode())
            except ValueError:
                if line.endswith((b"\n", b"\r")):
                    raise self.damage(number, "is damaged or not in UTF-8") from None
                torn = line
                continue
            try:
                parsed[number] = parse(entry)
            except KeyError as error:
                raise self.damage(number, f"has no {error}") from None
            except (ValueError, TypeError) as error:
                raise self.damage(number, f"is no evaluation of this run ({error})") from None
        self._whole_bytes += len(data) - len(torn)
        self._line_count += len(lines) - bool(torn)
        return parsed

    def _unread(self) -> bytes:
        size = self.path.stat().st_size if self.path.exists() else 0
        if size < self._whole_bytes:
            raise ValueError(f"{self.path} has lost lines while it was in use; open the journal anew")
        if size == self._whole_bytes:
            return b""
        with self.path.open("rb") as file:
            file.seek(self._whole_bytes)
            return file.read()

    def damage(self, number: int, trouble: str) -> ValueError:
        return ValueError(f"{self.path}, line {number} {trouble}; mend or delete it")

    def append(self, text: str) -> None:
        """The system has the text when this returns, so it outlasts a kill. The disk has it at the next second."""
        if self._appending is None:
            self._appending = self.path.open("a+b")
            self._appending.truncate(self._whole_bytes)
            self._appending.seek(max(0, self._whole_bytes - 1))
            text = text if self._appending.read(1) in (b"", b"\n") else "\n" + text
        self._appending.write(text.encode())
        self._appending.flush()
        if time.monotonic() > self._synced + _SECONDS_PER_SYNC:
            os.fsync(self._appending.fileno())
            self._synced = time.monotonic()

    def close(self, sync: bool) -> None:
        if self._appending is not None:
            with self._appending as file:
                self._appending = None
                if sync:
                    os.fsync(file.fileno())
