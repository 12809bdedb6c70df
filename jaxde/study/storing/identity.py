"""What identifies the user's own code in a study: what it computes.

Two records are kept. A digest of the traced program is exact, but means something only under the same JAX and jaxde.
The ingredients (source without comments, constants, called functions and data) outlast those, and can name a change.
"""

from __future__ import annotations

import functools
import platform
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

import jax
import numpy as np
from jax import Array

from jaxde._base.identity import array_digest, bytecode_digest, digest, has_users_code, ingredients
from jaxde._base.module import settings
from jaxde._base.types import PyTree
from jaxde.chains import starting
from jaxde.chains.phases import hand_over, own_of, window_of, with_phase
from jaxde.chains.setup import Setup
from jaxde.contract import Solver
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import Optimizer
from jaxde.problem import Problem
from jaxde.problem.scores import Scores
from jaxde.problem.tracing import Program

_OWN = "own code"
_ADDRESS = re.compile(r"0x[0-9a-f]+|id=\d+")


class Identity(TypedDict):
    """`settings` must always be the same. The `programs` are keyed by whatever else they depend on."""

    settings: dict[str, object]
    ingredients: dict[str, str]
    programs: dict[str, str]


def of_algorithm(algorithm: Solver, budgets: dict[int, int]) -> Identity:
    plain = settings(algorithm, users_code=lambda _: _OWN)
    if not has_users_code(algorithm):
        return Identity(settings=plain, ingredients={}, programs={})
    programs = {}
    for dim, budget in budgets.items():
        setup = Optimizer(algorithm, Problem(np.sum, np.zeros(dim or 2), 1, has_aux=True), budget).setup.outline()
        programs[f"{dim}D, {_toolchain()}"] = _program_digest(_one_generation, setup, ANY_KEY)
    found: dict[str, str] = {}
    for name, value in vars(algorithm).items():
        found |= ingredients(value, name) if has_users_code(value) else {}
    return Identity(settings=plain, ingredients=found | ingredients(type(algorithm), "class"), programs=programs)


def _one_generation(setup: Setup, key: Array) -> PyTree:
    setup = setup.in_precision()
    x = starting.first_points(setup, key)
    state = hand_over(setup, starting.begin(setup, x, key, _scores(setup, x), len(x)))
    for number, search in enumerate(setup.searches()):
        for engine in search.kinds:
            phase = state.record, own_of(state, number), window_of(setup, state)
            proposal = engine.propose(*phase, key)
            record, own = engine.accept(*phase, proposal, _scores(setup, proposal.points), None)
            state = with_phase(setup, state, number, record, own)
    return state


def _scores(setup: Setup, x: Array) -> Scores:
    return Scores(x[:, 0], outputs=x if any(search.engine.spec.reads_outputs for search in setup.searches()) else None)


def of_problem(problem: Problem) -> Identity:
    evaluator = problem.evaluator
    functions = problem.evaluator.functions
    numbers = dict(zip(("lower", "upper", "start[0]", "start[1]"), problem.box, strict=True)) | {
        "integrality": np.flatnonzero(problem.layout.integer_mask),
        "equality_tolerance": evaluator.equality_tolerance,
        "bias": problem.bias,
        "optimum": getattr(problem, "optimum", ()),
    }
    plain: dict[str, object] = {name: array_digest(value) for name, value in numbers.items()}
    plain |= {"batched": problem.batched, "noisy": problem.noisy, "returned with the value": list(functions.joint)}
    code: dict[str, object] = {}
    for name, call in (
        ("fun", functions.objective),
        ("constraints", functions.inequalities),
        ("equalities", functions.equalities),
    ):
        code |= {} if call is None else {name: call.function, f"args of {name}": call.args}
    if evaluator.traceable:
        rows = np.zeros((2, problem.dim), problem.dtype)
        program = _program_digest(type(evaluator).scores, evaluator.traced(lambda: [len(rows)]), rows, ANY_KEY)
        programs = {_toolchain(): program}
    else:
        programs = {f"Python {platform.python_version()}": digest(ingredients(code, "", bytecode_digest))}
    found = {path: text for name, value in code.items() for path, text in ingredients(value, name).items()}
    return Identity(settings=plain, ingredients=found, programs=programs)


def _program_digest(function: Callable, owner: PyTree, *example: np.ndarray) -> str:
    [trace] = Program.of(function, owner, [example]).traces.values()
    if not trace.operations.digest:
        return digest(ingredients(owner, "", bytecode_digest))
    objects = [entry.value for entry in trace.operations.objects]
    callbacks = ingredients([value for value in objects if callable(value)], "", bytecode_digest)
    others = [_ADDRESS.sub("", repr(value)) for value in objects if not callable(value)]
    return digest(trace.operations.digest, callbacks, others, *map(array_digest, jax.tree.leaves(trace)))


@functools.cache
def _toolchain() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return f"jax {jax.__version__}, Python {platform.python_version()}, jaxde {digest(*map(Path.read_bytes, sources))}"


def code_change(saved: Identity, current: Identity) -> str | None:
    """How the code behind two identities differs, if it does."""
    comparable = saved["programs"].keys() & current["programs"].keys()
    if comparable and all(saved["programs"][key] == current["programs"][key] for key in comparable):
        return None
    was = saved["ingredients"]
    now = current["ingredients"]
    changed = [path for path in was if path in now and was[path] != now[path]]
    if changed:
        path = changed[0]
        if was[path].startswith("code ") and now[path].startswith("code "):
            return f"the source of {path} has changed"
        return f"{path} was {was[path]} and is now {now[path]}"
    if unshared := sorted(was.keys() ^ now.keys()):
        return f"{unshared[0]} is {'gone' if unshared[0] in was else 'new'}"
    return "it computes something else, though its source is the same; does it read a file?" if comparable else None
