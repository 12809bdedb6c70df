"""Algorithms, problems and function lists as they are typed in commands and study files."""

from __future__ import annotations

import ast
import importlib
import inspect
import os
import re
import sys
from collections.abc import Iterable
from typing import Any

from jaxde._base import checks
from jaxde.algorithms import names, sizes
from jaxde.benchmarks import Suite
from jaxde.contract import Solver

_REFERENCE = re.compile(r"(U-|u-)?([\w.]+):(\w+)(?::(.*))?", re.DOTALL)
_WORDS = {"true": True, "false": False, "none": None}


def is_reference(spec: str) -> bool:
    """Whether this names something in a user's module, as in "mymodule:my_variant"."""
    return _REFERENCE.fullmatch(spec.strip()) is not None


def imported(module: str, name: str) -> Any:
    """An attribute of a module that is installed or lies in the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = importlib.import_module(module.removesuffix(".py"))
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise ValueError(
            f"{module}:{name} needs a module {module!r}, and none is installed or in the current folder; "
            "if you meant an option, write it as name=value"
        ) from None
    if not hasattr(found, name):
        raise checks.unknown(f"name in module {module}", name, [n for n in vars(found) if not n.startswith("_")])
    return getattr(found, name)


def user_module(spec: object) -> tuple[str, str] | None:
    """The name and the file of the module that a reference names."""
    match = _REFERENCE.fullmatch(spec.strip()) if isinstance(spec, str) else None
    module = importlib.import_module(match[2].removesuffix(".py")) if match else None
    return None if module is None else (module.__name__, inspect.getfile(module))


def split(text: str) -> list[str]:
    """The items between the commas that are outside all brackets."""
    items = [""]
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]


def _option_texts(text: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for item in split(text):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (equals and name.isidentifier() and value):
            raise ValueError(f"the option {item!r} in {text!r} must be written as name=value")
        if name in options:
            raise ValueError(f"the option {name} is given twice in {text!r}")
        options[name] = value
    return options


def name_and_options(spec: str) -> tuple[str, dict[str, str]]:
    """What a specification names, and the text of each of its options."""
    reference = _REFERENCE.fullmatch(spec := spec.strip())
    name = spec[: reference.end(3)] if reference else spec.partition(":")[0]
    return name, _option_texts(spec[len(name) + 1 :])


def parse_value(text: str) -> Any:
    try:
        return _WORDS[text.lower()] if text.lower() in _WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def parse_options(text: str) -> dict[str, Any]:
    """ "F=(0.5,1),repair=clip" as keyword arguments."""
    options = {name: parse_value(value) for name, value in _option_texts(text).items()}
    if isinstance(options.get("pop_size"), str):
        options["pop_size"] = checks.look_up("pop_size", options["pop_size"], sizes.RULES)
    return options


def parse_algorithm(spec: str | Solver) -> Solver:
    """ "JADE", "U-JADE:pop_size=50", "mymodule:my_variant" or "U-mymodule:my_variant:p=0.2"."""
    if isinstance(spec, Solver):
        return spec
    if not isinstance(spec, str):
        raise TypeError(f"the algorithm {spec!r} must be a name, such as 'JADE:pop_size=50', or a Solver")
    reference = _REFERENCE.fullmatch(spec.strip())
    if reference is None:
        name, _, options = spec.partition(":")
        return names.algorithm(name, **parse_options(options))
    unrestrained, module, name, options = reference.groups()
    found = imported(module, name)
    checks.function(spec, getattr(found, "replace", found))
    built = names.build(name, found.replace if isinstance(found, Solver) else found, parse_options(options or ""))
    return names.build(spec, built.replace, {"restrained": False}) if unrestrained else built


def parse_functions(suite: Suite, spec: str | int | Iterable[int | str] | None) -> list[int]:
    """ "1-5,9", or a list of numbers, names and ranges. A range passes over numbers that the suite lacks."""
    if spec is None:
        return list(suite.functions)
    items = spec if isinstance(spec, Iterable) and not isinstance(spec, str) else re.findall(r"[^,\s][^,]*", str(spec))
    numbers: list[int] = []
    for item in items:
        span = re.fullmatch(r"\s*f?(\d+)\s*[-–]\s*f?(\d+)\s*", str(item), re.IGNORECASE)
        first, last = (suite.number(end) for end in (span.groups() if span else (item, item)))
        if first > last:
            raise ValueError(f"the range of functions {item!r} runs backwards; write {last}-{first}")
        numbers += [number for number in suite.functions if first <= number <= last]
    if not numbers:
        raise ValueError(f"functions={spec!r} names no function; write, for example, 1-5,9")
    return sorted(set(numbers))
