"""The folder of a tuning. Each batch of settings is a study in it, so the same call goes on where it stopped."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxde._base.files import write_text
from jaxde._base.module import first_difference
from jaxde.study.storing.manifest import StaleRuns
from jaxde.study.storing.records import lock, read_record

FORMAT_VERSION = 1
TRAINING = "training"
HELD_OUT = "held-out"
SCORES = "settings.csv"
_RECORD = "tuning.json"


@contextlib.contextmanager
def claimed(path: Path, arguments: dict[str, Any]) -> Iterator[None]:
    """Lock a folder that is new, or that was begun with the same arguments. Any other is left untouched."""
    record = path / _RECORD
    if not record.exists() and (path.is_file() or any(path.glob("[!.]*"))):
        raise ValueError(f"{path} holds something other than a tuning; choose a new or empty folder")
    path.mkdir(parents=True, exist_ok=True)
    with lock(path):
        if not record.exists():
            write_text(record, json.dumps({"format_version": FORMAT_VERSION, "arguments": arguments}, indent=1) + "\n")
        if change := first_difference(_arguments_in(record), arguments):
            raise ValueError(f"{path} holds a tuning with other settings ({change}); choose another folder")
        try:
            yield
        except StaleRuns as stale:
            raise ValueError(
                f"{path} holds a tuning from before a change ({stale.changes[0]}); choose another folder"
            ) from None


def _arguments_in(record: Path) -> dict[str, Any]:
    arguments = read_record(record, FORMAT_VERSION).get("arguments")
    if not isinstance(arguments, dict):
        raise ValueError(f"{record} is damaged: it lacks the arguments")
    return arguments
