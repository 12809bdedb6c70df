import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Choice, Integer, Log

from helpers import KEY, assert_distributed

DE = jaxde.de(pop_size=20, repair="clip")
ODD = [None, 1, True, 1.0, "1", (8, 8)]


def seen_by(fun, space, **options):
    seen = []
    result = jaxde.minimize(
        lambda p: seen.append(p) or fun(p),
        space,
        **{"host": True, "key": KEY, "budget": 400, "algorithm": DE} | options,
    )
    return result, seen


def first_points(space, count=3000):
    opt = jaxde.Optimizer(jaxde.de(pop_size=count), jaxde.Problem(None, space), count)
    return opt.ask(opt.init(KEY), KEY)[0]


@pytest.mark.parametrize(("sign", "end"), [(1, 1e-5), (-1, 0.1)])
def test_a_log_parameter_keeps_to_its_bounds(sign, end):
    result, seen = seen_by(lambda p: sign * p["rate"], {"rate": Log(1e-5, 0.1)}, x0={"rate": end})
    assert all(isinstance(p["rate"], float) and 1e-5 <= p["rate"] <= 0.1 for p in seen)
    assert seen[0]["rate"] == pytest.approx(end) and result.x["rate"] == pytest.approx(end)
    assert sign * result.x["rate"] == result.fun


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_rounding_takes_a_logarithm_out_of_its_range(dtype):
    low = (10 ** np.random.default_rng(0).uniform(-12, 12, 500)).astype(dtype)
    problem = jaxde.Problem(jnp.sum, Log(low, 7 * low))
    for xp in (np, jnp):
        assert (problem.layout.unflatten(xp.asarray(problem.box.lower)) >= low).all()
        assert (problem.layout.unflatten(xp.asarray(problem.box.upper)) <= 7 * low).all()


def test_first_points_are_even_over_decades_integers_and_options():
    points = first_points(
        {"rate": Log(1e-5, 0.1), "n": Integer(1, 3), "one": Integer(4, 4), "kind": Choice(list("abc"))}
    )
    assert_distributed(np.floor(np.log10(points["rate"])).astype(int) + 5, [1] * 4)
    assert_distributed(points["n"], [0, 1, 1, 1])
    assert_distributed(["abc".index(kind) for kind in points["kind"]], [1] * 3)
    assert set(points["one"]) == {4}


@pytest.mark.parametrize(("sign", "end"), [(1, 1), (-1, 3)])
def test_integers_are_pythons_and_either_end_can_win(sign, end):
    result, seen = seen_by(lambda p: sign * len(range(p["n"])), {"n": Integer(1, 3)})
    assert result.x == {"n": end} and {type(p["n"]) for p in [*seen, result.x]} == {int}


def test_a_choice_gives_the_objects_themselves(tmp_path):
    space = {"c": Choice(ODD)}
    for calls in (6, 0):
        result, seen = seen_by(lambda p: float(p["c"] is not True), space, journal=tmp_path)
        assert result.x["c"] is True and len(seen) == calls == len({id(p["c"]) for p in seen} & set(map(id, ODD)))


@pytest.mark.parametrize("option", ODD, ids=repr)
def test_x0_picks_the_very_option(option):
    assert seen_by(lambda p: 0.0, {"c": Choice(ODD)}, x0={"c": option})[1][0]["c"] is option


def test_the_order_of_options_changes_nothing():
    runs = [
        seen_by(lambda p: len(p[0]) * p[1], [Choice(kinds), (1, 2)])[1]
        for kinds in (["a", "bb", "c"], ["c", "a", "bb"])
    ]
    assert runs[0] == runs[1]


@pytest.mark.exhaustive
def test_a_traced_space_under_vmap_with_a_constraint_and_x0():
    space = {"rate": Log(1e-6, 1), "n": Integer(0, 9), "size": Choice([64, 16, 32]), "w": (np.zeros(2), 1)}

    def solve(rate):
        def error(p):
            return jnp.log(p["rate"] / rate) ** 2 - jnp.arange(10.0)[p["n"]] + abs(p["size"] - 30) + p["w"].sum()

        x0 = {"rate": rate, "n": 1, "size": 16, "w": np.ones(2)}
        options = {"constraints": lambda p: p["n"] - 6, "x0": x0, "algorithm": DE, "key": KEY, "budget": 4000}
        return jaxde.minimize(error, space, **options).x

    x = jax.jit(jax.vmap(solve))(jnp.array([1e-5, 1e-2]))
    np.testing.assert_allclose(x["rate"], [1e-5, 1e-2], rtol=1e-2)
    assert (x["n"].tolist(), x["size"].tolist(), x["w"].shape) == ([6, 6], [32, 32], (2, 2))


@pytest.mark.exhaustive
def test_a_fits_error_bars_are_in_the_users_units():
    t, y = np.arange(5.0), np.array([1.0, 3, 4, 8, 9])
    space = {"a": (-10, 10), "b": Log(1e-3, 1e3), "form": Choice([np.square, np.positive])}
    fit = jaxde.least_squares(lambda p: p["a"] + p["b"] * p["form"](t) - y, space, host=True, key=KEY, budget=1000)
    assert fit.x["form"] is np.positive and "positive" in str(fit)
    np.testing.assert_allclose([fit.stderr["b"], fit.covariance[0, 1]], [0.25166, -0.12667], rtol=1e-4)


def test_a_checkpoint_knows_its_space(tmp_path):
    result, _ = seen_by(lambda p: len(p["c"]), {"c": Choice(["bb", "a"])})
    jaxde.save(tmp_path / "run.npz", result.state)
    assert seen_by(len, {"c": Choice(["bb", "a"])}, state=tmp_path / "run.npz")[0].x == {"c": "a"}
    with pytest.raises(ValueError, match="space was"):
        seen_by(len, {"c": Choice(["bb", "z"])}, state=tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Log(0, 1), "must be positive"),
        (lambda: Log(-1, 1), "must be positive"),
        (lambda: Log(2, 1), "lower one first"),
        (lambda: Log("1e-3", 1), "needs numbers"),
        (lambda: Integer(0.5, 3), "whole numbers"),
        (lambda: Integer(0, np.inf), "finite"),
        (lambda: Choice([]), "from 1 to"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Choice(range(10**12)), "use Integer"),
        (lambda: jaxde.Problem(len, {"a": Log(1, 2), "b": ["x", "y"]}), r"\['b'\].*jaxde.Choice"),
        (lambda: jaxde.Problem(len, {"a": Log(1, 2)}, 5), "leave upper"),
        (lambda: jaxde.Problem(len, {"a": Log(1, 9)}, integrality={"a": True}), "use Integer"),
        (lambda: seen_by(len, {"c": Choice(["a"])}, x0={"c": "b"}), "not among its choices"),
        (lambda: seen_by(len, {"a": Log(1, 2)}, x0={"a": 4}), r"x0 has 4.0 .* \[1.0, 2.0\]"),
        (lambda: seen_by(len, {"c": Choice(["a", "b"])}, host=False), "pass host=True"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
