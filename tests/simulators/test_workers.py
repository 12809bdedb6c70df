"""Executors, and exceptions that are caught."""

import _thread
import contextlib
import itertools
import json
import multiprocessing
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import jaxde
from jaxde import Status
from jaxde.storage.journal.line_file import LineFile

from helpers import KEY, Recorded, bowl, dies_near_one, fails_above_two

OPTIONS = {"host": True, "key": KEY, "algorithm": jaxde.de(pop_size=20), "budget": 200}


def solve(fun=bowl, **options):
    return jaxde.minimize(fun, [-5, -5], 5, **OPTIONS | options)


@contextlib.contextmanager
def pool_of(kind):
    if kind == "dask":
        from distributed import Client, LocalCluster

        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, Client(cluster) as client:
            yield client.get_executor()
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


def lines(journal):
    return [json.loads(line) for line in (journal / "evaluations.jsonl").read_text().splitlines()]


def test_the_order_of_arrival_does_not_matter():
    def uneven(x):
        time.sleep(0.002 * int.from_bytes(os.urandom(1)) / 256)
        return bowl(x)

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(solve(uneven, executor=pool).state.population, solve().state.population)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["spawn", "dask"])
def test_other_processes_give_the_same_run_and_tell_of_a_death(kind, tmp_path):
    with pytest.warns(RuntimeWarning, match="too far"), pool_of(kind) as pool:
        here, there = (solve(fails_above_two, catch=RuntimeError, executor=each) for each in (None, pool))
        assert (here.fun, here.failures) == (there.fun, there.failures) and "fails_above_two" in there.traceback
        with pytest.raises(jaxde.WorkerDied, match="a worker died") as death:
            solve(dies_near_one, catch=RuntimeError, executor=pool, journal=tmp_path, budget=2000)
    values = [line["value"] for line in lines(tmp_path)]
    assert None not in values and death.value.result.fun == min(values) == bowl(death.value.result.x)


def test_a_lambda_is_refused_for_a_process_pool(tmp_path):
    with pool_of("spawn") as pool, pytest.raises(TypeError, match=r"cannot be pickled.*top level"):
        solve(lambda x: 0.0, executor=pool, catch=Exception, journal=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("status", [Status.TIME_LIMIT, Status.INTERRUPTED])
def test_a_hung_call_is_not_waited_for(status, tmp_path, monkeypatch):
    release = threading.Event()
    calls = iter(range(1, 1000))
    clock = [0.0]

    def hangs(x):
        number = next(calls)
        if number in (30, 36):
            if number == 36 and status == Status.INTERRUPTED:
                _thread.interrupt_main()
            clock[0] += 5 * (number == 36 and status == Status.TIME_LIMIT)
            release.wait()
        return -1.0 if number == 33 else bowl(x)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    with ThreadPoolExecutor(2) as pool:
        try:
            result = solve(hangs, executor=pool, max_time=4, catch=Exception, journal=tmp_path)
        finally:
            release.set()
        assert pool.submit(int).result() == 0
    assert (result.status, result.fun, result.nfev, result.failures) == (status, -1, 34, 0)
    assert next(calls) == 37 and [line["value"] is None for line in lines(tmp_path)] == [False] * 34
    assert result.x.tolist() in [line["x"] for line in lines(tmp_path) if line["value"] == -1]
    rest = Recorded(bowl)
    assert solve(rest, journal=tmp_path).nfev == 200 and len(rest.points) == 166


def test_ctrl_c_while_a_value_is_recorded_loses_none_that_has_arrived(tmp_path, monkeypatch):
    class AtOnce(Executor):
        def submit(self, function, *arguments):
            future = Future()
            future.set_result(function(*arguments))
            return future

    def interrupted(file, text):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        file.append(text)

    monkeypatch.setattr(LineFile, "append", interrupted)
    fun = Recorded(bowl)
    result = solve(fun, executor=AtOnce(), journal=tmp_path)
    assert (result.status, result.nfev, len(lines(tmp_path))) == (Status.INTERRUPTED, 20, 20)
    assert result.fun == min(map(bowl, fun.points))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_failures_rank_last_and_are_counted(capsys):
    fun = Recorded(fails_above_two)
    with pytest.warns(RuntimeWarning, match="evaluations failed.*RuntimeError: too far") as caught:
        result = solve(fun, catch=(RuntimeError,), progress=True)
    assert len(caught) == 1 and result.success and result.fun == solve(lambda x: np.nan if x[0] > 2 else bowl(x)).fun
    assert result.failures == sum(x[0] > 2 for x in fun.points) > 0 and "fails_above_two" in result.traceback
    assert f"00:00 left, best {result.fun:.6g}, {result.failures} failed" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*evaluations failed")
def test_a_run_in_which_all_fail_is_no_success():
    result = solve(lambda x: 1 // 0, catch=ZeroDivisionError)
    assert not result.success and result.failures == 200


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*evaluations failed")
@pytest.mark.parametrize("batched", [False, True])
def test_constraints_and_aux_survive_a_first_generation_of_failures(batched):
    def simulate(x):
        if len(fun.points) <= (1 if batched else 20):
            raise RuntimeError
        return ((x - 1) ** 2).sum(-1), 2 - x, {"twice": 2 * x}

    fun = Recorded(simulate)
    options = {"constraints": True, "has_aux": True, "batched": batched, "integrality": [True, False]}
    result = solve(fun, catch=RuntimeError, budget=2000, **options)
    assert result.x == pytest.approx([2, 2], abs=1e-3) and np.array_equal(result.aux["twice"], 2 * result.x)


def test_another_exception_arrives_as_itself():
    with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError, match=r"^too far$"):
        solve(fails_above_two, catch=KeyError, executor=pool)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 8}, "a pool as executor="),
        ({"executor": 4}, "concurrent.futures.Executor"),
        ({"executor": ThreadPoolExecutor(1), "host": False}, "pass host=True"),
        ({"executor": ThreadPoolExecutor(1), "map": map}, "leave map="),
        ({"catch": KeyError, "host": False}, "pass host=True"),
        ({"catch": KeyboardInterrupt}, "classes of Exception"),
        ({"catch": "KeyError"}, "classes of Exception"),
        ({"journal": "run", "host": False}, "needs host=True"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**options)


def test_calls_that_ctrl_c_has_killed_are_repeated(tmp_path):
    """A terminal sends the signal to the run and to the programs that its threads have started."""
    programs = []
    all_running = threading.Barrier(4, action=lambda: interrupt_all())

    def interrupt_all():
        _thread.interrupt_main()
        for program in programs:
            program.send_signal(signal.SIGINT)

    def simulate(x):
        if next(calls) > 20:
            programs.append(program := subprocess.Popen(["sleep", "60"]))
            all_running.wait()
            raise subprocess.CalledProcessError(program.wait(), "sleep")
        return bowl(x)

    calls = itertools.count(1)
    options = {"catch": subprocess.CalledProcessError, "journal": tmp_path}
    with ThreadPoolExecutor(4) as pool:
        result = solve(simulate, executor=pool, **options)
    assert (result.status, result.nfev, result.failures) == (Status.INTERRUPTED, 20, 0)
    assert solve(**options).fun == solve().fun and all(line["value"] is not None for line in lines(tmp_path))


@pytest.mark.parametrize("collect", [list, iter], ids=["blocking", "lazy"])
def test_a_time_limit_loses_no_call_of_a_map(collect, tmp_path, monkeypatch):
    fun = Recorded(bowl)
    monkeypatch.setattr(time, "monotonic", lambda: float(len(fun.points)))
    with ThreadPoolExecutor(4) as pool:
        result = solve(fun, map=lambda *arguments: collect(pool.map(*arguments)), max_time=25, journal=tmp_path)
    assert (result.status, result.nfev, len(fun.points), len(lines(tmp_path))) == (Status.TIME_LIMIT, 40, 40, 40)


class Unreliable(Executor):
    """Calls at once. `trouble(number, future)` may settle a future first. None of them can be cancelled."""

    def __init__(self, trouble, workers=None):
        self.trouble = trouble
        self.count = 0
        self._max_workers = workers

    def submit(self, function, *arguments):
        class Stubborn(Future):
            def cancel(self):
                raise NotImplementedError

        self.count += 1
        future = Stubborn()
        if not self.trouble(self.count, future):
            try:
                future.set_result(function(*arguments))
            except Exception as error:
                future.set_exception(error)
        return future


def failing(call, error):
    return lambda number, future: number == call and (future.set_exception(error) or True)


def test_a_pool_that_cannot_cancel_gets_no_more_calls_than_it_has_workers(monkeypatch):
    pool = Unreliable(lambda number, future: number > 22, workers=2)  # these never end
    monkeypatch.setattr(time, "monotonic", lambda: float(pool.count))
    result = solve(executor=pool, max_time=23.5)
    assert (result.status, result.nfev, pool.count) == (Status.TIME_LIMIT, 22, 24)


def test_a_call_that_the_executor_fails_may_be_caught():
    with pytest.warns(RuntimeWarning, match="TimeoutError: too slow"):
        result = solve(executor=Unreliable(failing(25, TimeoutError("too slow"))), catch=(TimeoutError,))
    assert (result.success, result.failures, result.nfev) == (True, 1, 200)
    with pytest.raises(TimeoutError):
        solve(executor=Unreliable(failing(25, TimeoutError())))
    with pytest.raises(ValueError, match="must give a scalar"):  # a mistake is no failure, whatever is caught
        solve(lambda x: x, executor=Unreliable(lambda *_: False), catch=Exception)


def test_a_call_that_the_pool_cancels_is_a_death():
    with pytest.raises(jaxde.WorkerDied, match="lost its scheduler") as death:
        solve(executor=Unreliable(failing(25, CancelledError())), catch=Exception)
    assert death.value.result.nfev == 39 and death.value.result.fun == bowl(death.value.result.x)


@pytest.mark.exhaustive
@pytest.mark.parametrize("delay", [0, 0.05], ids=["between generations", "during one"])
def test_the_loss_of_dasks_scheduler(delay):
    import dask
    from distributed import Client, LocalCluster

    def lose_scheduler(state):
        if state.nit == 1:
            timer.start()
            timer.join(0 if delay else None)

    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "dashboard_address": None}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(host="127.0.0.1", protocol="tcp://", **options) as cluster,
        Client(cluster.scheduler_address, timeout=2) as client,
    ):
        timer = threading.Timer(delay, lambda: cluster.sync(cluster.scheduler.close))
        with pytest.raises(jaxde.WorkerDied) as death:
            solve(executor=client.get_executor(), callback=lose_scheduler, budget=10**5)
        timer.join()
    assert death.value.result.nfev >= 40
