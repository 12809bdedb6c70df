"""The sampler leaves a density as it is, finds its modes, and says when it has not mixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxde
from jaxde import Status
from jaxde.operators import Box, Generation, Points, Rng
from jaxde.results.diagnostics import diagnose
from jaxde.solvers.sampling import moves, solver

from helpers import KEY

CHAINS = 20_000


def after_steps(cost, x, bound, correlation=0.0, jumps=0.0, steps=30):
    """Run the chains of a warm sampler from exact draws, with two modes whose shapes do not fit the density."""
    dim = x.shape[1]
    spread = float(x.std())
    box = Box(*(jnp.full(dim, end) for end in (-bound, bound, -bound, bound)))
    sampler = solver.Sampler(chains=CHAINS)
    shape = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(dim)) * spread

    def generation(nit):
        return Generation(Rng(KEY, nit, "test"), Points(x=x[:1], fitness=cost(x[:1])), box, nit=nit, budget=CHAINS)

    def step(memory, nit):
        gen = generation(nit)
        points, notes = sampler.ask(gen, memory)
        points = jnp.clip(points, -bound, bound)
        trials = Points(x=points, fitness=cost(points)).first(sampler.request(gen, memory).count)
        return sampler.tell(gen, memory, trials, notes)[1], None

    @jax.jit
    def run():
        gen = generation(0)
        memory = sampler.init(gen)[1]
        centres = np.resize([0.3, -0.5], (dim, 8)).T * spread
        shapes = np.resize([shape, 0.6 * shape], (8, dim, dim))
        weights = jnp.array([0.2, 0.8, 0, 0, 0, 0, 0, 0])
        memory = memory._replace(
            chains=Points(x=x, fitness=cost(x)),
            modes=solver.around(gen.rng, box, jnp.asarray(centres), jnp.asarray(shapes), weights, np.zeros(dim, bool)),
            tuning=memory.tuning._replace(distances=jnp.array([1 - jumps, jumps])),
            draws=memory.draws._replace(table=memory.draws.table[:1]),
        )
        return jax.lax.scan(step, memory, jnp.arange(steps, dtype=jnp.int32))[0].chains.x

    moved = np.asarray(run())
    assert (moved != x).any(axis=1).mean() > 0.8
    return moved


def normal_error(**options):
    exact = jax.random.normal(KEY, (CHAINS, 5))
    moved = after_steps(lambda x: (x**2).sum(axis=1) / 2, exact, 9.0, **options)
    return max(abs(moved.var() - 1), abs(moved.mean()))


def square_error():
    exact = jax.random.uniform(KEY, (CHAINS, 2), minval=-1)
    moved = after_steps(lambda x: 0 * x[:, 0], exact, 1.0, correlation=0.95)
    return max(abs(np.corrcoef(moved.T)[0, 1]), abs(3 * moved.var() - 1))


TOLERANCE = 0.025  # over three standard errors of each of those figures


@pytest.mark.parametrize(
    "snooker", [pytest.param(0.1, marks=pytest.mark.exhaustive), pytest.param(1.0, marks=pytest.mark.slow)]
)
def test_exact_draws_stay_exact(snooker, monkeypatch):
    monkeypatch.setattr(solver, "_SNOOKER", snooker)
    assert normal_error(jumps=0.5 * (snooker < 1)) < TOLERANCE


@pytest.mark.exhaustive
def test_exact_draws_stay_exact_in_a_box():
    assert square_error() < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoilt",
    [lambda log: log / 2, pytest.param(lambda log: 0 * log, marks=pytest.mark.slow)],
    ids=["half the power", "no factor"],
)
def test_that_test_fails_for_a_wrong_snooker_factor(spoilt, monkeypatch):
    right = moves.snooker
    monkeypatch.setattr(solver, "_SNOOKER", 1.0)
    monkeypatch.setattr(moves, "snooker", lambda *all: (lambda x, log: moves.Move(x, spoilt(log)))(*right(*all)))
    assert normal_error() > 2 * TOLERANCE


@pytest.mark.slow
def test_that_test_fails_if_the_cap_comes_first(monkeypatch):
    right = solver.log_ratio
    monkeypatch.setattr(solver, "_SNOOKER", 1.0)
    monkeypatch.setattr(solver, "log_ratio", lambda old, new, factor: jnp.minimum(right(old, new, 0), 0) + factor)
    assert normal_error() > 2 * TOLERANCE


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "repair",
    [pytest.param(lambda y: jnp.clip(y, -1, 1), marks=pytest.mark.slow), lambda y: 2 * jnp.clip(y, -1, 1) - y],
    ids=["clip", "reflect"],
)
def test_that_test_fails_for_a_repair(repair, monkeypatch):
    right = solver.Sampler.de_move
    monkeypatch.setattr(
        solver.Sampler, "de_move", lambda *all: (lambda y, log: moves.Move(repair(y), log))(*right(*all))
    )
    assert square_error() > 2 * TOLERANCE


@pytest.mark.slow
def test_that_test_fails_for_a_move_towards_the_best(monkeypatch):
    def greedy(self, gen, memory, home):
        x = memory.chains.x
        return moves.Move(x + 0.3 * (x[memory.chains.argbest()][None] - x), jnp.zeros(len(x)))

    monkeypatch.setattr(solver.Sampler, "de_move", greedy)
    assert normal_error() > 2 * TOLERANCE


def test_diagnostics_of_chains_whose_correlation_is_known():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(8, 4100)))[:, 100:]
    check = jax.jit(diagnose)
    rhat, ess = check(chains)
    assert rhat < 1.01 and ess == pytest.approx(32_000 * 0.2 / 1.8, rel=0.1)
    assert check(chains + np.arange(8)[:, None] / 5)[0] > 1.02
    assert check(chains * np.linspace(1, 3, 8)[:, None])[0] > 1.02


def draw(log_density, lower=(-10.0, -10.0), upper=10, **options):
    return jaxde.sample(log_density, np.array(lower), upper, **{"key": KEY, "budget": 40_000} | options)


def two_modes(x):
    return jnp.logaddexp(-((x + 5) ** 2).sum() / 2, jnp.log(2 * 25) - ((x - 5) ** 2).sum() * 25 / 2)


@pytest.mark.exhaustive
def test_modes_of_unequal_widths_get_their_weights_and_a_run_goes_on(tmp_path):
    first = draw(two_modes)
    jaxde.save(tmp_path / "run.npz", first.state)
    second = draw(two_modes, state=tmp_path / "run.npz", budget=60_000)
    for draws in (first, second):
        assert draws.success and (draws.x[..., 0] > 0).mean() == pytest.approx(2 / 3, abs=0.02)
        assert draws.x[draws.x[..., 0] > 0].std() == pytest.approx(0.2, rel=0.03)
        np.testing.assert_allclose(draws.fun[3, -1], two_modes(draws.x[3, -1]))
    assert second.x.shape[1] > first.x.shape[1] and (second.ess > 1.2 * first.ess).all()


@pytest.mark.exhaustive
def test_a_short_run_and_too_many_modes_are_no_success():
    assert draw(two_modes, budget=800).status == Status.UNMIXED
    for budget in (8000, 60_000):
        assert draw(lambda x: 200 * jnp.cos(x * 1.5).sum(), budget=budget).status == Status.TOO_MANY_MODES


@pytest.mark.exhaustive
def test_a_batch_in_float32_with_a_bound_and_a_constraint():
    def solve(scale):
        lower = np.array([0, -10], np.float32)
        return draw(lambda x: -(x @ x) / (2 * scale**2), lower, constraints=lambda x: x[1])

    draws = jax.vmap(solve)(np.array([1, 1e-3], np.float32))
    assert draws.success.all() and draws.x.dtype == np.float32
    np.testing.assert_allclose(draws.x.mean(axis=(1, 2)), np.sqrt(2 / np.pi) * np.outer([1, 1e-3], [1, -1]), rtol=0.04)


@pytest.mark.exhaustive
def test_the_prior_of_a_space_on_the_host():
    space = {"fixed": (2, 2), "n": jaxde.Integer(1, 3), "rate": jaxde.Log(1e-2, 1e2)}
    draws = jaxde.sample(lambda p: np.log(p["n"]), space, key=KEY, host=True, budget=20_000)
    assert draws.success and (draws.x["fixed"] == 2).all()
    np.testing.assert_allclose([(draws.x["n"] == n).mean() for n in (1, 2, 3)], [1 / 6, 2 / 6, 3 / 6], atol=0.03)
    np.testing.assert_allclose(np.quantile(np.log10(draws.as_dict()["rate"]), [0.25, 0.75]), [-1, 1], atol=0.12)
    assert "rate" in str(draws)


def test_equalities_are_refused():
    with pytest.raises(ValueError, match="equalities"):
        draw(two_modes, equalities=lambda x: x[0])
