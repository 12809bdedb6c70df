"""Many runs at once, in the way that suits the hardware."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax
from jax.sharding import Mesh, PartitionSpec

from jaxde._base import checks
from jaxde._base.compiling import ONE_CORE_OPTIONS, Options, in_precision
from jaxde._base.machine import core_count, memory_limit
from jaxde._base.types import AnyArray, PyTree
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import Optimizer, loop, python_loop, starting
from jaxde.optimizer.compiled import Transition, without_functions
from jaxde.optimizer.engine import Engine, evaluate
from jaxde.optimizer.tracing import trace_functions, with_revision
from jaxde.problem import Problem
from jaxde.problem.scores import Scores
from jaxde.state import Result

# Measured peaks are below four times the state and its candidates: see docs/performance.md.
_WORKING_COPIES = 4
_COORDINATES_PER_CALL = 30_000_000  # about a tenth of a second, so that Ctrl-C is heard
_RUNS_PER_CALL = 64
_CALLS_PER_CORE = 4  # so that the cores end together, even if the runs differ in length
_MIN_DEVICE_MEMORY = 2**32  # assumed of a device that does not tell

CUDA_GRAPHS: Options = (("xla_gpu_enable_command_buffer", "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"),)
RUNS = "runs"
"""The name of the axis of runs on one device."""


def memory_of(devices: Sequence[Device]) -> int:
    """The bytes that batches on these devices may fill."""
    if devices[0].platform == "cpu":
        return memory_limit() // 2
    limits = ((device.memory_stats() or {}).get("bytes_limit") or _MIN_DEVICE_MEMORY for device in devices)
    return sum(limits) * 3 // 4


def compile_options(devices: Sequence[Device], cuda_graphs: bool) -> Options:
    """No tuning options unless asked: they choose paths through XLA that few programs take, and one of them
    (xla_cpu_prefer_vector_width=512 on JAX 0.10) gives wrong values of arctan."""
    checks.flags(cuda_graphs=cuda_graphs)
    if cuda_graphs and devices[0].platform not in ("gpu", "cuda"):
        raise ValueError(f"CUDA graphs need an NVIDIA GPU, and JAX is using a {devices[0].platform}; leave them out")
    return CUDA_GRAPHS if cuda_graphs else ()


def bytes_per_run(opt: Optimizer) -> int:
    """An estimate from shapes alone. It cannot know the objective's own temporaries."""
    engine = with_revision(without_functions(opt.engine))
    with in_precision(opt.problem.dtype):
        arrays = jax.tree.leaves(jax.eval_shape(lambda: _state_and_candidates(engine)))
    return _WORKING_COPIES * sum(array.size * array.dtype.itemsize for array in arrays)


@Transition
def _state_and_candidates(engine: Engine) -> PyTree:
    state = starting.blank(engine, starting.first_points(engine, ANY_KEY), ANY_KEY)
    return state, [each.propose(state, ANY_KEY) for each in engine.for_each_solver()]


def runs_that_fit(opt: Optimizer, memory: int) -> int:
    needed = bytes_per_run(opt)
    if needed > memory:
        size = max(each.spec.pop_size for each in opt.engine.for_each_solver())
        raise ValueError(
            f"one run with pop_size={size} in {opt.problem.dim} dimensions needs about "
            f"{needed / 2**30:.3g} GiB, and {memory / 2**30:.3g} GiB may be used; lower pop_size"
        )
    return memory // needed


def is_lone_cpu(devices: Sequence[Device]) -> bool:
    return len(devices) == 1 and devices[0].platform == "cpu"


def division(runs: int, fitting: int, devices: Sequence[Device]) -> tuple[int, int]:
    """The runs in one program, and the programs to run at a time.

    A CPU does best with a single run per core: it stays in the cache, skips the branches that it does not
    take, and stops when it is done. Other devices get equal batches that are as large as memory allows.
    """
    if is_lone_cpu(devices):
        return 1, min(core_count(), fitting)
    per_device = math.ceil(runs / len(devices))
    batches = math.ceil(per_device / max(1, fitting // len(devices)))
    return math.ceil(per_device / batches) * len(devices), 1


def sharing_cores(threads: int) -> contextlib.AbstractContextManager:
    """Keeps BLAS to one thread while several runs go on; its waiting threads would spin on their cores."""
    if threads == 1:
        return contextlib.nullcontext()
    from threadpoolctl import threadpool_limits

    importlib.import_module("scipy.linalg")  # JAX's eigensolver is SciPy's, and only loaded libraries get the limit
    return threadpool_limits(1, user_api="blas")


class _Program:
    """Compiled on first use, by whichever thread comes first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


# Bounded, because every executable holds memory maps, of which a process has only so many.
@functools.lru_cache(maxsize=32 + 3 * core_count())
def _program(*signature: Any) -> _Program:
    return _Program()


_lookup = threading.Lock()


def executable(function: Callable, devices: tuple[Device, ...], *arguments: PyTree, options: Options = ()) -> Any:
    """`function(devices, ...)`, compiled once for all arguments that differ only in numbers."""
    leaves, structure = jax.tree.flatten(arguments)
    with _lookup:
        program = _program(function, devices, options, structure, *map(jax.typeof, leaves), jax.enable_x64.value)
    with program.lock, jax.default_device(devices[0]):
        if program.executable is None:
            lowered = jax.jit(functools.partial(function, devices)).lower(*arguments)
            program.executable = _compile(lowered, options)
    return program.executable


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """An XLA that does not know the options for one core goes on without them."""
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError:
        if options != ONE_CORE_OPTIONS:
            raise
        return lowered.compile()


def sharded(function: Callable, devices: Sequence[Device]) -> Callable:
    """`function(shared, own)` for one run, as a function of many whose `own` are stacked and spread over devices."""
    mesh = Mesh(np.array(devices), ("devices",))
    runs = PartitionSpec("devices")
    batched = jax.vmap(function, in_axes=(None, 0), axis_name=RUNS)
    return jax.shard_map(batched, mesh=mesh, in_specs=(PartitionSpec(), runs), out_specs=runs, check_vma=False)


def _sharded_runs(devices: tuple[Device, ...], engine: Engine, keys: Array) -> Result:
    return sharded(loop.run, devices)(engine, keys)


def _first_points(devices: object, engine: Engine, key: Array) -> Array:
    return starting.first_points(engine.in_precision(), key)[: starting.first_count(engine)]


def _first_scores(devices: object, problem: Problem, points: Array, key: Array) -> Scores:
    return evaluate(problem, points, key, 0)


def _rest_of_run(devices: object, engine: Engine, key: Array, points: Array, scores: Scores) -> Result:
    return jax.tree.map(lambda field: field[None], loop.run(engine, key, (points, scores)))


def _single_run(engine: Engine, devices: tuple[Device, ...], on_one_core: bool) -> Callable[[np.ndarray], Result]:
    # Evaluating the first population is a program of its own, which algorithms of one size share. Otherwise
    # each would compile the objective twice, and that can take longer than the runs.
    options = ONE_CORE_OPTIONS * on_one_core
    key = ANY_KEY
    sample = executable(_first_points, devices, engine.outline(), key, options=options)
    points = jax.tree.map(lambda shape: np.empty(shape.shape, shape.dtype), sample.out_info)
    score = executable(_first_scores, devices, engine.problem, points, key, options=options)
    scores = jax.tree.map(lambda shape: np.empty(shape.shape, shape.dtype), score.out_info)
    finish = executable(_rest_of_run, devices, engine, key, points, scores, options=options)
    engine = jax.device_put(engine, devices[0])

    def run(keys: np.ndarray) -> Result:
        points = sample(engine.outline(), keys[0])
        return finish(engine, keys[0], points, score(engine.problem, points, keys[0]))

    return run


def _runs_in_turn(devices: object, engine: Engine, keys: Array, count: Array) -> Result:
    """Make the runs of the first `count` keys, one after another."""
    run = jax.jit(loop.run)
    empty = jax.tree.map(
        lambda field: jnp.zeros((len(keys), *field.shape), field.dtype), jax.eval_shape(run, engine, keys[0])
    )

    def add_run(number: Array, results: Result) -> Result:
        return jax.tree.map(lambda field, own: field.at[number].set(own), results, run(engine, keys[number]))

    return lax.fori_loop(0, count, add_run, empty)


def _in_turn(opt: Optimizer, size: int, device: Device, on_one_core: bool) -> Callable[[np.ndarray], Result]:
    """As `compiled`, for a CPU core. One call makes several short runs, since a call takes a millisecond."""
    engine = jax.device_put(unplaced(opt), device)
    arguments = engine, np.zeros((size, 2), np.uint32), np.int32(0)
    program = executable(_runs_in_turn, (device,), *arguments, options=ONE_CORE_OPTIONS * on_one_core)

    def run(keys: np.ndarray) -> Result:
        results = program(engine, np.resize(keys, (size, 2)), np.int32(len(keys)))
        return jax.tree.map(lambda field: np.asarray(field)[: len(keys)], results)

    return run


def unplaced(opt: Optimizer) -> Engine:
    """Return the engine with the user's functions traced, and with its arrays on no device in particular."""
    return jax.device_get(trace_functions(jax.device_get(opt.engine)))


def compiled(
    opt: Optimizer, size: int, devices: Sequence[Device], options: Options = (), on_one_core: bool = False
) -> Callable[[np.ndarray], Result]:
    """A function from the words of up to `size` keys to their results in NumPy arrays, with a list of them for `x`."""
    if not opt.is_traceable:
        if options:
            raise ValueError("a problem with host=True cannot be a CUDA graph; leave cuda_graphs out")
        return lambda keys: _stacked(opt, keys)
    engine = unplaced(opt)
    if size == 1 and not options:
        program = _single_run(engine, tuple(devices), on_one_core)
    else:
        many = executable(_sharded_runs, tuple(devices), engine, np.zeros((size, 2), np.uint32), options=options)
        program = functools.partial(many, engine)
    return lambda keys: jax.tree.map(lambda field: np.asarray(field)[: len(keys)], program(np.resize(keys, (size, 2))))


def _stacked(opt: Optimizer, keys: np.ndarray) -> Result:
    """Runs one after another, in the form that a compiled batch has. Their aux may be any objects."""
    results = [python_loop.run(opt.traced().engine, key) for key in keys]
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *(result.replace(aux=None) for result in results))
    auxes = [result.aux for result in results]
    return stacked.replace(aux=np.fromiter(auxes, object) if "aux" in opt.problem.evaluator.functions.joint else None)


def run_many(
    opt: Optimizer,
    keys: AnyArray,
    *,
    devices: Sequence[Device] | None = None,
    memory: int | None = None,
    cuda_graphs: bool = False,
) -> Result:
    """The runs of `jax.vmap(opt.run)(keys)`, as NumPy arrays, using every core or every device.

    Runs are sharded over `devices` (by default all local ones), however many there are, and split into
    several batches if they would need more than `memory` bytes. Call it outside `jit`. With `cuda_graphs`,
    a whole run becomes one CUDA graph; that needs CUDA 12.3, and has been compiled but never run.

    Examples:
        >>> opt = jaxde.Optimizer(jaxde.jde(pop_size=20), jaxde.Problem(lambda x: x @ x, [-5, -5], 5), budget=1000)
        >>> jaxde.run_many(opt, jax.random.split(jax.random.key(0), 25)).x.shape
        (25, 2)
    """
    if checks.is_traced((opt, keys)):
        raise TypeError("run_many cannot be traced; inside jit use jax.vmap(opt.run)(keys)")
    typed = isinstance(keys, jax.Array) and jax.dtypes.issubdtype(keys.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(keys) if typed else keys)
    if words.dtype != np.uint32 or words.shape[1:] != (2,) or not len(words):
        raise ValueError(f"keys has data of shape {words.shape}; pass default keys, from jax.random.split(key, runs)")
    devices = jax.local_devices() if devices is None else devices
    fitting = runs_that_fit(opt, memory_of(devices) if memory is None else checks.whole_number("memory", memory))
    size, threads = division(len(words), fitting, devices)
    x64 = jax.enable_x64.value or (opt.is_traceable and opt.problem.dtype == np.float64)
    options = compile_options(devices, cuda_graphs)

    def run_part(part: np.ndarray) -> Result:
        with jax.enable_x64(x64):  # the caller's setting may be local to their thread
            return run(part)

    with jax.enable_x64(x64), jax.set_mesh(None):
        if opt.is_traceable and is_lone_cpu(devices):
            most = max(1, min(_COORDINATES_PER_CALL // (opt.budget * opt.problem.dim), _RUNS_PER_CALL))
            run = _in_turn(opt, most, devices[0], on_one_core=1 < threads <= len(words))
            size = min(most, math.ceil(len(words) / (_CALLS_PER_CORE * threads)))
        else:
            run = compiled(opt, size, devices, options)
    threads = threads if opt.is_traceable else 1
    parts = np.array_split(words, min(len(words), threads * math.ceil(len(words) / (size * threads))))
    with sharing_cores(threads), ThreadPoolExecutor(threads) as pool:
        result = jax.tree.map(lambda *fields: np.concatenate(fields), *pool.map(run_part, parts))
    return result.replace(x=opt.problem.layout.solution(result.x))
