"""The default on round trips through random towns, beside the shortest trips, which integer programming finds.

python scripts/studies/orders.py
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxde


def shortest(distances: np.ndarray) -> float:
    """Give every town two roads, and forbid each separate loop that turns up (Dantzig, Fulkerson and Johnson 1954)."""
    towns = np.arange(len(distances))
    first, second = np.triu_indices(len(towns), 1)
    constraints = [optimize.LinearConstraint((towns[:, None] == first) | (towns[:, None] == second), 2, 2)]
    while True:
        found = optimize.milp(distances[first, second], constraints=constraints, integrality=1, bounds=(0, 1))
        roads = sparse.coo_array((found.x.round(), (first, second)), distances.shape).toarray()
        count, loops = sparse.csgraph.connected_components(roads, directed=False)
        if count == 1:
            return found.fun
        for loop in range(count):
            is_inside = (loops[first] == loop) & (loops[second] == loop)
            constraints.append(optimize.LinearConstraint(is_inside, 0, np.sum(loops == loop) - 1))


def length(order: jax.Array, distances: jax.Array) -> jax.Array:
    return distances[order, jnp.roll(order, 1)].sum()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for size, budget in ((15, 30_000), (50, 500_000)):
        excess = []
        for seed in range(10, 20):
            towns = np.random.default_rng(seed).random((size, 2))
            distances = np.linalg.norm(towns[:, None] - towns[None], axis=-1)
            key = jax.random.key(seed)
            trip = jaxde.minimize(length, jaxde.Permutation(size), args=(distances,), key=key, budget=budget)
            excess.append(trip.fun / shortest(distances) - 1)
        print(
            f"{size} towns, {budget:,} evaluations: longer than the shortest by", *(f"{each:z.1%}" for each in excess)
        )


if __name__ == "__main__":
    main()
