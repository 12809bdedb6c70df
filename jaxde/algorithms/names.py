"""The table of names."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import Any

from jaxde._base import checks
from jaxde.algorithms.arrde import arrde
from jaxde.algorithms.classical import de, degl, dvr_de, trigonometric_de
from jaxde.algorithms.cnepsin import lshade_cnepsin
from jaxde.algorithms.code import code
from jaxde.algorithms.default import relay
from jaxde.algorithms.epsde import epsde
from jaxde.algorithms.gde3 import gde3
from jaxde.algorithms.jade import agde, jade, jade_eig
from jaxde.algorithms.jso import jso
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.nl_shade_rsp import nl_shade_rsp
from jaxde.algorithms.opposition import ode
from jaxde.algorithms.options import preset
from jaxde.algorithms.quasi_reflection import rede, rejade, rejde, reshade
from jaxde.algorithms.rdex import rde26, rdex
from jaxde.algorithms.sade import sade
from jaxde.algorithms.self_adaptive import cobide, dim_jde, jde
from jaxde.algorithms.shade import lshade, orshade, shade
from jaxde.contract import Solver
from jaxde.operators.mutation import STRATEGIES
from jaxde.solvers.cma.solver import cma_es

Factory = Callable[..., Solver]

_FACTORIES: dict[str, Factory] = {
    **{f"DE/{name}/{kind}": preset(de, f"{name}/{kind}") for name in STRATEGIES for kind in ("bin", "exp")},
    "jDE": jde,
    "JADE": jade,
    "SaDE": sade,
    "EPSDE": epsde,
    "CoDE": code,
    "SHADE": shade,
    "SHADE1": preset(shade, strategy="rand-to-pbest/1", archive=False),
    "SHADE2": preset(shade, archive=False),
    "SHADE3": preset(shade, strategy="rand-to-pbest/1"),
    "SHADE4": shade,
    "L-SHADE": lshade,
    "JADE/eig": jade_eig,
    "CoBiDE": cobide,
    "AGDE": agde,
    "OrSHADE": orshade,
    "ReDE": rede,
    "RejDE": rejde,
    "ReJADE": rejade,
    "ReSHADE": reshade,
    "ReSHADE1": reshade,
    "ReSHADE2": preset(reshade, with_target=True),
    "ReSHADE3": preset(reshade, archive=True),
    "ReSHADE4": preset(reshade, with_target=True, archive=True),
    "Dim-jDE": dim_jde,
    "TDE": trigonometric_de,
    "DVR": dvr_de,
    "ODE": ode,
    "DEGL": degl,
    "jSO": jso,
    "LSHADE-cnEpSin": lshade_cnepsin,
    "NL-SHADE-RSP": nl_shade_rsp,
    "L-SRTDE": lsrtde,
    "RDEx": rdex,
    "RDE26": rde26,
    "ARRDE": arrde,
    "Relay": relay,
    "CMA-ES": cma_es,
}
_ALIASES: dict[str, Factory] = {
    "LSHADE": lshade,
    "LSRTDE": lsrtde,
    "CMAES": cma_es,
    "L-SHADE-cnEpSin": lshade_cnepsin,
    "GDE3": gde3,
    "DE": de,
    **{f"DE/{name}": preset(de, name) for name in STRATEGIES},
}


def algorithm_names() -> list[str]:
    """Every name that `algorithm` takes, apart from aliases, the prefix "U-", and "GDE3" for several objectives."""
    return list(_FACTORIES)


def build(name: str, factory: Factory, options: dict[str, Any]) -> Solver:
    """`factory(**options)`, with a suggestion in place of Python's error for a misspelt option."""
    try:
        built = factory(**options)
    except TypeError as error:
        match = re.search(r"unexpected keyword argument '(\w+)'", str(error))
        if match is None or match[1] not in options:
            raise
        if match[1] == "restrained":
            raise TypeError(f"{name} is no DE, so it has no donors to restrain; leave U- and restrained out") from None
        parameters = inspect.signature(factory).parameters.values()
        known = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
        if len(known) < len(parameters):
            known += [field.name for field in dataclasses.fields(factory())]  # type: ignore[arg-type]
        raise TypeError(str(checks.unknown(f"option of {name}", match[1], known))) from None
    if not isinstance(built, Solver):
        raise TypeError(f"{name} returned {built!r}; it must return a Solver, such as a jaxde.Recipe")
    return built


def algorithm(name: str, **options: Any) -> Any:
    """The algorithm with this name, in any letter case. The prefix "U-" sets `restrained=False`.

    Examples:
        >>> jaxde.algorithm("u-jade", pop_size=50).restrained
        False
    """
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} must be a string, such as 'JADE'; see jaxde.algorithm_names()")
    plain = name.strip()
    if plain[:2].upper() == "U-":
        if options.get("restrained") is True:
            raise ValueError(f"{name} is unrestrained, but restrained=True; drop the prefix or the option")
        plain, options = plain[2:], {"restrained": False} | options
    if f"de/{plain.lower()}" in map(str.lower, _FACTORIES | _ALIASES):
        plain = f"DE/{plain}"
    return build(name, checks.look_up("algorithm", plain, _FACTORIES | _ALIASES), options)
