"""Differential evolution in pure functional JAX."""

from jaxde import benchmarks, operators
from jaxde._base.space import Choice, Integer, Log
from jaxde._compat import install  # noqa: F401
from jaxde.algorithms.arrde import arrde
from jaxde.algorithms.classical import de, degl, dvr_de, trigonometric_de
from jaxde.algorithms.code import code
from jaxde.algorithms.default import default_algorithm, relay
from jaxde.algorithms.epsde import epsde
from jaxde.algorithms.gde3 import front_algorithm, gde3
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
from jaxde.batch import run_many
from jaxde.checkpoint import load, save
from jaxde.contract import Algorithm, Request, Solver, Spec, Task
from jaxde.fitting.fit import Fit
from jaxde.hybrids.chain import chain, phase
from jaxde.hybrids.multi_start import multi_start
from jaxde.indicators import hypervolume, igd_plus
from jaxde.least_squares import least_squares
from jaxde.maximize import maximize
from jaxde.minimize import minimize
from jaxde.optimizer import Optimizer
from jaxde.pareto import pareto
from jaxde.problem import Problem
from jaxde.problem.workers import WorkerDied
from jaxde.scipy_compat import differential_evolution
from jaxde.solvers.cma_es import cma_es
from jaxde.solvers.coordinate_search import coordinate_search
from jaxde.solvers.levenberg_marquardt import levenberg_marquardt
from jaxde.solvers.quasi_newton import quasi_newton
from jaxde.state import Front, Result, State, Status

__version__ = "0.3.1"

__all__ = [
    "Algorithm",
    "Archive",
    "Choice",
    "Fit",
    "Front",
    "Integer",
    "Log",
    "Optimizer",
    "Problem",
    "Recipe",
    "Request",
    "Result",
    "Solver",
    "Spec",
    "State",
    "Status",
    "Task",
    "WorkerDied",
    "agde",
    "algorithm",
    "algorithm_names",
    "arrde",
    "benchmarks",
    "chain",
    "cma_es",
    "cobide",
    "code",
    "coordinate_search",
    "de",
    "default_algorithm",
    "degl",
    "differential_evolution",
    "dim_jde",
    "dvr_de",
    "epsde",
    "front_algorithm",
    "gde3",
    "hypervolume",
    "igd_plus",
    "jade",
    "jade_eig",
    "jde",
    "jso",
    "least_squares",
    "levenberg_marquardt",
    "load",
    "lshade",
    "lsrtde",
    "maximize",
    "minimize",
    "multi_start",
    "ode",
    "operators",
    "orshade",
    "pareto",
    "phase",
    "quasi_newton",
    "rdex",
    "rede",
    "rejade",
    "rejde",
    "relay",
    "reshade",
    "run_many",
    "sade",
    "save",
    "shade",
    "trigonometric_de",
]
