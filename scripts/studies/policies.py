"""Compare jaxde's default with three evolution strategies of evosax, on small networks that control noisy systems.

    pip install ".[peers]"
    python scripts/studies/policies.py [--runs 30] [--first-seed 100] [NAME ...]

Every search gets 20,000 episodes, each from a random state and with random disturbances, and the same first weights.
The default is told the bounds ±5, `x0` and `noisy=True`. The strategies have 50 samples, a step size of 0.5 and no
bounds, and answer with their mean. The table gives the mean cost of 500 further episodes, with its standard error.
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES, SNES, Sep_CMA_ES
from jax import Array

import jaxde

BUDGET = 20_000
SAMPLES = 50
HELD_OUT = 500
STRATEGIES = (CMA_ES, Sep_CMA_ES, SNES)


class System(NamedTuple):
    """`move` gives the next state from a state and an action in (−1, 1)."""

    centre: list[float]  # of the first states
    spread: list[float]
    observe: Callable[[Array], list[Array]]
    move: Callable[[Array, Array], list[Array]]
    cost: Callable[[Array], Array]
    layers: tuple[int, int, int]
    steps: int

    @property
    def dim(self) -> int:
        inputs, hidden, outputs = self.layers
        return (inputs + 1) * hidden + (hidden + 1) * outputs


def cart_pole(state: Array, action: Array, dt: float = 0.04) -> list[Array]:
    x, speed, angle, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = 10 * action[0] + 0.25 * spin**2 * sin - 0.1 * speed
    turning = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.5 * cos**2))
    speed = speed + dt * (push - 0.25 * turning * cos)
    spin = jnp.clip(spin + dt * turning, -20, 20)
    return [x + dt * speed, speed, angle + dt * spin, spin]


def pendulum(state: Array, action: Array, dt: float = 0.08) -> list[Array]:
    angle, spin = state
    spin = jnp.clip(spin + dt * (15 * jnp.sin(angle) + 6 * action[0]), -8, 8)
    return [angle + dt * spin, spin]


def drone(state: Array, action: Array, dt: float = 0.06) -> list[Array]:
    """Two rotors in a plane."""
    x, y, tilt, across, up, spin = state
    thrust = 9.8 + 4 * (action[0] + action[1])
    across = across - dt * (thrust * jnp.sin(tilt) + 0.3 * across)
    up = up + dt * (thrust * jnp.cos(tilt) - 9.8 - 0.3 * up)
    spin = spin + dt * (8 * (action[0] - action[1]) - spin)
    return [x + dt * across, y + dt * up, tilt + dt * spin, across, up, spin]


def car(state: Array, action: Array, dt: float = 0.15) -> list[Array]:
    x, y, heading, speed = state
    speed = speed + dt * (2 * action[0] - speed)
    return [
        x + dt * speed * jnp.cos(heading),
        y + dt * speed * jnp.sin(heading),
        heading + dt * speed * action[1],
        speed,
    ]


def arm(state: Array, action: Array, dt: float = 0.1) -> list[Array]:
    """Two links, and a goal that stays where it is."""
    spins = state[2:4] + dt * (8 * action - 2 * state[2:4])
    return [*(state[:2] + dt * spins), *spins, *state[4:]]


def miss(state: Array) -> Array:
    angles = jnp.cumsum(state[:2])
    return jnp.stack([jnp.cos(angles).sum(), jnp.sin(angles).sum()]) - state[4:]


def ball_and_beam(state: Array, action: Array, dt: float = 0.07) -> list[Array]:
    x, speed, angle, spin = state
    spin = spin + dt * (6 * action[0] - 2 * spin - x * jnp.cos(angle))
    speed = speed + dt * (x * spin**2 - 9.8 * jnp.sin(angle)) / 1.4
    return [jnp.clip(x + dt * speed, -2, 2), jnp.clip(speed, -5, 5), angle + dt * spin, spin]


def crane(state: Array, action: Array, dt: float = 0.1) -> list[Array]:
    """A load that swings below a trolley."""
    x, speed, angle, spin = state
    speed = speed + dt * (3 * action[0] - 0.5 * speed)
    spin = spin - dt * (4.9 * jnp.sin(angle) + 1.5 * action[0] * jnp.cos(angle))
    return [x + dt * speed, speed, angle + dt * spin, spin]


def saturated(*errors: Array) -> Array:
    return 1 - 1 / (1 + sum(error**2 for error in errors))


SYSTEMS = {
    "cart-pole": System(
        [0, 0, np.pi, 0],
        [0.2] * 4,
        lambda s: [s[0], s[1], jnp.cos(s[2]), jnp.sin(s[2]), s[3] / 4],
        cart_pole,
        lambda s: 1 - (1 + jnp.cos(s[2])) / 2 * (1 - saturated(s[0] / 2)),
        (5, 8, 1),
        100,
    ),
    "pendulum": System(
        [0, 0],
        [np.pi, 1],
        lambda s: [jnp.cos(s[0]), jnp.sin(s[0]), s[1] / 4],
        pendulum,
        lambda s: (1 - jnp.cos(s[0])) / 2 + s[1] ** 2 / 200,
        (3, 24, 1),
        60,
    ),
    "drone": System([0] * 6, [2, 2, 0.5, 1, 1, 1], list, drone, lambda s: saturated(*s[:3]), (6, 16, 2), 60),
    "parking": System(
        [0] * 4,
        [3, 3, np.pi, 0],
        lambda s: [s[0] / 2, s[1] / 2, jnp.cos(s[2]), jnp.sin(s[2]), s[3]],
        car,
        lambda s: saturated(s[0], s[1], jnp.sin(s[2] / 2)),
        (5, 12, 2),
        60,
    ),
    "arm": System(
        [0, 1.5, 0, 0, 0, 0],
        [np.pi, 1, 0, 0, 1.3, 1.3],
        lambda s: [*jnp.cos(s[:2]), *jnp.sin(s[:2]), *s[2:4] / 3, *miss(s)],
        arm,
        lambda s: saturated(*2 * miss(s)),
        (8, 20, 2),
        40,
    ),
    "crane": System([0] * 4, [3, 1, 0.5, 1], list, crane, lambda s: saturated(s[0], 4 * s[2]), (4, 64, 1), 50),
    "ball and beam": System(
        [0] * 4, [1, 0.5, 0.2, 0.2], list, ball_and_beam, lambda s: saturated(3 * s[0]), (4, 10, 1), 60
    ),
}


def episode(system: System, weights: Array, key: Array) -> Array:
    inputs, hidden, outputs = system.layers
    first = weights[: (inputs + 1) * hidden].reshape(inputs + 1, hidden)
    second = weights[(inputs + 1) * hidden :].reshape(hidden + 1, outputs)
    start_key, wind_key = jax.random.split(key)
    start = np.array(system.centre) + np.array(system.spread) * jax.random.uniform(
        start_key, (len(system.centre),), minval=-1
    )

    def step(state: Array, disturbance: Array) -> tuple[Array, Array]:
        units = jnp.tanh(sum(seen * row for seen, row in zip(system.observe(state), first, strict=False)) + first[-1])
        action = jnp.tanh((units[:, None] * second[:-1]).sum(axis=0) + second[-1]) + disturbance
        state = jnp.stack(system.move(state, action))
        return state, system.cost(state)

    disturbances = 0.2 * jax.random.uniform(wind_key, (system.steps, outputs), minval=-1)
    return jax.lax.scan(step, start, disturbances)[1].mean()


@functools.partial(jax.jit, static_argnums=(0, 1))
def by_evosax(strategy: type, name: str, x0: Array, key: Array) -> Array:
    es = strategy(SAMPLES, x0)
    params = es.default_params.replace(std_init=0.5)

    def step(state: object, key: Array) -> tuple[object, None]:
        sample_key, episode_key = jax.random.split(key)
        samples, state = es.ask(sample_key, state, params)
        costs = jax.vmap(functools.partial(episode, SYSTEMS[name]))(samples, jax.random.split(episode_key, SAMPLES))
        return es.tell(key, samples, costs, state, params)[0], None

    return jax.lax.scan(step, es.init(key, x0, params), jax.random.split(key, BUDGET // SAMPLES))[0].mean


@functools.partial(jax.jit, static_argnums=0)
def by_jaxde(name: str, x0: Array, key: Array) -> Array:
    cost = functools.partial(episode, SYSTEMS[name])
    return jaxde.minimize(cost, -5.0, 5.0, x0=x0, noisy=True, key=key, budget=BUDGET).x


@functools.partial(jax.jit, static_argnums=0)
def held_out(name: str, weights: Array) -> Array:
    keys = jax.random.split(jax.random.key(2**30), HELD_OUT)
    return jax.vmap(functools.partial(episode, SYSTEMS[name], weights))(keys).mean()


def costs_of(search: Callable[[str, Array, Array], Array], name: str, seeds: range) -> np.ndarray:
    starts = [0.1 * np.random.default_rng(seed).normal(size=SYSTEMS[name].dim).astype(np.float32) for seed in seeds]
    return np.array(
        [held_out(name, search(name, x0, jax.random.key(seed))) for x0, seed in zip(starts, seeds, strict=True)]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.runs)
    print("| system | weights | the default | `CMA_ES` | `Sep_CMA_ES` | `SNES` | the default over the best |")
    for name in given.names:
        searches = [by_jaxde, *(functools.partial(by_evosax, strategy) for strategy in STRATEGIES)]
        costs = np.array([costs_of(search, name, seeds) for search in searches])
        cells = [f"{row.mean():.3f} ± {row.std(ddof=1) / np.sqrt(len(row)):.3f}" for row in costs]
        ratio = costs[0].mean() / costs[1:].mean(axis=1).min()
        print("|", " | ".join([name, str(SYSTEMS[name].dim), *cells, f"{ratio:.2f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
