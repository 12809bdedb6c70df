"""Earlier names of classes."""

from jaxde.solvers.cma.covariance import CMAState as Cloud
from jaxde.solvers.descents.descent import Iterate as Spot
from jaxde.solvers.descents.descent import QuasiNewtonState as Descent

__all__ = ["Cloud", "Descent", "Spot"]
