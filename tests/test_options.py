"""Every option of `minimize` does with the default and with a chain what it does with a plain DE."""

import inspect
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxde
from jaxde import Status

from helpers import KEY, Recorded, fails_above_two

BUDGET = 3000
ALGORITHMS = {
    "a DE": jaxde.de(pop_size=20, F=0.6),
    "a chain": jaxde.chain(jaxde.phase(jaxde.jade(pop_size=20), share=0.3), "CMA-ES", jaxde.multi_start(), repeat=True),
    "the default": None,
}


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum(-1)


def is_near(result, x=(1, 1, 1), tolerance=1e-3):
    return bool(result.success) and np.allclose(result.x, x, atol=tolerance)


def budget(solve):
    return solve(budget=777).nfev == 777


def x0(solve):
    return solve(lambda x: 1.0 * (x != 2.5).any(), x0=[2.5] * 3).fun == 0


def target(solve):
    result = solve(target=1e-3)
    return result.status == Status.TARGET and result.fun <= 1e-3 and result.nfev < BUDGET / 2


def patience(solve):
    result = solve(lambda x: bowl(x).round(6), patience=20, budget=100_000)
    return is_near(result) and result.status == Status.STAGNATION and result.nfev < 50_000


def stop(solve):
    result = solve(stop=lambda state: state.nfev >= BUDGET, budget=10**9)
    return is_near(result) and result.status == Status.STOPPED and result.nfev < BUDGET + 100


def history_at(solve):
    fun = Recorded(bowl)
    result = solve(fun, host=True, history_at=[1, 7, 100, BUDGET])
    return np.array_equal(result.history, np.minimum.accumulate(bowl(np.array(fun.points)))[[0, 6, 99, -1]])


def trace(solve):
    return np.isfinite(solve(trace=True, history_at=range(100, BUDGET, 20)).traces["F"]).any()


def gradient(solve):
    result = solve(gradient=False, polish=True)
    return is_near(result) and result.njev == 0


def polish(solve):
    return is_near(solve(polish=100, budget=300), tolerance=1e-7)


def callback(solve):
    seen = []
    result = solve(callback=lambda state: seen.append(int(state.nit)) or len(seen) == 30)
    return result.status == Status.STOPPED and seen == list(range(1, 31))


def progress(solve):
    return solve(progress=True).fun == solve().fun


def state(solve):
    result = solve(state=solve(budget=300))
    return is_near(result) and result.nfev == BUDGET


def padding(solve):
    return is_near(solve(padding=1.5))


def batch_size(solve):
    fun = Recorded(bowl)
    result = solve(fun, host=True, batched=True, batch_size=10)
    return is_near(result) and all(len(batch) % 10 == 0 for batch in fun.points)


def max_time(solve):
    fun = Recorded(bowl)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: float(len(fun.points)))  # an evaluation takes a second
        result = solve(fun, host=True, max_time=BUDGET - 0.5, budget=None)
    return is_near(result) and result.status == Status.TIME_LIMIT and result.nfev == BUDGET


def implicit(solve):
    return np.allclose(jax.jacobian(lambda centre: solve(args=(centre,), implicit=True).x)(1.0), 1)


def executor(solve):
    with ThreadPoolExecutor(4) as pool:
        return solve(host=True, executor=pool).fun == solve(host=True, batch_size=64).fun < 1e-6


def catch(solve):
    with pytest.warns(RuntimeWarning, match="failed"):
        return is_near(solve(fails_above_two, host=True, catch=RuntimeError))


def journal(solve):
    with tempfile.TemporaryDirectory() as folder:
        solve(host=True, journal=folder, callback=lambda state: state.nfev > 1000)
        return (
            solve(host=True, journal=folder).fun
            == solve(pytest.fail, host=True, journal=folder).fun
            == solve(host=True).fun
        )


def known(solve):
    result = solve(known=([[2.5] * 3, [0.0] * 3], [-1.0, 3.0]))
    return result.fun == -1 and result.nfev == BUDGET and is_near(solve(known=([[0.0] * 3], [3.0])))


def timeout(solve):
    with ThreadPoolExecutor(4) as pool:
        return is_near(solve(host=True, executor=pool, timeout=60))


def like(solve):
    result = solve(lambda p: bowl(p["a"]), lower=-5, like={"a": np.zeros(3)})
    return np.allclose(result.x["a"], 1, atol=1e-3)


def args(solve):
    return is_near(solve(args=(np.array([1.0, 2, 3]),)), [1, 2, 3])


def constraints(solve):
    return is_near(solve(constraints=lambda x: 2 - x[0]), [2, 1, 1], 1e-2)


def equalities(solve):
    return is_near(solve(equalities=lambda x: x[0] - 3, equality_tolerance=0.5), [2.5, 1, 1], 1e-2)


def has_aux(solve):
    result = solve(lambda x: (bowl(x), 2 * x), has_aux=True)
    return is_near(result) and np.array_equal(result.aux, 2 * result.x)


def integrality(solve):
    return is_near(solve(args=(1.3,), integrality=[True, False, True]), [1, 1.3, 1])


def start(solve):
    return is_near(solve(lower=np.full(3, -np.inf), upper=np.inf, start=(-3, 0.5)))


def batched(solve):
    return is_near(solve(lambda rows: ((rows - 1) ** 2).sum(axis=1), batched=True, chunk_size=7))


def noisy(solve):
    result = solve(lambda x, key: bowl(x) + 0.01 * jax.random.normal(key), noisy=True)
    return is_near(result, tolerance=0.2) and abs(result.fun - bowl(result.x)) < 0.005


def map(solve):
    with ThreadPoolExecutor(4) as pool:
        return solve(host=True, map=pool.map).fun == solve(host=True, batch_size=4).fun < 1e-6


def devices(solve):
    return is_near(solve(devices=jax.local_devices()))


def bias(solve):
    return is_near(solve(bias=100.0))


CHECKS = [budget, x0, target, patience, stop, history_at, trace, gradient, polish, callback, progress, state]
CHECKS += [padding, like, args, constraints, equalities, has_aux, integrality, start, batched, noisy, map, bias]
CHECKS += [implicit, executor, catch, journal, batch_size, max_time, devices, known, timeout]
IN_OTHER_CHECKS = {"fun", "lower", "upper", "key", "algorithm", "host", "chunk_size", "equality_tolerance"}
IN_OTHER_CHECKS |= {"objectives"}  # these need an algorithm of their own


def test_every_option_has_a_check():
    options = {*inspect.signature(jaxde.minimize).parameters, *inspect.signature(jaxde.Problem).parameters}
    assert options == {check.__name__ for check in CHECKS} | IN_OTHER_CHECKS


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ALGORITHMS)
@pytest.mark.parametrize("check", CHECKS)
def test_an_option_works_with_any_algorithm(check, kind):
    def solve(fun=bowl, **options):
        usual = {"lower": np.full(3, -5.0), "upper": 5, "key": KEY, "budget": BUDGET, "algorithm": ALGORITHMS[kind]}
        return jaxde.minimize(fun, **usual | options)

    assert check(solve)
