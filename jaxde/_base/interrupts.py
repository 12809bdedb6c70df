"""Keeping hold of a Ctrl-C that Python would drop, or that comes at a bad moment."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def watching_for_interrupts() -> Iterator[Callable[[], None]]:
    """Gives a function that raises KeyboardInterrupt if one has been dropped since the block began.

    Python discards an exception raised in a garbage-collection callback, and JAX runs one at every collection.
    """
    dropped = False
    previous = sys.unraisablehook

    def remember(unraisable: sys.UnraisableHookArgs) -> None:
        nonlocal dropped
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            dropped = True
        else:
            previous(unraisable)

    def raise_if_interrupted() -> None:
        if dropped:
            raise KeyboardInterrupt

    with contextlib.ExitStack() as on_exit:
        # Only the main thread receives signals, and the hook is shared by all threads.
        if threading.current_thread() is threading.main_thread():
            sys.unraisablehook = remember
            on_exit.callback(setattr, sys, "unraisablehook", previous)
        yield raise_if_interrupted


@contextlib.contextmanager
def holding_interrupts() -> Iterator[None]:
    """Put off a Ctrl-C until the block has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
