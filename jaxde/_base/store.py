"""Compiled programs on disk, so that a new process need not trace or compile them.

Whatever goes wrong here means compiling again, and nothing worse.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
from pathlib import Path

from jaxde._base.files import atomically

VARIABLE = "JAXDE_CACHE"
MOST_BYTES = 2**28
_SUFFIX = ".program"
_DIGEST_SIZE = 32


def folder() -> Path | None:
    """Return the store's folder, or None if the user has switched it off."""
    given = os.environ.get(VARIABLE, "").strip()
    if given.lower() in ("off", "0", "false", "no"):
        return None
    if given:
        return Path(given).expanduser() / "programs"
    import platformdirs

    return platformdirs.user_cache_path("jaxde") / "programs"


def load(key: str) -> bytes | None:
    """Return what was saved under a key, provided that it is whole and that nobody else could have written it."""
    with contextlib.suppress(OSError, RuntimeError):
        if (place := folder()) is None or not _is_private(place.stat()):
            return None
        path = place / f"{key}{_SUFFIX}"
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest = file.read(_DIGEST_SIZE)
            content = file.read()
        if digest == _digest(key, content):
            with contextlib.suppress(OSError):  # a store may be read-only
                path.touch()
            return content
    return None


def save(key: str, content: bytes) -> None:
    """Keep something under a key, and drop what was used longest ago if the store is too large."""
    with contextlib.suppress(OSError, RuntimeError):
        if (place := folder()) is None:
            return
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(place.stat()):
            return
        # The digest shows what a crash has left unwritten, so there is no need to wait for the disk.
        with atomically(place / f"{key}{_SUFFIX}", is_durable=False) as file:
            Path(file.name).chmod(0o600)
            file.write(_digest(key, content) + content)
        _shrink(place)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Loading a program runs its code. Windows has no such modes, and keeps a user's cache folder private itself."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _shrink(place: Path) -> None:
    files = []
    for entry in os.scandir(place):
        if entry.name.endswith((_SUFFIX, ".partial")):
            with contextlib.suppress(FileNotFoundError):  # another process has just dropped it
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
