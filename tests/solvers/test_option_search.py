import numpy as np

import jaxde
from jaxde.solvers.option_search import OptionSearch

from helpers import KEY


def test_it_finds_the_best_option_of_each_category_in_any_order_and_ends():
    costs = np.array([np.random.default_rng(j).permutation(7) for j in range(3)])
    space = {"kinds": [jaxde.Choice(range(7)) for _ in costs], "w": (0, 1)}
    options = {"host": True, "key": KEY, "algorithm": OptionSearch(), "x0": {"kinds": [0, 0, 0], "w": 0.5}}
    result = jaxde.minimize(lambda p: costs[range(3), p["kinds"]].sum(), space, budget=500, **options)
    assert result.x == {"kinds": costs.argmin(axis=1).tolist(), "w": 0.5} and result.nfev < 120
