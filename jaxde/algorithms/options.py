"""Keeping a factory from dropping an option in silence."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Built = TypeVar("Built")
Options = ParamSpec("Options")


def configures(**parts: tuple[str, ...]) -> Callable[[Callable[Options, Built]], Callable[Options, Built]]:
    """Say which options of a factory set up which part. They are refused if the caller replaces that part."""

    def decorate(factory: Callable[Options, Built]) -> Callable[Options, Built]:
        vars(factory)["parts"] = parts
        return preset(factory)

    return decorate


def with_defaults(kind: Callable[..., Built], **defaults: Any) -> Callable[..., Built]:
    """`functools.partial` for an algorithm's class, whose converters take more kinds of value than its fields hold."""
    return functools.partial(kind, **defaults)


def preset(factory: Callable[..., Built], *leading: Any, **defaults: Any) -> Callable[..., Built]:
    """`functools.partial` for a factory. A default may go unused, and an option of the caller's may not."""
    unchecked = inspect.unwrap(factory)

    @functools.wraps(factory)
    def checked(*arguments: Any, **options: Any) -> Built:
        given = defaults | options
        for part, names in vars(unchecked).get("parts", {}).items():
            dropped = [name for name in names if name in options and part in given]
            if dropped:
                raise ValueError(
                    f"{dropped[0]}={options[dropped[0]]!r} has no effect, since it sets up a {part} that is replaced "
                    f"by {given[part]!r}; leave it out, or give it to that part"
                )
        built = unchecked(*leading, *arguments, **given)
        _refuse_idle(built, options)
        return built

    return checked


def _refuse_idle(recipe: Any, options: dict[str, Any]) -> None:
    """Refuse an option that reaches its part, if the other parts never consult that one."""
    for name in ("archive", "archive_rate", "archive_trials"):
        if options.get(name) and not recipe.mutation.reads_archive:
            raise ValueError(
                f"{name}={options[name]!r} has no effect, since {type(recipe.mutation).__name__} takes no donor from "
                "an archive; leave it out, or use a mutation such as operators.CurrentToPBest"
            )
    for name in ("CR", "tau_CR", "eigenvector"):
        if options.get(name) is not None and recipe.crossover == "none":
            raise ValueError(f"{name} has no effect without a crossover; leave it out, or choose 'bin' or 'exp'")
