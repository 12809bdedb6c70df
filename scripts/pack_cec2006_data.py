"""Write the bounds, best known points and tables of CEC2006.

The bounds are read from pymoo, which keeps clear of the zeros at which g02, g08 and g14 are undefined. The points are
read from pygmo, which holds the organisers' program.
"""

from pathlib import Path

import numpy as np
import pygmo
from pymoo.problems import get_problem
from scipy.optimize import approx_fprime, linprog

TABLES = {
    "g19_a": [
        [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
        [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
        [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
        [1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1],
        [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
    ],
    "g19_b": [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1],
    "g19_c": [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ],
    "g19_d": [4, 8, 10, 6, 2],
    "g19_e": [-15, -27, -36, -18, -12],
    "g20_a": [0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09],
    "g20_b": [44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097],
    "g20_c": [123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64],
    "g20_d": [31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1],
    "g20_e": [0.1, 0.3, 0.4, 0.3, 0.6, 0.3],
}


def best_point(number: int, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The published point, moved in its last digits if rounding could leave it outside an active constraint."""
    definition = pygmo.cec2006(number)
    problem = pygmo.problem(definition)
    x = definition.best_known()

    def constraint_values(x: np.ndarray) -> np.ndarray:
        h, g = np.split(problem.fitness(x)[1:], [problem.get_nec()])
        return np.concatenate([np.abs(h) - 1e-4, g])

    values = constraint_values(x)
    # g20 has no known feasible point, g01's is exact, and g17's lies just below a step in its objective.
    if number in (1, 17, 20):
        return x
    # Steps are relative to each coordinate, in units of 1e-12.
    scale = np.abs(x)
    jacobian = np.atleast_2d(approx_fprime(np.zeros(len(x)), lambda step: constraint_values(x + scale * step), 1e-10))
    norms = np.maximum(np.abs(jacobian).sum(axis=1), 1e-30)
    is_active = (values > -1e-12 * norms) & (norms > 1e-30)
    if not is_active.any():
        return x
    normals = jacobian[is_active] / norms[is_active, None]
    margins = -0.01 - 1e12 * values[is_active] / norms[is_active]
    room = [(0, None if is_free else 0) for is_free in np.concatenate([x < upper, lower < x])]
    step = linprog(np.ones(2 * len(x)), np.hstack([normals, -normals]), margins, bounds=room).x
    return x if step is None else x + 1e-12 * scale * (step[: len(x)] - step[len(x) :])


if __name__ == "__main__":
    arrays = {name: np.array(table, float).T for name, table in TABLES.items()}
    for number in range(1, 25):
        problem = get_problem(f"g{number}")
        arrays[f"g{number:02}"] = np.array([problem.xl, problem.xu, best_point(number, problem.xl, problem.xu)])
    np.savez_compressed(Path(__file__).parents[1] / "jaxde/benchmarks/data/cec2006.npz", **arrays)
