import json
import zipfile

import jax
import numpy as np
import pytest

import jaxde

from helpers import KEY, ROOT, assert_same, sphere


def optimizer(algorithm=None, upper=5, budget=900):
    return jaxde.Optimizer(algorithm or jaxde.jade(pop_size=10), jaxde.Problem(sphere, [-5, -5], upper), budget)


@pytest.fixture
def saved(tmp_path):
    jaxde.save(tmp_path / "state.npz", optimizer().init(KEY))
    return tmp_path / "state.npz"


def test_between_ask_and_tell(tmp_path):
    opt = optimizer()
    candidates, asked = opt.ask(opt.init(KEY), KEY)
    jaxde.save(tmp_path / "asked", asked)
    values = opt.problem.evaluate(candidates)
    assert_same(opt.tell(jaxde.load(tmp_path / "asked", optimizer()), values), opt.tell(asked, values))


def test_a_batch(tmp_path):
    states = jax.vmap(optimizer().init)(jax.random.split(KEY, 3))
    jaxde.save(tmp_path / "batch", states)
    assert_same(jaxde.load(tmp_path / "batch", optimizer()), states)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (optimizer(jaxde.jade(pop_size=12)), "pop_size was '10' and is now '12'"),
        (optimizer(jaxde.shade(pop_size=10)), "algorithm"),
        (optimizer(jaxde.jade(pop_size=10, restrained=False)), "restrained"),
        (optimizer(jaxde.jade(pop_size=10, c=0.2)), "was 0.1 and is now 0.2"),
        (optimizer(upper=6), "was 5.0 and is now 6.0"),
        (optimizer(budget=901), "budget"),
    ],
)
def test_a_mismatch(saved, other, message):
    with pytest.raises(ValueError, match=f"different optimizer .*{message}"):
        jaxde.load(saved, other)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-99], lambda data: data.replace(b"f8", b"f4"), lambda data: b"hello"],
)
def test_damage(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        jaxde.load(saved, optimizer())


def test_a_newer_format(saved):
    np.savez(saved, **{"jaxde-checkpoint": json.dumps({"format_version": 99})})
    with pytest.raises(ValueError, match="format version 99"):
        jaxde.load(saved, optimizer())


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        jaxde.save(saved, optimizer().init(KEY))
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


@pytest.mark.parametrize("file", sorted((ROOT / "tests/formats/checkpoints-1").iterdir()), ids=lambda file: file.stem)
def test_format_1_opens_whole(file):
    """Each file is the algorithm it is named after, two steps into a run. Never rewrite them."""
    opt = optimizer(jaxde.algorithm(file.stem.replace("_", "/"), pop_size=8))
    state = jaxde.load(file, opt)
    assert state.nit == 2
    assert state.best_fitness == pytest.approx(sphere(state.best_x))
    assert len(jax.tree.leaves(state)) == len(np.load(file).files) - 1
    while not state.done:
        state, before = opt.step(state, KEY), state
        assert state.best_fitness <= before.best_fitness
    assert state.nfev == 900
    assert state.best_fitness == pytest.approx(sphere(state.best_x), abs=0)
    assert state.best_fitness < jaxde.load(file, opt).best_fitness


def test_a_checkpoint_written_under_numpy_2_0(saved):
    np.savez(saved, **np.load(saved), stray=False)
    with zipfile.ZipFile(saved) as archive:
        entries = {name.replace("stray", "allow_pickle"): archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(saved, "w") as archive:
        for name, data in entries.items():
            archive.writestr(name, data)
    assert_same(jaxde.load(saved, optimizer()), optimizer().init(KEY))


def test_a_host_run_that_the_first_release_kept_in_float32_goes_on_in_float64(tmp_path):
    def opt(lower):
        return jaxde.Optimizer(jaxde.jade(pop_size=10), jaxde.Problem(lambda x: x @ x, lower, 0.7, host=True), 200)

    with jax.enable_x64(False):
        before = opt(np.float32([-0.1, -0.1])).init(KEY)
        jaxde.save(tmp_path / "state", before)
        state = jaxde.load(tmp_path / "state", opt([-0.1, -0.1]))
        np.testing.assert_array_equal(state.population, before.population)
        assert opt([-0.1, -0.1]).advance(state, KEY).best_x.dtype == np.float64


@pytest.mark.parametrize(
    ("name", "dim", "options"),
    [
        ("3d", 3, {}),
        pytest.param("20d", 20, {}, marks=pytest.mark.exhaustive),
        pytest.param("constrained", 3, {"constraints": lambda x: 1 - x[0]}, marks=pytest.mark.exhaustive),
    ],
)
def test_a_run_of_the_first_releases_default_goes_on(name, dim, options):
    """Each file was saved by a callback of `minimize`, three generations in. Never rewrite them."""
    file, problem = (
        ROOT / f"tests/formats/default-1/{name}.npz",
        jaxde.Problem(sphere, np.full(dim, -5.0), 5, **options),
    )
    state = jaxde.load(file, jaxde.Optimizer(jaxde.default_algorithm(dim), problem, 900))
    with np.load(file) as saved:
        assert_same((state.population, state.best_x, state.nfev), (saved["members.x"], saved["best.x"], saved["nfev"]))
    result = jaxde.minimize(problem, key=KEY, budget=900, state=state)
    assert (result.nfev, result.fun) == (900, pytest.approx(len(options), abs=1e-6))


@pytest.mark.exhaustive
def test_the_first_releases_default_goes_on_between_ask_and_tell():
    opt = jaxde.Optimizer(jaxde.default_algorithm(3), jaxde.Problem(None, np.full(3, -5.0), 5), 900)
    state = jaxde.load(ROOT / "tests/formats/default-1/asked.npz", opt)
    candidates = state.proposal.points
    while not (state := opt.tell(state, (candidates**2).sum(1))).done:
        candidates, state = opt.ask(state, KEY)
    assert (state.nfev, state.best_fitness < 1e-9) == (900, True)


@pytest.mark.exhaustive
def test_the_default_with_constraints_resumes_bit_for_bit(tmp_path):
    problem = jaxde.Problem(sphere, np.full(3, -5.0), 5, constraints=lambda x: 1 - x[:2], equalities=lambda x: x[2] - 2)
    whole = jaxde.minimize(problem, key=KEY, budget=900)
    jaxde.save(
        tmp_path / "state", jaxde.minimize(problem, key=KEY, budget=900, callback=lambda state: state.nit == 9).state
    )
    state = jaxde.load(tmp_path / "state", jaxde.Optimizer(jaxde.default_algorithm(3), problem, 900))
    assert_same(jaxde.minimize(problem, key=KEY, budget=900, state=state), whole)


def format_2_optimizer():
    def simulate(x):
        return sphere(x), 1 - x, {"twice": 2 * x}

    return jaxde.Optimizer(
        jaxde.relay(pop_size=8), jaxde.Problem(simulate, [-5, -5], 5, constraints=True, has_aux=True), 300
    )


@pytest.mark.exhaustive
def test_format_2_opens_whole_and_goes_on():
    """The file is this optimizer's state after two steps. Never rewrite it."""
    opt = format_2_optimizer()
    state = jaxde.load(ROOT / "tests/formats/checkpoints-2/Relay.npz", opt)
    assert_same((state.nit, state.aux), (2, {"twice": 2 * state.best_x}))
    assert opt.advance(state, KEY).best_fitness == pytest.approx(2, abs=1e-6)


def test_format_3_opens_whole_and_goes_on():
    """The file is this optimizer's state after a step and an ask. Never rewrite it."""
    opt = jaxde.Optimizer(
        jaxde.de(pop_size=8), jaxde.Problem(sphere, [-5, -5], 5), 80, history_at=[16, 24, 80], trace=True
    )
    state = jaxde.load(ROOT / "tests/formats/checkpoints-3/traced.npz", opt)
    assert_same(state.traces["F"], np.array([0.5, np.nan, np.nan]))
    state = opt.tell(state, opt.problem.evaluate(state.proposal.points))
    assert_same(opt.advance(state, KEY).traces["F"], np.full(3, 0.5))


def test_a_format_3_run_under_constraint_handling_goes_on_as_it_did():
    """The file is this optimizer's state after a step, and the value is where release 0.2.0 went from it."""
    problem = jaxde.Problem(sphere, np.full(3, -5.0), 5, constraints=lambda x: 1 - x[:2])
    opt = jaxde.Optimizer(jaxde.jade(pop_size=8, constraint_handling=True), problem, 900)
    state = jaxde.load(ROOT / "tests/formats/checkpoints-3/handled.npz", opt)
    assert opt.advance(state, KEY, 100).best_fitness == pytest.approx(2.0655657148038764, rel=1e-9)


def assert_kept(state, file):
    with np.load(file) as saved:
        kept = state.population, state.active, state.best_x, state.best_fitness, state.nfev, state.nit, state.history
        names = "members.x", "members.present", "best.x", "best.fitness", "nfev", "nit", "history"
        assert_same(kept, tuple(saved[name] for name in names))


@pytest.mark.exhaustive
def test_the_second_releases_default_goes_on_with_a_new_round():
    """A callback of `minimize` saved this file. Never rewrite the files in default-3."""
    file = ROOT / "tests/formats/default-3/constrained.npz"
    problem = jaxde.Problem(sphere, np.full(3, -5.0), 5, constraints=lambda x: 1 - x[:2])
    options = {"budget": 900, "history_at": [10, 900], "trace": True}
    state = jaxde.load(file, jaxde.Optimizer(jaxde.default_algorithm(3), problem, **options))
    assert_kept(state, file)
    result = jaxde.minimize(problem, key=KEY, state=state, **options)
    assert (result.nfev, result.fun, result.traces["leg"][0]) == (900, pytest.approx(2, abs=1e-6), 0)
    with pytest.raises(ValueError, match="budget was '900'"):
        jaxde.load(file, jaxde.Optimizer(jaxde.default_algorithm(3), problem, **options | {"budget": 901}))


def test_the_second_releases_default_keeps_its_pending_proposal(tmp_path):
    file = ROOT / "tests/formats/default-3/asked.npz"
    opt = jaxde.Optimizer(jaxde.default_algorithm(3), jaxde.Problem(None, np.full(3, -5.0), 5), 900)
    jaxde.save(tmp_path / "again", jaxde.load(file, opt))
    state = jaxde.load(tmp_path / "again", opt)
    assert_kept(state, file)
    points, count = np.load(file)["proposal.points"], np.load(file)["proposal.size"]
    after = opt.tell(state, -np.arange(1.0, len(points) + 1))
    assert_same((after.nfev, after.best_x), (state.nfev + count, points[count - 1]))
    assert opt.ask(after, KEY)[1].counted.any()


def test_a_batch_of_the_second_releases_relay_with_its_own_de():
    file = ROOT / "tests/formats/default-3/batch.npz"
    opt = jaxde.Optimizer(jaxde.relay(search=jaxde.jade()), jaxde.Problem(sphere, np.full(3, -5.0), 5), 900)
    states = jaxde.load(file, opt)
    assert_same(states.best_x, np.load(file)["best.x"])
    assert opt.advance(jax.tree.map(lambda field: field[1], states), KEY, 40).best_fitness < 1e-9


def format_4_optimizer():
    hybrid = jaxde.chain(jaxde.phase(jaxde.jde(pop_size=8), evaluations=24), jaxde.cma_es(), jaxde.multi_start())
    return jaxde.Optimizer(hybrid, jaxde.Problem(sphere, [-5, -5], 5), 200)


def test_format_4_opens_whole_and_goes_on():
    """The file is this optimizer's state after four steps and an ask. Never rewrite it."""
    opt = format_4_optimizer()
    state = jaxde.load(ROOT / "tests/formats/checkpoints-4/chain.npz", opt)
    assert (state.nfev, state.counted.sum()) == (36, 6)
    state = opt.advance(opt.tell(state, opt.problem.evaluate(state.proposal.points)), KEY)
    assert (state.nfev, state.best_fitness < 1e-12) == (200, True)


def front_call(**options):
    return jaxde.pareto(lambda x: [x[0], 1 - x[0] + x[1]], [0, 0], 1, key=KEY, budget=400, size=10, **options)


def space_call(**options):
    space = {"rate": jaxde.Log(1e-3, 10), "n": jaxde.Integer(1, 5), "kind": jaxde.Choice(["a", "bb"])}
    return jaxde.maximize(
        lambda p: len(p["kind"]) * p["n"] - np.log(p["rate"]) ** 2, space, host=True, key=KEY, budget=400, **options
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "call", "best"), [("front", front_call, 0), ("space", space_call, 10)])
def test_the_third_releases_defaults_go_on(name, call, best):
    """A callback of the call saved each file, three generations in. Never rewrite them."""
    file = ROOT / f"tests/formats/checkpoints-4/{name}.npz"
    seen = []
    result = call(state=file, callback=lambda state: seen.append(int(state.nit)))
    assert (seen[0], result.nfev) == (4, 400)
    assert result.fun.min() == pytest.approx(best, abs=1e-3)


def test_a_phase_that_differs_is_named():
    hybrid = jaxde.chain(jaxde.phase(jaxde.jde(pop_size=9), evaluations=24), jaxde.cma_es(), jaxde.multi_start())
    opt = jaxde.Optimizer(hybrid, jaxde.Problem(sphere, [-5, -5], 5), 200)
    with pytest.raises(ValueError, match=r"\(algorithm.phases\[0\].solver.pop_size was 8 and is now 9\)"):
        jaxde.load(ROOT / "tests/formats/checkpoints-4/chain.npz", opt)


@pytest.mark.exhaustive
def test_a_chain_goes_on_with_another_batch_size(tmp_path):
    def optimizer(batch_size):
        problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5, host=True)
        return jaxde.Optimizer(jaxde.cma_es(), problem, 400, batch_size=batch_size)

    saved = optimizer(8).advance(optimizer(8).init(KEY), KEY, until=100)
    jaxde.save(tmp_path / "run", saved)
    opt = optimizer(16)
    for state in (jaxde.load(tmp_path / "run", opt), opt.resume(saved)):
        assert (state.nfev, state.best_fitness) == (saved.nfev, saved.best_fitness)
        assert opt.step(state, KEY).nfev == saved.nfev + 16


def format_5_call(**options):
    bounds = {"a": (-5, 5), "b": (-5, 5)}
    options = {"args": (1.0,), "algorithm": jaxde.de(pop_size=8), "host": True, "key": KEY, "budget": 80} | options
    return jaxde.minimize(lambda p, centre: (p["a"] - centre) ** 2 + p["b"] ** 2, bounds, **options)


def test_format_5_opens_whole_and_goes_on():
    """The file is this call's last state. Never rewrite it."""
    file = ROOT / "tests/formats/checkpoints-5/host.npz"
    assert format_5_call(state=file, budget=800).fun < 1e-9
    with pytest.raises(ValueError, match="value was"):
        format_5_call(state=file, budget=800, args=(2.0,))
