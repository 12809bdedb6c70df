"""The programs that make runs: one, several in turn, or a batch that is spread over devices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, lax
from jax.sharding import Mesh, PartitionSpec

from jaxde._base.compiling import ONE_CORE_OPTIONS, Options
from jaxde.chains import starting
from jaxde.chains.setup import Setup
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import routes
from jaxde.optimizer.batch.executables import executable
from jaxde.optimizer.optimizer import Optimizer
from jaxde.optimizer.tracing import trace_functions
from jaxde.problem import Problem
from jaxde.problem.objective import Objective
from jaxde.problem.scores import Scores
from jaxde.results.result import Result

RUNS = "runs"
"""The name of the axis of runs on one device."""


def sharded(function: Callable, devices: Sequence[Device]) -> Callable:
    """`function(shared, own)` for one run, as a function of many whose `own` are stacked and spread over devices."""
    mesh = Mesh(np.array(devices), ("devices",))
    runs = PartitionSpec("devices")
    batched = jax.vmap(function, in_axes=(None, 0), axis_name=RUNS)
    return jax.shard_map(batched, mesh=mesh, in_specs=(PartitionSpec(), runs), out_specs=runs, check_vma=False)


def _sharded_runs(devices: tuple[Device, ...], setup: Setup, keys: Array) -> Result:
    return sharded(routes.whole_run, devices)(setup, keys)


def batch_program(setup: Setup, size: int, devices: Sequence[Device], options: Options = ()) -> jax.stages.Compiled:
    """Return the program of a setup and the words of `size` keys."""
    return executable(_sharded_runs, tuple(devices), setup, np.zeros((size, 2), np.uint32), options=options)


def _first_points(devices: object, setup: Setup, key: Array) -> Array:
    return starting.first_points(setup.in_precision(), key)[: setup.first_count]


def _first_scores(devices: object, problem: Problem, points: Array, key: Array) -> Scores:
    return Objective(evaluator=problem.evaluator).scores(points, key, 0, None, with_outputs=True)


def _rest_of_run(devices: object, setup: Setup, key: Array, points: Array, scores: Scores) -> Result:
    return jax.tree.map(lambda field: field[None], routes.whole_run(setup, key, (points, scores)))


def _single_run(setup: Setup, devices: tuple[Device, ...], on_one_core: bool) -> Callable[[np.ndarray], Result]:
    # Evaluating the first population is a program of its own, which algorithms of one size share. Otherwise
    # each would compile the objective twice, and that can take longer than the runs.
    options = ONE_CORE_OPTIONS * on_one_core
    key = ANY_KEY
    sample = executable(_first_points, devices, setup.outline(), key, options=options)
    points = jax.tree.map(lambda shape: np.empty(shape.shape, shape.dtype), sample.out_info)
    score = executable(_first_scores, devices, setup.problem, points, key, options=options)
    scores = jax.tree.map(lambda shape: np.empty(shape.shape, shape.dtype), score.out_info)
    finish = executable(_rest_of_run, devices, setup, key, points, scores, options=options)
    setup = jax.device_put(setup, devices[0])

    def run(keys: np.ndarray) -> Result:
        points = sample(setup.outline(), keys[0])
        return finish(setup, keys[0], points, score(setup.problem, points, keys[0]))

    return run


def _runs_in_turn(devices: object, setup: Setup, keys: Array, count: Array) -> Result:
    """Make the runs of the first `count` keys, one after another."""
    run = jax.jit(routes.whole_run)
    empty = jax.tree.map(
        lambda field: jnp.zeros((len(keys), *field.shape), field.dtype), jax.eval_shape(run, setup, keys[0])
    )

    def add_run(number: Array, results: Result) -> Result:
        return jax.tree.map(lambda field, own: field.at[number].set(own), results, run(setup, keys[number]))

    return lax.fori_loop(0, count, add_run, empty)


def in_turn(opt: Optimizer, size: int, device: Device, on_one_core: bool) -> Callable[[np.ndarray], Result]:
    """As `compiled`, for a CPU core. One call makes several short runs, since a call takes a millisecond."""
    setup = jax.device_put(unplaced(opt), device)
    arguments = setup, np.zeros((size, 2), np.uint32), np.int32(0)
    program = executable(_runs_in_turn, (device,), *arguments, options=ONE_CORE_OPTIONS * on_one_core)

    def run(keys: np.ndarray) -> Result:
        results = program(setup, np.resize(keys, (size, 2)), np.int32(len(keys)))
        return jax.tree.map(lambda field: np.asarray(field)[: len(keys)], results)

    return run


def unplaced(opt: Optimizer) -> Setup:
    """Return the setup with the user's functions traced, and with its arrays on no device in particular."""
    return jax.device_get(trace_functions(jax.device_get(opt.setup)))


def compiled(
    opt: Optimizer, size: int, devices: Sequence[Device], options: Options = (), on_one_core: bool = False
) -> Callable[[np.ndarray], Result]:
    """A function from the words of up to `size` keys to their results in NumPy arrays, with a list of them for `x`."""
    if not opt.is_traceable:
        if options:
            raise ValueError("a problem with host=True cannot be a CUDA graph; leave cuda_graphs out")
        return lambda keys: _stacked(opt, keys)
    setup = unplaced(opt)
    if size == 1 and not options:
        program = _single_run(setup, tuple(devices), on_one_core)
    else:
        program = functools.partial(batch_program(setup, size, devices, options), setup)
    return lambda keys: jax.tree.map(lambda field: np.asarray(field)[: len(keys)], program(np.resize(keys, (size, 2))))


def _stacked(opt: Optimizer, keys: np.ndarray) -> Result:
    """Runs one after another, in the form that a compiled batch has. Their aux may be any objects."""
    with opt.problem.own_work():
        results = [routes.run(opt.traced().setup, key) for key in keys]
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *(result.replace(aux=None) for result in results))
    auxes = [result.aux for result in results]
    return stacked.replace(aux=np.fromiter(auxes, object) if "aux" in opt.problem.evaluator.functions.joint else None)
