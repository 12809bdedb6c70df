"""Fronts. Unless a test says otherwise, the box is [0, 1]², with coordinates u and v."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem

import jaxde
from jaxde import Status
from jaxde import operators as ops

from helpers import KEY, Recorded, assert_close

RNG = np.random.default_rng(0)


def line(x):
    return [x[0], 1 - x[0] + x[1]]


def front_of(fun=line, **options):
    return jaxde.pareto(fun, [0, 0], 1, **{"key": KEY, "budget": 10_000, "host": True} | options)


def with_objectives(rows, violation=None):
    rows = jnp.asarray(rows, float)
    return ops.Points(x=rows, fitness=rows[:, 0], outputs=rows, violation=violation)


def test_dominance():
    points = with_objectives([[1, 3], [1, 3], [2, 2], [2, 3], [0, 0], [0, np.nan]], jnp.array([0.0, 0, 0, 0, 1, 0]))
    assert ops.is_on_front(points).tolist() == [True, False, True, False, False, False]
    assert ops.dominates(points[3], points).tolist() == [False, False, False, False, True, True]


@pytest.mark.parametrize(("size", "kept"), [(3, [0, 2, 5]), (5, [0, 1, 2, 3, 5]), (6, [0, 1, 2, 3, 5, 6])])
def test_whole_fronts_survive_and_then_the_least_violations(size, kept):
    rows = [[0, 9], [1, 8], [5, 5], [6, 6], [0, 0], [9, 0], [0, 0]]
    points = with_objectives(rows, jnp.array([0.0, 0, 0, 0, 2, 0, 1]))
    assert jax.jit(ops.survivors, static_argnums=(1, 2))(points, size, ops.prune_by_crowding).tolist() == kept


def least_crowding(z):
    gaps = np.zeros(len(z))
    for column in z.T:
        order = np.argsort(column)
        gaps[order] += np.r_[np.inf, column[order[2:]] - column[order[:-2]], np.inf]
    return gaps.argmin()


def least_area(z):
    return moocore.hv_contributions(z, ref=[1e6, 1e6]).argmin()


def least_fitness(z):
    fitness = -np.exp(-(z[:, None] - z[None]).max(axis=2) / 0.05).sum(axis=0)
    fitness[z.argmin(axis=0)] = np.inf
    return fitness.argmin()


@pytest.mark.parametrize(
    ("pruning", "worst", "objectives"),
    [
        (ops.prune_by_crowding, least_crowding, 3),
        (ops.prune_by_area, least_area, 2),
        (ops.prune_by_indicator, least_fitness, 3),
    ],
)
def test_pruning_equals_scoring_anew_after_each_deletion(pruning, worst, objectives):
    z = RNG.dirichlet(np.ones(objectives), 40) ** 0.5
    front = RNG.random(40) < 0.8
    left = np.flatnonzero(front)
    for _ in range(20):
        left = np.delete(left, worst(z[left]))
    assert np.flatnonzero(jax.jit(pruning)(z, front, jnp.int32(20))).tolist() == left.tolist()


def test_rows_with_nan_do_not_count():
    front = front_of(lambda x: [x[0], np.nan if x[0] < 0.3 else 1 - x[0] + x[1]])
    u, v = front.x[front.on_front].T
    assert front.success and 0.3 <= u.min() < 0.31 and u.max() > 0.99 and v.max() < 0.01
    nothing = front_of(lambda x: [x[0], np.nan])
    assert not nothing.success and not nothing.on_front.any()


@pytest.mark.parametrize("algorithm", [None, pytest.param(jaxde.gde3(), marks=pytest.mark.slow)])
@pytest.mark.exhaustive
def test_a_constant_objective_does_no_harm(algorithm):
    front = front_of(lambda x: [*line(x), 7], algorithm=algorithm)
    u, v = front.x[front.on_front].T
    assert len(u) >= 80 and v.max() < 0.05 and np.diff(np.r_[0, u, 1]).max() < 0.1


def test_objectives_that_agree_have_one_best_row():
    front = front_of(lambda x: np.array([1, 2]) * ((x - 0.5) ** 2).sum() + [0, 1])
    assert front.fun.shape == (100, 2) and front.on_front.tolist() == [True] + [False] * 99
    np.testing.assert_allclose(front.fun[0], [0, 1], atol=1e-9)


@pytest.mark.exhaustive
def test_without_a_feasible_point_the_least_violations_are_kept():
    front = front_of(constraints=lambda x: 2 - x[0])
    assert front.status == Status.INFEASIBLE and not front.success and not front.on_front.any()
    assert front.x.shape == (100, 2) and front.x[:, 0].min() > 0.99 and front.violation == pytest.approx(1, abs=0.01)


def test_values_keep_their_sign_and_their_units_do_not_matter():
    def cost_and_loss(x):
        return np.array([x[0], x[1] - x[0] ** 0.5])

    front = front_of(cost_and_loss)
    assert np.array_equal(front.fun, [cost_and_loss(x) for x in front.x])
    np.testing.assert_allclose(front.fun[:, 1], -(front.fun[:, 0] ** 0.5), atol=0.01)
    assert np.array_equal(front_of(lambda x: cost_and_loss(x) * [2.0**40, 2.0**-40]).x, front.x)


@pytest.mark.exhaustive
def test_every_route_gives_the_same_front():
    algorithm = jaxde.gde3(pop_size=12, mutation=ops.CurrentToPBest(p=0.3))
    opt = jaxde.Optimizer(algorithm, jaxde.Problem(line, [0, 0], 1, objectives=2), 150)
    told = jaxde.Optimizer(algorithm, jaxde.Problem(None, [0, 0], 1, objectives=2), 150)
    state = told.init(KEY)
    while not state.done:
        candidates, state = told.ask(state, KEY)
        state = told.tell(state, opt.problem.evaluate(candidates))
    scanned, _ = jax.lax.scan(lambda state, _: (opt.step(state, KEY), None), opt.init(KEY), length=15)
    batch = jax.vmap(opt.run)(jnp.stack([KEY, KEY]))
    for other in (batch.fun[1], opt.result(scanned).fun, front_of(algorithm=algorithm, budget=150).fun):
        assert_close(other, told.result(state).fun)
    assert batch.nfev.tolist() == [150, 150]


@pytest.mark.exhaustive
def test_a_space_with_a_journal_and_a_checkpoint(tmp_path):
    space = {"u": jaxde.Log(0.01, 1), "kind": jaxde.Choice(["dear", "cheap"])}
    calls = []

    def solve(**options):
        def both(p):
            calls.append(p)
            return p["u"], 1 / p["u"] + (p["kind"] == "dear")

        return jaxde.pareto(both, space, host=True, key=KEY, size=20, **options)

    jaxde.save(tmp_path / "front.npz", solve(budget=200, journal=tmp_path / "run").state)
    resumed = solve(budget=1000, state=tmp_path / "front.npz")
    assert np.array_equal(solve(budget=1000, journal=tmp_path / "run").fun, resumed.fun)
    assert resumed.on_front.all() and (resumed.x["kind"] == "cheap").sum() >= 18
    with pytest.warns(UserWarning, match="no longer asks"):
        adopted = solve(budget=1000, journal=tmp_path / "run", x0={"u": 0.5, "kind": "dear"})
    assert jaxde.hypervolume(adopted, [1, 100]) > 0.995 * jaxde.hypervolume(resumed, [1, 100])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 50_000, "budget": 100_000}, "at most 2,000 fit"),
        ({"target": 0}, "no meaning for a front"),
        ({"patience": 5}, "no meaning for a front"),
        ({"polish": True}, "no meaning for a front"),
        ({"history_at": [5]}, "no meaning for a front"),
        ({"noisy": True}, "no meaning for a front"),
        ({"algorithm": "JADE"}, "keeps a front"),
        ({"directions": ["min", "max"]}, "unknown argument of pareto"),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_call(options, message):
    fun = Recorded(line)
    with pytest.raises((ValueError, TypeError), match=message):
        front_of(fun, **options)
    assert not fun.points


@pytest.mark.parametrize("returned", [[], 1.0, [1.0], np.ones((2, 2))])
def test_other_shapes_are_named(returned):
    with pytest.raises(ValueError, match=r"gave shape \(.*use minimize"):
        front_of(lambda x: returned)


def test_indicators_against_worked_values():
    corners = [(-3, -1, -1), (-1, -2, -1)]
    assert [jaxde.hypervolume(rows, (0, 0, 0)) for rows in (corners, [*corners, (-9, -9, 1)], [])] == [4, 4, 0]
    found = [(3.5, 5.5), (3.6, 4.1), (4.1, 3.2), (5.5, 1.5)]
    assert jaxde.igd_plus(found, [(j, 7 - j) for j in range(1, 7)]) == pytest.approx(0.9855036468)


def test_a_front_prints_as_a_summary():
    rows = np.array([[1.0, 4], [2, 3], [9, 9]])
    counts = {"nfev": 9, "nit": 2, "status": np.array(1), "success": True, "history": np.zeros(0)}
    front = jaxde.Front(x=rows, fun=rows, violation=np.zeros(3), on_front=np.array([True, True, False]), **counts)
    assert repr(front).splitlines()[:3] == ["Front(", "    on_front=2 of 3 rows", "    fun=from [1. 3.] to [2. 4.]"]
    assert "0 of 3 rows" in repr(front.replace(on_front=np.zeros(3, bool)))


def test_indicators_keep_float64_while_jaxs_64_bit_mode_is_off():
    points = np.array([(1e9 + 1, 4e40), (1e9 + 3, 2e40)])
    with jax.enable_x64(False):
        assert jaxde.hypervolume(points, reference=(1e9 + 4, 5e40)) == pytest.approx(5e40)
        assert jaxde.igd_plus(points.tolist(), [(1e9 + 0.5, 4e40)]) == 0.5
        assert jax.vmap(jaxde.hypervolume, (None, 0))(np.eye(2), jnp.array([[2, 2], [3, 3]])).tolist() == [3, 8]


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_indicators_are_moocores(objectives):
    rows, targets = RNG.random((2, 30, objectives)).round(1)
    reference = np.full(objectives, 0.95)
    assert jax.jit(jaxde.hypervolume)(rows, reference) == pytest.approx(moocore.hypervolume(rows, ref=reference))
    assert jax.jit(jaxde.igd_plus)(rows, targets) == pytest.approx(moocore.igd_plus(rows, ref=targets))


@pytest.mark.parametrize("name", [*(f"zdt{j}" for j in (1, 2, 3, 4, 6)), *(f"dtlz{j}" for j in range(1, 8))])
def test_problems_are_pymoos(name):
    ours = getattr(jaxde.benchmarks, name[:-1])(int(name[-1]))
    theirs = get_problem(name, n_var=ours.dim)
    x = RNG.uniform(theirs.xl, theirs.xu, (20, ours.dim))
    assert np.array_equal([ours.lower, ours.upper], [theirs.xl, theirs.xu])
    np.testing.assert_allclose(ours.evaluate(x), theirs.evaluate(x), rtol=1e-9, atol=1e-14)


@pytest.mark.exhaustive
def test_a_wild_value_does_not_set_the_scale():
    """Without the strip, the hypervolume is 0.787."""

    def volume(penalty):
        def triangle(x):
            return [x[0] * x[1], x[0] * (1 - x[1]), jnp.where(x[0] < 0.05, penalty * (1 + x[1]), 1 - x[0])]

        return jaxde.hypervolume(jaxde.pareto(triangle, [0, 0], 1, key=KEY, budget=5000), [1, 1, 1])

    assert (jax.vmap(volume)(jnp.array([np.nan, 30, 1e6, 1e300])) > 0.77).all()


def test_scaling_by_hand():
    columns = jnp.array([[0, 1, 2, 3, 4, 9], [0, 1, 2, 1e3, 2, 1e9], [-2e6, 1, 2, 3, 3, 3], [0, 0, 0, 0, 0, 5.0]]).T
    z = ops.dominance.scaled(columns, jnp.ones(6, bool)).T
    np.testing.assert_allclose(z[:, :3], [[0, 1 / 9, 2 / 9], [0, 0.5, 1], [-np.log(1e6 + 1.5), 0, 0.5], [0, 0, 0]])
    assert 1 < z[1, 3] < z[1, 5] < 25 and z[3, 5] == 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_a_front_of_weights_that_sum_to_one(dtype):
    from scipy import optimize

    rng = np.random.default_rng(0)
    covariance = np.cov(0.3 * rng.normal(size=(8, 12))) + 0.02 * np.eye(8)
    returns = rng.uniform(0.02, 0.15, 8)

    def risk_and_loss(weights):
        return [weights @ covariance @ weights, -returns @ weights]

    def best(price):
        options = {"bounds": [(0, 1)] * 8, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}, "tol": 1e-12}
        return optimize.minimize(lambda w: np.dot(risk_and_loss(w), [1, price]), np.full(8, 1 / 8), **options).x

    truth = np.array([risk_and_loss(best(price)) for price in np.logspace(-3, 2, 300)])
    reference = truth.max(axis=0) + 0.1 * np.ptp(truth, axis=0)
    options = {"equalities": lambda weights: weights.sum() - 1, "key": KEY, "budget": 10_000}
    front = jaxde.pareto(risk_and_loss, np.zeros(8, dtype), 1, **options)
    assert front.on_front.all() and np.abs(front.x.sum(axis=1) - 1).max() <= 1.01e-4 and (front.x > 0).all()
    assert jaxde.hypervolume(front, reference) > 0.99 * jaxde.hypervolume(truth, reference)


@pytest.mark.exhaustive
def test_a_front_on_a_sphere_by_gde3_with_constraint_handling():
    options = {"equalities": lambda x: x @ x - 1, "algorithm": jaxde.gde3(constraint_handling=True), "budget": 10_000}
    front = jaxde.pareto(lambda x: -x[:2], -np.ones(6), 1, key=KEY, **options)
    assert jaxde.hypervolume(front, [0, 0]) > 0.98 * np.pi / 4


@pytest.mark.parametrize(("count", "objectives"), [(5, 15), (1, 300), (16, 9)])
def test_the_hypervolume_of_few_points_in_many_objectives(count, objectives):
    import moocore

    rows = np.random.default_rng(0).uniform(0, 0.5, (count, objectives))
    expected = np.prod(1 - rows) if count == 1 else moocore.hypervolume(rows, ref=np.ones(objectives))
    assert jaxde.hypervolume(rows, np.ones(objectives)) == pytest.approx(expected, rel=1e-10, abs=0)
