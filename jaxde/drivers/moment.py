"""What a driver reports while a phase is under way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from jax import Array

from jaxde.engine.phase import Search
from jaxde.engine.record import Own, Record, Window

Whole = TypeVar("Whole")


class Moment(NamedTuple, Generic[Whole]):
    """A point between two generations. Few moments are looked at, so `read` puts its state together only when asked."""

    read: Callable[[], Whole]
    nfev: int
    is_going: bool
    halt: BaseException | None = None  # what cut the last generation short: see `Halted`


def known(whole: Whole) -> Callable[[], Whole]:
    """Return a moment's `read` for what is already put together."""
    return lambda: whole


Pace = Callable[[int], int]
"""Gives, for the evaluations so far, the count by which the next moment is due."""
Driver = Callable[[Search, Record, Own, Window, Array, Pace], Iterator[Moment[tuple[Record, Own]]]]
"""Runs a phase from Python."""
