import json
import random
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import Choice, Integer, Log, Real, Status, Tuner
from jaxde.operators import Points
from jaxde.solvers.assisted import model
from jaxde.solvers.assisted.solver import NEWEST, merits_of

from helpers import KEY, ROOT, contents

SPACE = {
    "rate": Log(1e-6, 1),
    "net": Choice([{"kind": "flat"}, {"kind": "deep", "depth": Integer(1, 6), "share": Real(0, 1)}]),
}


def error(p):
    net = p["net"]
    own = 2 if net["kind"] == "flat" else abs(net["depth"] - 4) / 4 + (net["share"] - 0.3) ** 2
    return np.log10(p["rate"] / 1e-3) ** 2 / 4 + own


def tuner_for(space=SPACE, **options):
    return Tuner(space, **{"key": KEY, "budget": 60, "workers": 4} | options)


def drive(make, steps=1000, fun=error):
    """Keep four trials open, tell them in a shuffled order, and lose every tenth. `make` gives the tuner for a call."""
    rng = random.Random(0)
    handed = []
    waiting = []
    for _ in range(steps):
        if len(waiting) < 4 and (trial := make().ask()):
            handed.append(trial)
            waiting += [trial] * (trial.number % 10 != 9)
        elif waiting:
            trial = waiting.pop(rng.randrange(len(waiting)))
            make().tell(trial.number, fun(trial.x))
    return handed


def test_trials_come_back_in_any_order_or_never():
    tuner = tuner_for()
    handed = drive(lambda: tuner)
    assert [trial.number for trial in handed] == list(range(60)) and tuner.ask() is None
    assert len({repr(trial.x) for trial in handed}) == 60
    assert [trial.number for trial in tuner.open_trials] == list(range(9, 60, 10))
    result = tuner.result()
    assert (result.nfev, result.status, result.success) == (54, Status.BUDGET, True)
    assert result.fun == error(result.x) == min(error(trial.x) for trial in handed if trial.number % 10 != 9)
    assert result.fun < 0.01  # a random trial gets there once in 700 times


def test_maximize_is_the_mirror_image():
    low, high = tuner_for(), tuner_for(maximize=True)
    assert drive(lambda: low, 60) == drive(lambda: high, 60, lambda p: -error(p))
    assert high.result().fun == -low.result().fun == high.trials()["value"].max()


@pytest.mark.parametrize("algorithm", [None, jaxde.de(pop_size=6)])
@pytest.mark.exhaustive
def test_a_tuner_that_is_opened_for_each_call_makes_the_same_run(tmp_path, algorithm):
    steps = 70 if algorithm is None else 45
    tuner = tuner_for(algorithm=algorithm)
    assert drive(lambda: tuner_for(algorithm=algorithm, journal=tmp_path), steps) == drive(lambda: tuner, steps)
    assert len(json.loads((tmp_path / "journal.json").read_text())["legs"]) == 1
    columns = ["trial", "state", "value", "x.rate", "x.net.kind", "x.net.depth"]
    assert jaxde.trials(tmp_path)[columns].equals(tuner.trials()[columns])


def test_one_worker_gets_the_run_of_the_named_algorithm():
    algorithm = jaxde.de(pop_size=6)
    space = {"a": (-5, 5), "b": (-5, 5)}
    tuner = Tuner(space, key=KEY, budget=30, algorithm=algorithm)
    while trial := tuner.ask():
        tuner.tell(trial.number, trial.x["a"] ** 2 + trial.x["b"])
    alone = jaxde.minimize(lambda p: p["a"] ** 2 + p["b"], space, host=True, key=KEY, budget=30, algorithm=algorithm)
    assert json.loads(json.dumps(tuner.result().x)) == {name: float(value) for name, value in alone.x.items()}


@pytest.mark.exhaustive
def test_a_generation_gives_up_on_a_lost_trial():
    tuner = tuner_for(algorithm=jaxde.de(pop_size=10), budget=120)
    drive(lambda: tuner)
    assert tuner._lane._state.nit >= 3


@pytest.mark.parametrize("algorithm", [None, jaxde.de(pop_size=6)])
@pytest.mark.exhaustive
def test_a_larger_budget_goes_on(tmp_path, algorithm):
    first = tuner_for(journal=tmp_path, budget=12, algorithm=algorithm)
    drive(lambda: first)
    second = tuner_for(journal=tmp_path, budget=30, algorithm=algorithm)
    assert [trial.number for trial in drive(lambda: second)] == list(range(12, 30))
    assert second.result().fun <= first.result().fun == jaxde.trials(tmp_path)["value"].min()


def test_a_wrong_tell_changes_nothing(tmp_path):
    tuner = tuner_for(journal=tmp_path)
    first, second = tuner.ask(), tuner.ask()
    tuner.tell(first.number, 1.5)
    before = contents(tmp_path)
    for arguments, message in [
        ((0, 2.0), "told already, as 1.5"),
        ((2, 2.0), "trial 2 is unknown"),
        ((-1, 2.0), "unknown"),
        ((second, 2.0), "trial.number"),
        ((True, 2.0), "whole number"),
        ((1, "2.0"), "gave a str"),
        ((1, [1.0, 2.0]), "shape"),
        ((1, 2.0, [0.0]), "constraints=True"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tuner.tell(*arguments)
    assert contents(tmp_path) == before and tuner.open_trials == [second] and tuner.result().fun == 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget"),
        ({"workers": 1.5}, "workers"),
        ({"key": 0}, "random key"),
        ({"maximize": "yes"}, "maximize"),
        ({"algorithm": "JEDA"}, "JADE"),
        ({"algorithm": "JADE"}, "first population"),
        ({"known": 3}, "known is a int"),
        ({"constraints": 3}, "constraints"),
        ({"space": {"a": ["x", "y"]}}, "Choice"),
    ],
)
def test_bad_arguments_are_refused_before_a_file_is_made(tmp_path, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tuner_for(journal=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_another_runs_journal_is_refused(tmp_path):
    tuner_for(journal=tmp_path / "tuner").ask()
    options = {"host": True, "key": KEY, "budget": 20, "algorithm": jaxde.de(pop_size=6)}
    jaxde.minimize(error, SPACE, journal=tmp_path / "call", **options)
    before = contents(tmp_path)
    for change in ({"maximize": True}, {"space": SPACE | {"rate": Log(1e-7, 1)}}):
        with pytest.raises(ValueError, match="another run"):
            tuner_for(journal=tmp_path / "tuner", **change)
    with pytest.raises(ValueError, match="another run"):
        jaxde.minimize(error, SPACE, journal=tmp_path / "tuner", **options)
    with pytest.raises(ValueError, match="pass it as known="):
        tuner_for(journal=tmp_path / "call")
    assert contents(tmp_path) == before


def test_failures_rank_last_and_are_counted():
    tuner = tuner_for(budget=20)
    with pytest.raises(ValueError, match="no value yet"):
        tuner.result()
    for value in [RuntimeError("diverged"), None, np.nan, np.inf] * 5:
        tuner.tell(tuner.ask().number, value)
    result = tuner.result()
    assert (result.failures, result.status, result.success) == (10, Status.NOT_FINITE, False)
    assert "diverged" in result.traceback and list(tuner.trials()["state"][:3]) == ["failed", "failed", "done"]


@pytest.mark.exhaustive
def test_a_constraints_function_keeps_infeasible_points_from_the_queue():
    tuner = tuner_for(constraints=lambda p: p["rate"] - 1e-4)
    assert max(trial.x["rate"] for trial in drive(lambda: tuner)) <= 1e-4
    assert tuner.result().fun < 0.25 + 0.1


@pytest.mark.exhaustive
def test_told_constraints_decide_the_result():
    tuner = tuner_for(constraints=True)
    while trial := tuner.ask():
        if trial.number == 5:
            for wrong, message in ((None, "constraints=True"), ([0.0, 0.0], "had 1"), (True, "booleans")):
                with pytest.raises((TypeError, ValueError), match=message):
                    tuner.tell(5, 0.0, wrong)
        tuner.tell(trial.number, error(trial.x), constraints=np.log10(trial.x["rate"]) + 4)
    assert tuner.result().x["rate"] <= 1e-4 and tuner.trials()["value"].min() < tuner.result().fun < 0.6


@pytest.mark.exhaustive
def test_a_small_space_is_used_up_before_a_point_comes_again():
    known = [{"n": n, "c": "a"} for n in (1, 2)], [1.0, 2.0]
    tuner = Tuner({"n": Integer(1, 4), "c": Choice(["a", "b", "c"])}, key=KEY, budget=12, known=known)
    points = [tuple(trial.x.values()) for trial in drive(lambda: tuner, fun=lambda p: p["n"])]
    assert len(points) == 12 and len({*points[:10], ("a", 1), ("a", 2)}) == 12


def test_known_points_lead_the_first_trials():
    sampler = tuner_for(key=jax.random.key(1), workers=4)
    drive(lambda: sampler, 80)
    tuner = tuner_for(known=sampler.trials())
    assert tuner.result().fun == pytest.approx(sampler.result().fun) and tuner.result().nfev == 0
    assert np.median([error(tuner.ask().x) for _ in range(8)]) < np.median(sampler.trials()["value"][:8]) / 3


def test_threads_and_two_tuners_share_a_journal(tmp_path):
    def work(tuner):
        numbers = []
        while trial := tuner.ask():
            tuner.tell(trial.number, error(trial.x))
            numbers.append(trial.number)
        return numbers

    tuners = [tuner_for(journal=tmp_path, budget=40) for _ in range(2)]
    with ThreadPoolExecutor(6) as pool:
        assert sorted(number for part in pool.map(work, tuners * 3) for number in part) == list(range(40))
    table = jaxde.trials(tmp_path)
    assert list(table["trial"]) == list(range(40)) and tuners[0].result().fun == table["value"].min()


@pytest.mark.parametrize("file", ["asked.jsonl", "evaluations.jsonl"])
def test_a_torn_line_is_dropped(tmp_path, file):
    tuner = tuner_for(journal=tmp_path)
    tuner.tell(tuner.ask().number, 1.0)
    with (tmp_path / file).open("a") as lines:
        lines.write('{"trial": 1, "val')
    for each in (tuner, tuner_for(journal=tmp_path)):
        each.tell(each.ask().number, 2.0)
    assert list(jaxde.trials(tmp_path)["value"]) == [1, 2, 2]


@pytest.mark.exhaustive
def test_a_kill_loses_no_told_value(tmp_path):
    code = (
        "import sys, jax, jaxde\n"
        "tuner = jaxde.Tuner({'a': (0, 1)}, key=jax.random.key(0), budget=10**6, workers=1000, journal=sys.argv[1])\n"
        "while tuner.ask() and (trial := tuner.ask()):\n"
        "    tuner.tell(trial.number, trial.x['a'])\n"
        "    print(trial.number, flush=True)\n"
    )
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], stdout=subprocess.PIPE, cwd=ROOT) as job:
        told = [int(job.stdout.readline()) for _ in range(30)]
        job.send_signal(signal.SIGKILL)
        told += map(int, job.stdout.read().split(b"\n")[:-1])
    table = jaxde.trials(tmp_path).set_index("trial")
    assert (table["value"][told] == table["x.a"][told]).all() and (table["state"][::2] == "open").all()


def test_the_sample_of_format_2_goes_on(tmp_path):
    journal = shutil.copytree(ROOT / "tests/formats/journal-2", tmp_path / "run")
    table = jaxde.trials(journal)
    assert table["state"].value_counts().to_dict() == {"done": 15, "open": 3, "failed": 2}
    assert table["x.net.depth"].isna().equals(table["x.net.kind"] == "flat")
    tuner = tuner_for(journal=journal)
    assert tuner.result().fun == table["value"].min() == pytest.approx(error(tuner.result().x))
    assert [trial.number for trial in tuner.open_trials] == list(table["trial"][table["state"] == "open"])
    assert tuner.ask().number == 20


def test_the_plot_has_time_and_each_parameter():
    matplotlib.use("Agg")
    figure = jaxde.plot(ROOT / "tests/formats/journal-2")
    assert [axes.get_xlabel() for axes in figure.axes] == ["seconds", "net.depth", "net.kind", "net.share", "rate"]
    assert [axes.get_xscale() for axes in figure.axes[3:]] == ["linear", "log"]
    assert jaxde.plot(ROOT / "tests/formats/journal-1").axes[0].get_xlabel() == "evaluations"


class TestModel:
    X = np.random.default_rng(0).random((40, 3))
    IS_LABEL = np.zeros(3, bool)

    def data(self, heights):
        return model.Data(jnp.asarray(self.X), jnp.asarray(heights) * (np.arange(40) < 30), jnp.arange(40) < 30)

    def test_the_promise_is_the_expected_improvement(self):
        def kernel(a, b):
            r = np.sqrt(5 * ((a[:, None] - b[None]) ** 2).sum(-1)) / 0.5
            return (1 + r + r**2 / 3) * np.exp(-r)

        heights, x = np.sin(4 * self.X).sum(1), self.X[:30]
        shape = model.Shape(jnp.full(3, np.log(0.5)), jnp.log(0.01))
        posterior = model.Posterior.of(self.data(heights), self.X[:1], jnp.array([False]), self.IS_LABEL, shape)
        inverse = np.linalg.inv(kernel(x, x) + 0.01 * np.eye(30))
        weights, across = inverse @ heights[:30], kernel(self.X[30:], x)
        deviations = np.sqrt(weights @ heights[:30] / 30 * (1 - np.einsum("ij,jk,ik->i", across, inverse, across)))
        z = ((kernel(x, x) @ weights).min() - across @ weights) / deviations
        expected = deviations * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
        promise = posterior.promise(self.X[29:], self.IS_LABEL)
        assert promise[0] == -np.inf and (z > -4).sum() > 2
        assert np.exp(promise[1:])[z > -4] == pytest.approx(expected[z > -4], rel=1e-5)

    def test_a_coordinate_without_effect_gets_the_greatest_length(self):
        lengths = model.fit(self.data(np.sin(6 * self.X[:, 0]) + self.X[:, 1]), self.IS_LABEL).lengths
        assert lengths[0] < lengths[1] < lengths[2]

    def test_heights_keep_the_order_and_tame_a_huge_value(self):
        values = jnp.array([1, 2, 3, 4, 1e300, np.nan, 0])
        heights = np.array(model.heights_of(Points(x=values[:, None], fitness=values).first(6)))
        assert (np.diff(heights[:5]) > 0.02).all() and heights[5] == heights[4] and heights[6] == 0

    def test_the_archive_keeps_the_newest_and_each_options_best(self):
        ranks = np.arange(129)[::-1].copy()
        ranks[[0, 100]] = ranks[[100, 0]]
        labels = np.zeros((129, 1))
        assert merits_of(ranks, labels, 2).argmax() == 100
        labels[100] = 1
        assert merits_of(ranks, labels, 2).argmax() == NEWEST


@pytest.mark.exhaustive
def test_assisted_de_is_a_solver_like_any_other():
    def solve(key):
        options = {"algorithm": jaxde.assisted_de(), "budget": 51, "batch_size": 2}
        return jaxde.minimize(lambda x: (x[0] - 1) ** 2 + x[1], np.zeros(2, np.float32), 5, key=key, **options)

    result = jax.jit(solve)(KEY)
    assert result.nfev == 51 and result.fun < 1e-3 and result.x.dtype == np.float32
