"""Differential evolution in pure functional JAX."""

from jaxde import benchmarks, operators
from jaxde.algorithms.arrde import arrde
from jaxde.algorithms.classical import de, degl, dvr_de, trigonometric_de
from jaxde.algorithms.code import code
from jaxde.algorithms.epsde import epsde
from jaxde.algorithms.jade import agde, jade, jade_eig
from jaxde.algorithms.jso import jso
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.names import algorithm, algorithm_names
from jaxde.algorithms.opposition import ode
from jaxde.algorithms.quasi_reflection import rede, rejade, rejde, reshade
from jaxde.algorithms.rdex import rdex
from jaxde.algorithms.recipe import Archive, Recipe
from jaxde.algorithms.sade import sade
from jaxde.algorithms.self_adaptive import cobide, dim_jde, jde
from jaxde.algorithms.shade import lshade, orshade, shade
from jaxde.contract import Algorithm
from jaxde.optimizer import Optimizer
from jaxde.problem import Problem
from jaxde.state import Result, State, Status
