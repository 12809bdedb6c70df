"""Simplices, permutations, and parameters inside the options of a `Choice`."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde import Choice, Integer, Log, Permutation, Real, Simplex
from jaxde.operators import Rng
from jaxde.solvers.order_search import _moved

from helpers import KEY

DE = jaxde.de(pop_size=20)
INNER = Choice([None, {"a": Log(1e-3, 1), "pair": (1, 2)}])
KERNELS = [{"kind": "linear"}, {"kind": "poly", "degree": Integer(2, 5), "shift": Real(0, 1), "inner": INNER}]
SPACE = {"kernel": Choice(KERNELS), "weights": Simplex(3), "order": Permutation(4)}
BEST = {
    "kernel": {"kind": "poly", "degree": 3, "shift": 0.25, "inner": {"a": 0.1, "pair": (1, 2)}},
    "weights": [0, 1, 0],
    "order": [2, 0, 3, 1],
}


def error(p):
    kernel = p["kernel"]
    assert sorted(p["order"]) == [0, 1, 2, 3] and min(p["weights"]) >= 0 and sum(p["weights"]) == pytest.approx(1)
    rest = p["weights"] @ [1, 0, 2] + np.abs(p["order"] - BEST["order"]).sum()
    if kernel == {"kind": "linear"}:
        return rest + 3
    assert type(kernel["degree"]) is int and 2 <= kernel["degree"] <= 5 and 0 <= kernel["shift"] <= 1
    inner = 1 if kernel["inner"] is None else np.log10(kernel["inner"]["a"] / 0.1) ** 2
    return rest + abs(kernel["degree"] - 3) + (kernel["shift"] - 0.25) ** 2 + inner


def solve(fun=error, space=SPACE, **options):
    return jaxde.minimize(fun, space, **{"host": True, "key": KEY, "budget": 100, "algorithm": DE} | options)


@pytest.mark.exhaustive
def test_the_default_solves_all_kinds_together():
    result = solve(algorithm=None, budget=3000)
    assert (
        result.fun < 1e-6 and list(result.x["weights"]) == [0, 1, 0] and result.x["kernel"]["inner"]["pair"] == (1, 2)
    )


def test_x0_a_checkpoint_and_a_constraint(tmp_path):
    assert solve(x0=BEST).fun < 1e-20 and solve(x0=[BEST | {"kernel": {"kind": "linear"}}, BEST]).fun < 1e-20
    jaxde.save(tmp_path / "state.npz", solve().state)
    assert solve(state=tmp_path / "state.npz", budget=200).fun == solve(budget=200).fun
    with pytest.raises(ValueError, match="different optimizer"):
        solve(space=SPACE | {"weights": (np.zeros(3), 1)}, state=tmp_path / "state.npz")
    assert solve(constraints=lambda p: 0.5 - p["weights"][2]).x["weights"][2] >= 0.5


def test_a_journal_has_only_the_parameters_that_apply(tmp_path):
    first = solve(journal=tmp_path)
    lines = map(json.loads, (tmp_path / "evaluations.jsonl").read_text().splitlines())
    names = {" ".join(name[9:] for name in line if name.startswith("x.kernel")) for line in lines}
    assert names == {"kind", "degree inner kind shift", "degree inner.a inner.pair kind shift"}
    assert solve(pytest.fail, SPACE | {"kernel": Choice(KERNELS[::-1])}, journal=tmp_path).fun == first.fun
    with pytest.raises(ValueError, match="another run"):
        solve(space=SPACE | {"kernel": Choice([KERNELS[0], KERNELS[1] | {"shift": Real(0, 2)}])}, journal=tmp_path)


def test_coordinates_without_effect_make_no_point_new():
    calls = []
    space = {"c": Choice(["none", Integer(1, 2), [Choice([0, 1])]]), "order": Permutation(3)}
    solve(lambda p: calls.append(repr(p)) or 1.0, space, budget=1000)
    assert len(calls) == len(set(calls)) == 5 * 6


def test_a_front_has_an_object_for_each_row_and_can_start_another():
    options = {"host": True, "key": KEY, "budget": 100, "size": 10}
    front = jaxde.pareto(lambda p: [error(p), -p["weights"][0]], SPACE, **options)
    rows = [{name: column[row] for name, column in front.x.items()} for row in range(10)]
    assert list(map(error, rows)) == pytest.approx(front.fun[:, 0])
    again = jaxde.pareto(lambda p: [error(p), -p["weights"][0]], SPACE, x0=front.x, **options)
    assert again.fun[:, 0].min() <= front.fun[:, 0].min() + 1e-12


@pytest.mark.parametrize("batched", [False, True])
def test_options_of_one_shape_are_traced(batched):
    space = Choice([{"k": 0, "a": Real(0, 1)}, {"k": 1, "a": Log(10, 100)}, {"k": 2, "a": 5.0}])

    def run(key, **options):
        return solve(lambda p: (p["a"] - 30) ** 2 + p["k"], space, key=key, host=False, batched=batched, **options)

    results = jax.vmap(run)(jax.random.split(KEY, 2))
    assert list(results.x["k"]) == [1, 1] and results.fun == pytest.approx((results.x["a"] - 30) ** 2 + 1)
    assert run(KEY, x0={"k": 1, "a": 30}).fun == pytest.approx(1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("host", "dtype"), [(True, float), pytest.param(False, "f4", marks=pytest.mark.slow)])
def test_a_sparse_portfolio_equals_slsqps(host, dtype):
    rng = np.random.default_rng(2)
    factors, gains = rng.normal(size=(25, 5)), rng.normal(0.1, 0.15, 25)
    covariance = 0.02 * factors @ factors.T + np.diag(rng.uniform(0.01, 0.1, 25))

    def risk(w):
        return w @ covariance @ w - gains @ w

    options = {"bounds": [(0, 1)] * 25, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}, "tol": 1e-15}
    best = optimize.minimize(risk, np.full(25, 0.04), method="SLSQP", **options)
    with jax.enable_x64(dtype is float):
        found = solve(risk, Simplex(25), algorithm=None, host=host, budget=10_000).x
    assert np.array_equal(found == 0, best.x < 1e-9) and 10 < (found == 0).sum() < 24
    assert np.asarray(found) == pytest.approx(best.x, abs=1e-5 if dtype is float else 3e-3)


@pytest.mark.exhaustive
def test_a_round_trip_of_towns_on_a_circle():
    towns = jnp.exp(2j * np.pi * np.random.default_rng(0).permutation(15) / 15)
    options = {"algorithm": None, "host": False, "budget": 30_000}
    result = solve(lambda order: jnp.abs(towns[order] - towns[jnp.roll(order, 1)]).sum(), Permutation(15), **options)
    assert result.fun == pytest.approx(30 * np.sin(np.pi / 15))


def test_the_moves_are_all_reversals_swaps_and_short_shifts():
    expected = set()
    for first, last in itertools.combinations(range(6), 2):
        head, part, tail = tuple(range(first)), tuple(range(first, last + 1)), tuple(range(last + 1, 6))
        turned = [part[turn:] + part[:turn] for turn in (1, 2, 3, -1, -2, -3) if abs(turn) < len(part)]
        expected |= {head + moved + tail for moved in (part[::-1], (last, *part[1:-1], first), *turned)}
    assert set(map(tuple, np.argsort(_moved(Rng(KEY), 20_000, jnp.arange(6, dtype=jnp.int32))).tolist())) == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Simplex(0), "size of a Simplex"),
        (lambda: Permutation(["a", "b"]), "size of a Permutation"),
        (lambda: Permutation(10**9), "size of a Permutation"),
        (lambda: Real(1, 0), "lower one first"),
        (lambda: solve(x0=BEST | {"weights": [0.5, 0.6, 0]}), "sum to 1"),
        (lambda: solve(x0=BEST | {"weights": [0.5, 0.5]}), "3 numbers"),
        (lambda: solve(x0=BEST | {"order": [1, 2, 3, 4]}), "each of 0 to 3"),
        (lambda: solve(x0=BEST | {"kernel": BEST["kernel"] | {"degree": 9}}), "fits none"),
        (lambda: solve(x0=BEST | {"kernel": {"kind": "linear", "degree": 3}}), "fits none"),
        (lambda: solve(host=False), "host=True"),
        (lambda: solve(integrality={"weights": True}), "Simplex"),
        (lambda: solve(jnp.sum, Simplex(3), host=False, implicit=True), "no implicit derivative"),
        (lambda: jaxde.least_squares(pytest.fail, {"w": Simplex(3)}, key=KEY), "parameter w .* no error bars"),
        (lambda: jaxde.sample(pytest.fail, Simplex(3), key=KEY), "no uniform prior"),
        (lambda: jaxde.minima(pytest.fail, Permutation(3), key=KEY), "no hills"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
