"""Earlier names of attributes, as aliases of today's."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

from jaxde.operators import Generation, Points, covariance, quasi_newton
from jaxde.optimizer import Optimizer
from jaxde.problem import Problem
from jaxde.state import State

FIELDS: dict[type, dict[str, str]] = {
    Points: {"limits": "constraint_values"},
    State: {"limit_count": "constraint_count"},
    covariance.CMAState: {
        "size": "sigma",
        "root": "cholesky",
        "path": "p_c",
        "size_path": "p_sigma",
        "level": "median",
        "pace": "rate_of_improvement",
        "age": "generations",
        "is_spent": "is_degenerate",
    },
    quasi_newton.QuasiNewtonState: {
        "here": "iterate",
        "found": "best_on_line",
        "units": "x_scale",
        "scale": "f_scale",
        "slopes": "jacobian",
        "earlier_slopes": "previous_jacobian",
        "length": "step_length",
        "pace": "rate_of_improvement",
    },
}
_ATTRIBUTES: dict[type, dict[str, str]] = {
    Points: {"limit_count": "constraint_count"},
    Optimizer: {"current": "traced"},
    Problem: {"current": "traced"},
}


def _with_keywords(function: Callable, translate: Callable[[dict[str, Any]], dict[str, Any]]) -> Callable:
    @functools.wraps(function)
    def translated(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **translate(keywords))

    return translated


def _rename(names: dict[str, str], keywords: dict[str, Any]) -> dict[str, Any]:
    """An old name wins, since `replace` passes the present value under the new one."""
    for old in names.keys() & keywords.keys():
        keywords[names[old]] = keywords.pop(old)
    return keywords


def _slopes_as_jacobians(keywords: dict[str, Any]) -> dict[str, Any]:
    if "slopes" in keywords:
        slopes = keywords.pop("slopes")
        keywords["jacobians"] = None if slopes is None else slopes[None]
    return keywords


def install() -> None:
    for kind, names in [*FIELDS.items(), *_ATTRIBUTES.items()]:
        for old, new in names.items():
            setattr(kind, old, property(operator.attrgetter(new)))
    for kind, names in FIELDS.items():
        method = "_replace" if issubclass(kind, tuple) else "__init__"
        setattr(kind, method, _with_keywords(getattr(kind, method), functools.partial(_rename, names)))
    generation: Any = Generation
    generation.slopes = property(lambda gen: None if gen.jacobians is None else gen.jacobians[0])
    generation.__init__ = _with_keywords(generation.__init__, _slopes_as_jacobians)
    vars(covariance).update(Cloud=covariance.CMAState)
    vars(quasi_newton).update(Descent=quasi_newton.QuasiNewtonState, Spot=quasi_newton.Iterate)
