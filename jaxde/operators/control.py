"""The interface of parameter control, and the schemes that keep no statistics of the whole population."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import Module, field, static
from jaxde._base.types import PyTree
from jaxde.operators.generation import Generation
from jaxde.operators.points import take, where_rows
from jaxde.operators.selection import Outcome


class Parameters(NamedTuple):
    """A generation's F, one per target or per coordinate, its CR per target, and notes for `Control.update`."""

    F: Array
    CR: Array
    notes: PyTree = ()


class Control(Module):
    """Chooses F and CR for every trial, and may learn from the results."""

    def init(self, gen: Generation) -> PyTree:
        """Return the first memory: a pytree of arrays."""
        return ()

    def sample(self, gen: Generation, memory: PyTree) -> Parameters:
        """Return this generation's parameters."""
        raise TypeError(f"{type(self).__name__} must define sample(gen, memory)")

    def update(self, gen: Generation, memory: PyTree, used: Parameters, outcome: Outcome) -> PyTree:
        """Return the memory after selection."""
        return memory

    def reorder(self, memory: PyTree, order: Array) -> PyTree:
        """Return the memory after the members have moved to this order."""
        return memory


def parameters_of(control: Control, gen: Generation, memory: PyTree) -> Parameters:
    """Call `control.sample`, and check its answer. One number stands for every target."""

    def per_target(name: str, given: ArrayLike) -> Array:
        values = jnp.asarray(given, gen.x.dtype)
        if values.size == 1:
            return jnp.full(gen.rows, values.reshape(()))
        if len(values) != gen.rows:
            raise ValueError(
                f"{type(control).__name__}.sample gave {name} of shape {values.shape}; "
                f"it must give one number, or one for each of gen.rows ({gen.rows})"
            )
        return values

    F, CR, notes = Parameters(*control.sample(gen, memory))
    return Parameters(per_target("F", F), per_target("CR", CR), notes)


def _as_floats(given: PyTree) -> PyTree:
    """Make whole numbers floats, so that F=1 and F=0.5 share a compilation."""
    return jax.tree.map(lambda number: float(number) if type(number) is int else number, given)


class Constant(Control):
    """Given F and CR.

    A pair F = (low, high) is dither: one uniform F per generation, or per target with `dither_each`.
    `jitter` δ multiplies F by U(1 − δ/2, 1 + δ/2), separately for every coordinate.
    """

    F: ArrayLike | tuple[ArrayLike, ArrayLike] = field(default=0.5, converter=_as_floats)
    CR: ArrayLike = field(default=0.9, converter=_as_floats)
    jitter: ArrayLike | None = None
    dither_each: bool = static(default=False)

    def __post_init__(self) -> None:
        is_range = isinstance(self.F, tuple | list)
        ends: Any = self.F if is_range else [self.F]
        for end in ends:
            checks.number("F", end, 0, 2)
        if is_range and (len(ends) != 2 or (not checks.is_traced(ends) and ends[0] > ends[1])):
            raise ValueError(f"F={self.F!r} is neither a number nor a pair (low, high)")
        checks.probabilities(CR=self.CR)
        checks.flags(dither_each=self.dither_each)
        if self.dither_each and not is_range:
            raise ValueError(f"dither_each has no effect with the one number F={self.F!r}; pass F=(low, high)")
        if self.jitter is not None:
            checks.number("jitter", self.jitter, 0, 2)

    def sample(self, gen: Generation, memory: PyTree) -> Parameters:
        F: Any = self.F
        if isinstance(F, tuple | list):
            F = gen.rng.uniform(gen.rows if self.dither_each else (), *F)
        F = jnp.full(gen.rows, F, gen.x.dtype)
        if self.jitter is not None:
            F = F[:, None] * (1 + self.jitter * gen.rng.uniform(gen.x.shape, -0.5, 0.5))
        return Parameters(F, jnp.full(gen.rows, self.CR, gen.x.dtype))


class _PerMember(Control):
    def reorder(self, memory: Parameters, order: Array) -> Parameters:
        return jax.tree.map(lambda field: take(field, order), memory)


class SelfAdaptive(_PerMember):
    """jDE's control: each member carries an F and a CR, at first 0.5 and 0.9.

    Its trial uses F = U(0.1, 1) with probability `tau_F`, and CR = U(0, 1) with probability `tau_CR`. The
    member keeps the new values if the trial is accepted, or in any case if `unconditional`. With
    `random_start` the first values are drawn from those ranges too.
    """

    tau_F: ArrayLike = 0.1
    tau_CR: ArrayLike = 0.1
    unconditional: bool = static(default=False)
    random_start: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.probabilities(tau_F=self.tau_F, tau_CR=self.tau_CR)
        checks.flags(unconditional=self.unconditional, random_start=self.random_start)

    def _fresh(self, gen: Generation) -> Parameters:
        return Parameters(gen.rng.uniform(gen.rows, 0.1, 1.0), gen.rng.uniform(gen.rows))

    def init(self, gen: Generation) -> Parameters:
        return self._fresh(gen) if self.random_start else Constant(F=0.5, CR=0.9).sample(gen, ())

    def sample(self, gen: Generation, memory: Parameters) -> Parameters:
        fresh = self._fresh(gen)
        return Parameters(
            jnp.where(gen.rng.bernoulli(gen.rows, self.tau_F), fresh.F, memory.F),
            jnp.where(gen.rng.bernoulli(gen.rows, self.tau_CR), fresh.CR, memory.CR),
        )

    def update(self, gen: Generation, memory: Parameters, used: Parameters, outcome: Outcome) -> Parameters:
        return used if self.unconditional else where_rows(outcome.accepted, used, memory)


class Bimodal(_PerMember):
    """CoBiDE's control: a member keeps its pair while its trials are accepted, and otherwise draws anew.

    F is positive Cauchy around 0.65 or 1; CR is Cauchy around 0.1 or 0.95, with values above 1 becoming 1
    and those below 0 becoming 0.1, as in the authors' program. All scales are 0.1.
    """

    def init(self, gen: Generation) -> Parameters:
        def either(low: float, high: float) -> Array:
            return jnp.where(gen.rng.bernoulli(gen.rows, 0.5), low, high).astype(gen.x.dtype)

        CR = gen.rng.cauchy(gen.rows, either(0.1, 0.95), 0.1)
        return Parameters(
            gen.rng.positive_cauchy(gen.rows, either(0.65, 1.0)), jnp.where(CR > 0, jnp.minimum(CR, 1), 0.1)
        )

    def sample(self, gen: Generation, memory: Parameters) -> Parameters:
        return memory

    def update(self, gen: Generation, memory: Parameters, used: Parameters, outcome: Outcome) -> Parameters:
        return where_rows(outcome.accepted, used, self.init(gen))


class PerDimensionF(Control):
    """Guan's dimensional F on top of another control, given as `host`, which goes on choosing CR.

    With probability `tau` a target gets an independent U(0.1, 1) for each coordinate; otherwise all its
    factors are 0.5, whatever happened before.
    """

    host: Control
    tau: ArrayLike = 0.1

    def __post_init__(self) -> None:
        checks.probabilities(tau=self.tau)

    def init(self, gen: Generation) -> PyTree:
        return self.host.init(gen)

    def sample(self, gen: Generation, memory: PyTree) -> Parameters:
        base = parameters_of(self.host, gen, memory)
        varied = gen.rng.bernoulli((gen.rows, 1), self.tau)
        return Parameters(jnp.where(varied, gen.rng.uniform(gen.x.shape, 0.1, 1.0), 0.5), base.CR, base)

    def update(self, gen: Generation, memory: PyTree, used: Parameters, outcome: Outcome) -> PyTree:
        return self.host.update(gen, memory, used.notes, outcome)

    def reorder(self, memory: PyTree, order: Array) -> PyTree:
        return self.host.reorder(memory, order)
