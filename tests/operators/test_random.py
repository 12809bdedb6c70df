import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.operators import Rng

from helpers import KEY, SIGNIFICANCE, assert_distributed, assert_follows, assert_rate, sphere


def assert_independent(a, b):
    """Both the leading and the trailing four bits of two samples fill their joint table evenly."""
    a, b = np.ravel(a).astype(np.int64), np.ravel(b).astype(np.int64)
    for shift in (28, 0):
        assert_distributed((a >> shift & 15) * 16 + (b >> shift & 15), np.ones(256))


def test_every_bit_is_fair():
    bits = np.asarray(Rng(KEY).bits(200_000))
    for place in range(32):
        assert_rate(bits >> place & 1, 0.5)


def test_rows_columns_draws_and_streams_are_independent():
    rng = Rng(KEY)
    first, second, other = rng.bits((4000, 32)), rng.bits((4000, 32)), Rng(KEY, stream="other").bits((4000, 32))
    assert_independent(first[::2], first[1::2])
    assert_independent(first[:, ::2], first[:, 1::2])
    assert_independent(first, second)
    assert_independent(first, other)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: Rng(KEY, generation=n),
        lambda n: Rng(jax.random.key(n)),
        lambda n: Rng(jnp.array([n, 0], jnp.uint32)),
        lambda n: Rng(jax.random.key(n), generation=50_000 - n),
    ],
    ids=["generations", "seeds", "high words", "seed against generation"],
)
def test_neighbours_are_independent(make):
    bits = jax.vmap(lambda n: make(n).bits(3))(jnp.arange(50_000))
    assert_independent(bits[::2], bits[1::2])
    assert_independent(bits[::2, 1], bits[1::2, 0])


def test_typed_and_legacy_keys_agree_and_padding_changes_nothing():
    np.testing.assert_array_equal(Rng(jax.random.key(3)).bits((9, 4))[:5], Rng(jax.random.PRNGKey(3)).bits((5, 4)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distributions(dtype):
    rng, n = Rng(KEY, dtype=dtype), 100_000
    assert rng.uniform(3).dtype == rng.normal(3).dtype == rng.cauchy(3).dtype == dtype
    assert_follows(rng.uniform(n, 2, 5), stats.uniform(2, 3).cdf)
    assert_follows(rng.normal((n // 10, 10), 1, 2), stats.norm(1, 2).cdf)
    assert_follows(rng.cauchy(n, 1, 2), stats.cauchy(1, 2).cdf)
    assert_follows(
        rng.truncated_normal(n, jnp.array(0.95, dtype), 0.1, 0, 1), stats.truncnorm(-9.5, 0.5, 0.95, 0.1).cdf
    )
    assert_distributed(rng.integers(n, 7), np.ones(7))
    assert_distributed(rng.integers(n, 3 * 2**29) // 2**27, np.ones(12))
    assert_distributed(rng.categorical(n, jnp.array([0, 3, 0, 1, 2, 0])), [0, 3, 0, 1, 2, 0])
    assert_rate(rng.bernoulli(n, 0.3), 0.3)
    assert rng.bernoulli(n, 1.0).all()
    assert not rng.bernoulli(n, 0.0).any()


@pytest.mark.parametrize("location", [0.05, 0.5, 0.9])
def test_F_is_cauchy_redrawn_until_positive_then_capped(location):
    F, law = np.asarray(Rng(KEY).positive_cauchy(200_000, location)), stats.cauchy(location, 0.1)
    assert F.min() > 0
    assert_rate(F == 1, law.sf(1) / law.sf(0))
    assert_follows(F[F < 1], lambda x: (law.cdf(x) - law.cdf(0)) / (law.cdf(1) - law.cdf(0)))


@pytest.mark.parametrize("name", ["DE/rand/1/bin", "JADE"])
@pytest.mark.slow
def test_results_are_distributed_as_with_jaxs_own_generator(name, monkeypatch):
    def errors():
        jax.clear_caches()  # or the program with the other generator would be found
        problem = jaxde.Problem(sphere, -np.ones(6), 2.0)
        opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=20), problem, 1000)
        return jax.vmap(opt.run)(jax.random.split(KEY, 500)).fun

    mixed, own_bits = errors(), Rng.bits

    def threefry(rng, shape=()):
        key = jax.random.wrap_key_data(own_bits(rng, 2))
        return jax.random.bits(key, (shape,) if isinstance(shape, int) else shape, jnp.uint32)

    monkeypatch.setattr(Rng, "bits", threefry)
    reference = errors()
    jax.clear_caches()
    assert not np.array_equal(mixed, reference)
    assert stats.ks_2samp(mixed, reference).pvalue > SIGNIFICANCE
