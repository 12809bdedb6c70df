import contextlib
import gc
import os
import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.operators import Box, Generation, Outcome, Points, Rng

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)
# The seeds are fixed, so this is the chance that a correct change of the generator upsets a test.
SIGNIFICANCE = 1e-4


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the reference file ../shared/{name} is not distributed with the project")
    return path


# These differ from another name in one setting, which a test of the operators or of a third name covers.
_PRESETS = re.compile(r"DE/(?!rand/1/bin|current-to-best/1/exp).*|SHADE\d|OrSHADE|JADE/eig|Re(jDE|JADE|SHADE\d)")


def names_with_quick(*quick, others=None, without=()):
    """Every algorithm's name. The README's command tests the `quick` ones, CI the `others`, and `-m slow` the rest.

    By default the others are all that are more than a preset or a mixture of other algorithms' parts.
    """

    def marks(name):
        is_in_ci = not _PRESETS.fullmatch(name) if others is None else name in others
        return [] if name in quick else [pytest.mark.exhaustive if is_in_ci else pytest.mark.slow]

    return [pytest.param(name, marks=marks(name)) for name in jaxde.algorithm_names() if name not in without]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def sphere(x):
    return jnp.sum(x * x)


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def fails_above_two(x):
    if x[0] > 2:
        raise RuntimeError("too far")
    return bowl(x)


def dies_near_one(x):
    """The workers of a pool import this, so it cannot be in a file of tests."""
    return os._exit(1) if bowl(x) < 0.05 else bowl(x)


def box(lower, upper, dim=1):
    return Box(*(jnp.full(dim, float(end)) for end in (lower, upper, lower, upper)))


def points(x, fitness=None):
    """Rows of `x`, which may be a vector of one-dimensional points. By default the first is the best."""
    x = jnp.asarray(x, float).reshape(len(x), -1)
    return Points(x=x, fitness=jnp.arange(len(x), dtype=float) if fitness is None else jnp.asarray(fitness, float))


def generation(x, fitness=None, key=KEY, **fields):
    population = points(x, fitness)
    return Generation(Rng(key), population, box(-1e6, 1e6, population.x.shape[1]), **fields)


def with_donors(gen, *draws):
    """The generation, with its next index draws fixed to these values for every target."""
    remaining = list(draws)

    class Scripted(Generation):
        def draw(self, sizes, avoid=()):
            return [jnp.full(self.rows, remaining.pop(0), jnp.int32) for _ in sizes]

    return Scripted(gen.rng, gen.population, gen.box, gen.nit, gen.nfev, gen.budget, archive=gen.archive)


def outcome(gains):
    gains = jnp.asarray(gains, float)
    return Outcome(gains > 0, gains > 0, gains)


def over_keys(function, count):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(jax.random.split(KEY, count)))


def assert_distributed(samples, weights):
    """Integer samples follow the weights, and never take a value whose weight is 0."""
    weights = np.asarray(weights, float).ravel()
    counts = np.bincount(np.ravel(samples), minlength=len(weights))
    assert len(counts) == len(weights)
    assert not counts[weights == 0].any()
    expected = weights[weights > 0] / weights.sum() * counts.sum()
    assert len(expected) == 1 or stats.chisquare(counts[weights > 0], expected).pvalue > SIGNIFICANCE


def assert_rate(events, probability):
    assert stats.binomtest(int(np.sum(events)), np.size(events), probability).pvalue > SIGNIFICANCE


def assert_follows(samples, cdf):
    assert stats.kstest(np.ravel(samples), cdf).pvalue > SIGNIFICANCE


def assert_same(first, second):
    chex.assert_trees_all_equal(first, second)


def assert_close(first, second):
    chex.assert_trees_all_close(first, second, rtol=1e-9, atol=1e-12)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for every program that JAX hands to XLA meanwhile."""
    events = []

    def note(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def interrupt_a_garbage_collection():
    """What Ctrl-C does when it arrives inside JAX's garbage-collection callback."""

    def interrupt(phase, info):
        raise KeyboardInterrupt

    gc.callbacks.append(interrupt)
    gc.collect(0)
    gc.callbacks.remove(interrupt)


class Recorded:
    """A host objective that remembers every point."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(np.array(x))
        return self.function(x)
