"""Giving several solvers the budget in turn."""

from __future__ import annotations

from collections.abc import Callable

from jax import Array

from jaxde._base import checks
from jaxde.algorithms.names import algorithm
from jaxde.contract import Chain, Phase, Solver
from jaxde.contract.phases import Rule
from jaxde.operators import Generation


def phase(
    solver: Solver | str,
    *,
    share: float | None = None,
    evaluations: int | None = None,
    fresh: bool = False,
    when: Callable[[Generation], Array | bool] | None = None,
    until: Rule | None = None,
    extend: Rule | None = None,
) -> Phase:
    """A solver with its part of a round, which is one pass through a `chain`.

    The phase ends when its evaluations are spent or its solver has converged, and what it leaves passes to the next.
    Phases with neither a share nor a number of evaluations divide the rest of the round equally.

    Args:
        solver: an algorithm, another solver or a chain, or the name of one.
        share: the fraction of the round that the phase gets.
        evaluations: the number of evaluations that it gets; with a `share`, the most that it gets.
        fresh: start from random points. By default a solver starts from the incumbent, which is the best point so far,
            and a DE gets that point as one of its members.
        when: `when(gen)` says whether the phase runs in this round. `gen.leads` is true if the phase before it
            found the incumbent.
        until: `until(gen, memory)` ends the phase early. `memory` is the solver's.
        extend: `extend(gen, memory)` keeps the phase going past its evaluations, for as long as it is true.

    Examples:
        >>> jaxde.phase("CMA-ES", share=0.5).share
        0.5
    """
    if isinstance(solver, str):
        solver = algorithm(solver)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver={solver!r} must be a name or a Solver, such as jaxde.jade() or jaxde.cma_es()")
    try:
        if checks.is_traced(share):
            raise TypeError("share fixes array sizes, so it cannot be traced; pass a Python number")
        if share is not None:
            checks.probabilities(share=share)
        if share == 0:
            raise ValueError("share=0 gives it nothing; leave the phase out")
        evaluations = None if evaluations is None else checks.whole_number("evaluations", evaluations, 1, 2**31 - 1)
        checks.flags(fresh=fresh)
        for name, rule in {"when": when, "until": until, "extend": extend}.items():
            if rule is not None:
                checks.function(name, rule)
    except (TypeError, ValueError) as error:
        raise type(error)(f"the phase of {type(solver).__name__}: {error}") from None
    share = None if share is None else float(share)
    return Phase(
        solver=solver, share=share, evaluations=evaluations, fresh=fresh, when=when, until=until, extend=extend
    )


def chain(*phases: Phase | Solver | str, repeat: bool = False) -> Chain:
    """A hybrid: solvers that take the budget in turn. It goes wherever an algorithm does, and into a `phase` too.

    With `repeat`, the evaluations that a round leaves are a new round, and a budget above 12,500·D is split into
    rounds that double. Otherwise the run ends with its last phase, and has the status `CONVERGED` if that is before the
    end of its budget. A solver stands for a phase with no options.

    Examples:
        >>> hybrid = jaxde.chain(jaxde.phase(jaxde.jade(pop_size=20), share=0.5), jaxde.phase(jaxde.quasi_newton()))
        >>> result = jaxde.minimize(lambda x: x @ x, [-5, -5], 5, algorithm=hybrid, key=jax.random.key(0), budget=400)
        >>> print(result.fun < 1e-9)
        True
    """
    if len(phases) == 1 and isinstance(phases[0], list | tuple):
        phases = tuple(phases[0])
    return Chain(phases=tuple(each if isinstance(each, Phase) else phase(each) for each in phases), repeat=repeat)
