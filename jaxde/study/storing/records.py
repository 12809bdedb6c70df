"""What the folders of a study and of a tuning share: a JSON record with a format version, and a lock."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path
from typing import Any

from jaxde._base.locks import locked
from jaxde._base.text import read_text


def read_record(file: Path, newest: int, damaged: type[ValueError] = ValueError) -> dict[str, Any]:
    """Return a folder's record, and refuse one whose format is later than `newest`."""
    try:
        record = json.loads(read_text(file))
        version = int(record["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(f"{file} is damaged, or was not written by jaxde ({error})") from None
    if version > newest:
        raise ValueError(f"{file.parent} has format version {version}, and this jaxde reads up to {newest}; upgrade it")
    return record


def lock(path: Path) -> contextlib.AbstractContextManager:
    refusal = f"{path} is in use by another process; wait for it, or choose another folder"
    return locked(path, lambda advice: ValueError(refusal + advice))
