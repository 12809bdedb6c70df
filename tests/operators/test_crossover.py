import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde import operators as ops

from helpers import KEY, assert_distributed, assert_rate, generation, over_keys


def taken(crossover, CR, rows=20_000):
    return np.asarray(crossover(ops.Rng(KEY), jnp.zeros((rows, 5)), jnp.ones((rows, 5)), CR)).astype(int)


@pytest.mark.parametrize("crossover", [ops.binomial, ops.exponential])
def test_extreme_rates(crossover):
    assert (taken(crossover, 0.0).sum(1) == 1).all()
    assert_distributed(taken(crossover, 0.0).argmax(1), np.ones(5))
    assert taken(crossover, 1.0).all()
    assert taken(crossover, jnp.array([0.0, 1.0]), rows=2).sum(1).tolist() == [1, 5]


def test_binomial_count():
    assert_distributed(taken(ops.binomial, 0.3).sum(1) - 1, stats.binom(4, 0.3).pmf(range(5)))


def test_epsde_forces_a_coordinate_only_into_an_empty_mask():
    law = stats.binom(5, 0.3).pmf(range(6))
    counts = ops.binomial_mask(ops.Rng(KEY), (20_000, 5), 0.3, always_force=False).sum(1)
    assert_distributed(counts, [0, law[0] + law[1], *law[2:]])


def test_exponential_takes_one_cyclic_run_of_geometric_length():
    masks = taken(ops.exponential, 0.7)
    assert ((masks != np.roll(masks, 1, axis=1)).sum(1) <= 2).all()
    assert_distributed(masks.sum(1) - 1, [0.3, 0.21, 0.147, 0.1029, 0.2401])
    assert masks.sum(1).mean() == pytest.approx((1 - 0.7**5) / 0.3, rel=0.02)


def test_no_crossover():
    assert taken(ops.no_crossover, 0.0).all()


@pytest.mark.parametrize(
    "part", [ops.Eigenvector(probability=1), ops.Eigenvector(probability=1, elite=0.5, per_member=False)]
)
def test_eigenvector_crossover_commutes_with_rotation(part):
    x, v = np.random.default_rng(0).normal(size=(2, 30, 4))
    turn = stats.ortho_group.rvs(4, random_state=1)
    trials, turned = (part(generation(x @ m), ops.binomial, v @ m, 0.4) for m in (np.eye(4), turn))
    np.testing.assert_allclose(turned, trials @ turn, atol=1e-10)
    assert not np.allclose(trials, v)


def test_axes_come_from_the_included_members_at_any_scale():
    x = 1e-200 * jnp.array([[1.0, 1], [2, 2], [4, 4], [-50, 90]])
    np.testing.assert_allclose(np.abs(ops.principal_axes(x, jnp.arange(4) < 3)), np.sqrt(0.5))


@pytest.mark.parametrize("per_member", [True, False])
def test_who_uses_the_eigenvectors(per_member):
    x, v = np.random.default_rng(0).normal(size=(2, 8, 3))
    part = ops.Eigenvector(probability=0.4, per_member=per_member)
    rotated = (over_keys(lambda key: part(generation(x, key=key), ops.binomial, v, 0.0), 1500) != x).all(-1)
    assert_rate(rotated[:, 0], 0.4)
    assert (rotated == rotated[:, :1]).all() != per_member
