"""A replacement for SciPy's `differential_evolution`. SciPy is imported only when it is called."""

from jaxde.api.scipy_compat.driver import differential_evolution

__all__ = ["differential_evolution"]
