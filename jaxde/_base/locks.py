"""Keeping a second process out of a folder."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

_LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path, refusal: Callable[[str], Exception], seconds: float = 0) -> Iterator[None]:
    """Hold a folder's lock. `refusal` makes the error for one that stays taken, from any further advice.

    The lock ends with its process, however that ends. Copying the folder does not release it, and a forked worker
    does not inherit it.
    """
    lock: filelock.BaseFileLock = filelock.FileLock(folder / _LOCK)
    advice = ""
    try:
        try:
            lock.acquire(timeout=seconds)
        except (NotImplementedError, OSError) as error:
            if isinstance(error, filelock.Timeout):
                raise
            # A file system without locks: the file's existence is the lock, and a crash can leave it behind.
            lock = filelock.SoftFileLock(folder / f"{_LOCK}-held")
            advice = f"; if none is running, delete {lock.lock_file}"
            lock.acquire(timeout=seconds)
    except filelock.Timeout:
        raise refusal(advice) from None
    try:
        yield
    finally:
        lock.release()
