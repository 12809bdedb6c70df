import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxde
from jaxde.problem.clocks import within
from jaxde.problem.failures import Failure

from helpers import KEY, bowl, fails_above_two

OPTIONS = {"host": True, "key": KEY, "algorithm": jaxde.de(pop_size=20), "budget": 40}


def test_calls_that_hang_are_failures_even_if_there_are_more_than_workers(tmp_path):
    released = threading.Event()

    def hangs(x):
        return released.wait() if x[0] > 2 else bowl(x)

    with ThreadPoolExecutor(4) as pool, pytest.warns(RuntimeWarning, match="longer than timeout=0.5"):
        result = jaxde.minimize(hangs, [-5, -5], 5, executor=pool, timeout=0.5, journal=tmp_path, **OPTIONS)
    released.set()
    with pytest.warns(RuntimeWarning):
        raising = jaxde.minimize(fails_above_two, [-5, -5], 5, catch=RuntimeError, **OPTIONS)
    assert (result.fun, result.failures) == (raising.fun, raising.failures) and result.failures > 4
    assert "in hangs" in result.traceback
    table = jaxde.trials(tmp_path)
    assert (table["seconds"] >= 0.5).equals(table["state"] == "failed")


def test_a_loop_that_never_ends_is_ended():
    ended = threading.Event()

    def spins(_):
        try:
            while True:
                time.sleep(0.001)
        finally:
            ended.set()

    assert isinstance(within(0.05, spins, None), Failure) and ended.wait(30)


def test_other_exceptions_still_end_the_run():
    with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError, match="too far"):
        jaxde.minimize(fails_above_two, [-5, -5], 5, executor=pool, timeout=60, **OPTIONS)


@pytest.mark.parametrize(
    ("timeout", "message"), [(1, "executor"), (0, "positive"), (np.nan, "timeout"), ("1", "timeout")]
)
def test_a_bad_timeout_is_refused(timeout, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxde.minimize(pytest.fail, [-5, -5], 5, timeout=timeout, **OPTIONS)
