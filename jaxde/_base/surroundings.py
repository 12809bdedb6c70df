"""JAX's settings for jaxde's own work, and the caller's for the caller's functions. Neither changes a global one."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Device

Value = TypeVar("Value")
Settings = dict[Any, Any]
"""Values by JAX's switch for them, such as `jax.debug_nans`."""

_callers = threading.local()


def is_on_cpu() -> bool:
    """Say whether JAX would put a new array on a CPU."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def host_device() -> Device | None:
    """Return the CPU, if JAX would otherwise compute on an accelerator."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        return None if is_on_cpu() else jax.local_devices(backend="cpu")[0]
    return None


def own_work(on_host: bool) -> contextlib.AbstractContextManager:
    """Return a block for a search, in which NaN and infinity are no faults, since they mark what has no value yet.

    The search for values that come from the host runs `on_host` too. It would gain nothing from an accelerator, and
    would take its memory from the user's simulator.
    """
    wanted: Settings = {switch: False for switch in (jax.debug_nans, jax.debug_infs) if switch.value}
    if on_host and (device := host_device()) is not None:
        wanted[jax.default_device] = device
    return _remembering(wanted) if wanted else contextlib.nullcontext()


def users_turn() -> contextlib.AbstractContextManager:
    """Return a block inside `own_work` that has the caller's settings again."""
    settings = getattr(_callers, "settings", None)
    return _applied(settings) if settings else contextlib.nullcontext()


def for_another_thread(task: Callable[..., Value]) -> Callable[..., Value]:
    """Give a task the settings of this thread, which may be local to it."""
    settings = {switch: switch.value for switch in (jax.enable_x64, jax.debug_nans, jax.debug_infs, jax.default_device)}
    return _applied(settings)(task)


@contextlib.contextmanager
def _remembering(wanted: Settings) -> Iterator[None]:
    before = getattr(_callers, "settings", {})
    _callers.settings = before | {switch: switch.value for switch in wanted}
    try:
        with _applied(wanted):
            yield
    finally:
        _callers.settings = before


@contextlib.contextmanager
def _applied(settings: Settings) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for switch, value in settings.items():
            stack.enter_context(switch(value))
        yield
