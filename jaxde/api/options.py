"""The options that `minimize` and its kin share, with their types. `minimize` and `Problem` describe them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import Any, TypedDict

import numpy as np
from jax import Device
from jax.typing import ArrayLike

from jaxde._base.types import PyTree
from jaxde.chains.state import State
from jaxde.contract import Solver
from jaxde.results.result import Result


class ProblemOptions(TypedDict, total=False):
    """These go to the `Problem`."""

    like: PyTree
    args: Any
    constraints: Callable | bool | None
    equalities: Callable | bool | None
    equality_tolerance: ArrayLike
    has_aux: bool
    integrality: PyTree
    start: tuple[PyTree, ...] | None
    batched: bool
    chunk_size: int | None
    noisy: bool
    host: bool
    map: Callable | None
    bias: ArrayLike
    objectives: int


class RunOptions(TypedDict, total=False):
    """These say how the search runs."""

    budget: int | None
    algorithm: str | Solver | None
    x0: PyTree
    known: Any
    target: ArrayLike | None
    patience: int | None
    stop: Callable[[State], ArrayLike] | None
    history_at: Sequence[int] | np.ndarray
    trace: bool
    gradient: bool
    polish: bool | int
    callback: Callable[[State], object] | None
    progress: bool
    state: State | Result | str | PathLike | None
    padding: float | None
    batch_size: int | None
    devices: Sequence[Device] | None
    max_time: float | None
    implicit: bool
    executor: Executor | None
    timeout: float | None
    catch: type[Exception] | tuple[type[Exception], ...]
    journal: str | PathLike | None


class Options(RunOptions, ProblemOptions, total=False):
    """All that an entry point takes beside the function, the bounds, the key and its own options."""
