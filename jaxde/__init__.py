"""Differential evolution in pure functional JAX."""

from jaxde import benchmarks, operators
from jaxde._base.aliases import alias_modules as _alias_modules
from jaxde._base.space import Choice, Integer, Log, Permutation, Real, Simplex
from jaxde._compat.modules import MOVED as _MOVED
from jaxde.algorithms.arrde import arrde
from jaxde.algorithms.classical import de, degl, dvr_de, trigonometric_de
from jaxde.algorithms.cnepsin import lshade_cnepsin
from jaxde.algorithms.code import code
from jaxde.algorithms.default import default_algorithm, relay
from jaxde.algorithms.epsde import epsde
from jaxde.algorithms.gde3 import front_algorithm, gde3
from jaxde.algorithms.hybrids import chain, phase
from jaxde.algorithms.jade import agde, jade, jade_eig
from jaxde.algorithms.jso import jso
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.names import algorithm, algorithm_names
from jaxde.algorithms.nl_shade_rsp import nl_shade_rsp
from jaxde.algorithms.opposition import ode
from jaxde.algorithms.quasi_reflection import rede, rejade, rejde, reshade
from jaxde.algorithms.rdex import rde26, rdex
from jaxde.algorithms.recipe import Archive, Recipe
from jaxde.algorithms.sade import sade
from jaxde.algorithms.self_adaptive import cobide, dim_jde, jde
from jaxde.algorithms.shade import lshade, orshade, shade
from jaxde.api.least_squares import least_squares
from jaxde.api.likelihood import maximum_likelihood
from jaxde.api.maximize import maximize
from jaxde.api.minima import minima
from jaxde.api.minimize import minimize
from jaxde.api.pareto import pareto
from jaxde.api.plot import plot
from jaxde.api.sample import sample
from jaxde.api.scipy_compat import differential_evolution
from jaxde.api.trials import trials
from jaxde.api.tuning.tuner import Trial, Tuner
from jaxde.chains.state import State
from jaxde.contract import Algorithm, Request, Solver, Spec, Task
from jaxde.engine.record import Status
from jaxde.optimizer import Optimizer
from jaxde.optimizer.batch import run_many
from jaxde.optimizer.loading import load
from jaxde.problem import Problem
from jaxde.problem.workers import WorkerDied
from jaxde.results.fitting.fit import Fit
from jaxde.results.indicators import hypervolume, igd_plus
from jaxde.results.minima import Minima
from jaxde.results.result import Front, Result
from jaxde.results.samples import Samples
from jaxde.solvers.assisted.solver import assisted_de
from jaxde.solvers.cma.solver import cma_es
from jaxde.solvers.coordinates.solver import coordinate_search
from jaxde.solvers.descents.levenberg_marquardt import levenberg_marquardt
from jaxde.solvers.descents.multi_start import multi_start
from jaxde.solvers.descents.quasi_newton import quasi_newton
from jaxde.storage.checkpoints import save

__version__ = "0.4.0"

__all__ = [
    "Algorithm",
    "Archive",
    "Choice",
    "Fit",
    "Front",
    "Integer",
    "Log",
    "Minima",
    "Optimizer",
    "Permutation",
    "Problem",
    "Real",
    "Recipe",
    "Request",
    "Result",
    "Samples",
    "Simplex",
    "Solver",
    "Spec",
    "State",
    "Status",
    "Task",
    "Trial",
    "Tuner",
    "WorkerDied",
    "agde",
    "algorithm",
    "algorithm_names",
    "arrde",
    "assisted_de",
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
    "lshade_cnepsin",
    "lsrtde",
    "maximize",
    "maximum_likelihood",
    "minima",
    "minimize",
    "multi_start",
    "nl_shade_rsp",
    "ode",
    "operators",
    "orshade",
    "pareto",
    "phase",
    "plot",
    "quasi_newton",
    "rde26",
    "rdex",
    "rede",
    "rejade",
    "rejde",
    "relay",
    "reshade",
    "run_many",
    "sade",
    "sample",
    "save",
    "shade",
    "trials",
    "trigonometric_de",
]

_alias_modules(_MOVED)
