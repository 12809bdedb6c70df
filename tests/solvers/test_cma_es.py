import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import operators as ops
from jaxde.solvers.cma.covariance import learning_rates

from helpers import KEY, SIGNIFICANCE, box, generation, sphere


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("dim", "samples"), [(2, 6), (10, 10), (40, 15), (10, 60)])
def test_the_rates_are_pycmas(dim, samples):
    import cma

    theirs = cma.CMAEvolutionStrategy(np.zeros(dim), 1, {"popsize": samples, "verbose": -9, "CMA_mirrors": 0}).sp
    ours = learning_rates(samples, dim)
    np.testing.assert_allclose(np.maximum(ours.weights, 0), np.maximum(theirs.weights, 0), atol=1e-12)
    assert (ours.mu_eff, ours.c_c) == pytest.approx((theirs.weights.mueff, theirs.cc))
    # pycma departs a little from the tutorial here.
    assert (ours.c_1, ours.c_mu) == pytest.approx((theirs.c1, theirs.cmu), rel=0.2)
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=0.2, atol=1e-12)


def test_an_update_does_not_depend_on_the_coordinates():
    """Rotated samples give the rotated mean and covariance, and the same step size."""
    rng, part = np.random.default_rng(0), ops.CovarianceAdaptation(samples=9)
    rotation = stats.special_ortho_group.rvs(4, random_state=rng)
    gen = generation(np.zeros((9, 4))).replace(box=box(-0.5, 0.5, 4))
    x = 0.1 * rng.normal(size=(9, 4))
    plain, rotated = (
        part.tell(gen, part.start(gen, jnp.zeros(4), 0.1), ops.Points(x=jnp.asarray(rows), fitness=jnp.arange(9.0)))
        for rows in (x, x @ rotation.T)
    )
    np.testing.assert_allclose(rotated.mean, rotation @ plain.mean)
    np.testing.assert_allclose(rotated.sigma, plain.sigma)
    turned = rotation @ plain.cholesky
    np.testing.assert_allclose(rotated.cholesky @ rotated.cholesky.T, turned @ turned.T)


@pytest.mark.exhaustive
def test_a_rotated_ellipsoid_takes_as_long_as_a_straight_one():
    def evaluations(rotation, key):
        def ellipsoid(x):
            return sphere(np.logspace(0, 3, 5) * (rotation @ x))

        options = {"algorithm": "CMA-ES", "x0": rotation.T @ np.ones(5), "target": 1e-8, "key": key}
        result = jaxde.minimize(ellipsoid, np.full(5, -50.0), 50, **options)
        return jnp.where(result.status == jaxde.Status.TARGET, result.nfev, 10**6)

    rotations = np.repeat([np.eye(5), stats.special_ortho_group.rvs(5, random_state=0)], 30, axis=0)
    straight, rotated = np.split(np.asarray(jax.vmap(evaluations)(rotations, jax.random.split(KEY, 60))), 2)
    assert max(*straight, *rotated) < 3000
    assert stats.mannwhitneyu(straight, rotated).pvalue > SIGNIFICANCE


def test_it_converges_and_says_so_whatever_the_scale():
    def solve(scale):
        return jaxde.minimize(lambda x: scale * sphere(x - 1), [-5, -5], 5, algorithm=jaxde.cma_es(), key=KEY)

    results = jax.vmap(solve)(jnp.array([1, 2.0**-300, 2.0**300]))
    assert (results.status == jaxde.Status.CONVERGED).all()
    assert results.success.all()
    assert len(set(results.nfev.tolist())) == 1
    np.testing.assert_allclose(results.x, 1, atol=1e-11)


def test_the_diagonal_form_learns_each_scale_and_keeps_no_matrix():
    scales = np.logspace(0, 3, 50)
    algorithm = jaxde.cma_es(diagonal=True)
    result = jaxde.minimize(
        lambda x: ((scales * (x - 1)) ** 2).sum(), np.full(50, -5.0), 5, algorithm=algorithm, key=KEY, target=1e-8
    )
    deviations = result.state.memory[0].memory.distribution.cholesky
    assert (deviations.shape, result.nfev < 20_000) == ((50,), True)  # the full form needs about 70,000
    assert np.ptp(np.log10(deviations * scales)) < 0.7


def test_folding_by_hand():
    wide = box(0, 1e5)  # its margin is 1
    y = jnp.array([-1, 0, -2, 1, 7, -9, 1e5 + 1, 1e5 + 6, 2e5 + 9, 2e6 + 47, -2e5 - 13])[:, None]
    np.testing.assert_allclose(ops.fold(y, wide).ravel(), [0, 0.25, 0.25, 1, 7, 7, 1e5, 1e5 - 4, 5, 7, 7])
    mixed = ops.Box(*jnp.array([[0, -np.inf, 3], [np.inf, np.inf, 3], [0, 0, 3], [1e5, 1, 3]]))
    np.testing.assert_array_equal(ops.fold(jnp.array([[-1e9, -1e9, 4]]), mixed), [[1e9 - 2, -1e9, 3]])


@pytest.mark.optimised
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dim", "diagonal"),
    [(10, False), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(10, True), (3, False)])],
)
def test_minima_near_faces_on_them_and_in_corners(dim, diagonal):
    """Ellipsoids of condition 1e6. A slope presses the minimum against the faces on which it lies."""
    rng = np.random.default_rng(0)
    rotations = np.tile(np.eye(dim), (30, 1, 1)) if diagonal else stats.special_ortho_group.rvs(dim, 30, rng)
    signs = rng.choice([-1, 1], (30, dim))
    is_held = rng.random((30, dim)) < 0.5

    @jax.jit
    @jax.vmap
    def least(centre, slope, rotation, key):
        def ellipsoid(x):
            return sphere(np.logspace(0, 3, dim) * (rotation @ (x - centre))) + slope @ (x - centre)

        options = {"algorithm": jaxde.cma_es(diagonal=diagonal), "budget": 20_000, "target": 1e-8, "key": key}
        return jaxde.minimize(ellipsoid, np.full(dim, -100.0), 100, **options).fun

    places = {
        "near": (signs * rng.uniform(80, 100, (30, dim)), 0.0 * signs),
        "on faces": (signs * np.where(is_held, 100, 30.0), -100.0 * signs * is_held),
        "pressed lightly": (signs * np.where(is_held, 100, 30.0), -0.01 * signs * is_held),
        "in a corner": (100.0 * signs, -100.0 * signs),
    }
    for place, (centres, slopes) in places.items():
        assert (least(centres, slopes, rotations, jax.random.split(KEY, 30)) <= 1e-8).all(), place


@pytest.mark.exhaustive
def test_the_first_function_of_cec2014():
    import pygmo

    problem = pygmo.problem(pygmo.cec2014(1, 10))
    for seed in range(15):
        options = {"algorithm": "CMA-ES", "budget": 20_000, "target": 100 + 1e-8, "key": jax.random.key(seed)}
        result = jaxde.minimize(lambda x: problem.fitness(x)[0], *problem.get_bounds(), host=True, **options)
        assert result.status == jaxde.Status.TARGET
