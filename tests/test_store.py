"""Programs on disk: they are found without tracing, and nothing that is wrong with them changes a result."""

import errno
import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxde
from jaxde._base import keys, programs, store

from helpers import KEY, ROOT, assert_same, bowl, compilations


def forget():
    jax.clear_caches()
    programs.KEPT.places.cache_clear()


def run(algorithm=None):
    """Return a result as a new process would get it, and the solvers' programs that had to be compiled."""
    forget()
    algorithm = algorithm or jaxde.de(pop_size=8)
    with compilations() as events:
        result = jaxde.minimize(bowl, [-5, -5], 5, host=True, algorithm=algorithm, key=KEY, budget=40)
    return result, [event for event in events if "_turn" in event["fun_name"]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", str(tmp_path))
    yield tmp_path / "programs"
    forget()


@pytest.fixture(scope="module")
def expected():
    return run()[0]


def test_a_stored_program_is_used_and_gives_the_same_run(expected, folder):
    assert run()[1]
    result, compiled = run()
    assert not compiled
    assert_same(result, expected)


def test_a_new_loop_takes_what_a_stored_program_gives(folder):
    def solve(centre):
        forget()
        options = {"algorithm": jaxde.de(pop_size=8), "key": KEY, "budget": 10**6, "target": 1e-6}
        return jaxde.minimize(lambda x: ((x - centre) ** 2).sum(), [-5, -5], 5, **options)

    assert solve(1.0).status == solve(np.arange(2.0)).status == jaxde.Status.TARGET


def damage(folder, monkeypatch):
    for number, file in enumerate(folder.iterdir()):
        data = file.read_bytes()
        file.write_bytes([b"", data[:-9], data[:200] + bytes(8) + data[208:-1] + b"?"][number % 3])


def swap(folder, monkeypatch):
    files = sorted(folder.iterdir())
    contents = [file.read_bytes() for file in files]
    for file, content in zip(files, contents[1:] + contents[:1], strict=True):
        file.write_bytes(content)


def fail(*_, **__):
    raise RuntimeError("not on this version of JAX")


TROUBLES = {
    "damaged": damage,
    "swapped": swap,
    "open to others": lambda folder, _: folder.chmod(0o777),
    "files open to others": lambda folder, _: [file.chmod(0o666) for file in folder.iterdir()],
    "another user's": lambda _, monkeypatch: monkeypatch.setattr(os, "getuid", lambda: 4242),
    "cannot be loaded": lambda _, monkeypatch: monkeypatch.setattr(serialize_executable, "deserialize_and_load", fail),
    "other flags": lambda _, monkeypatch: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
    "another processor": lambda _, monkeypatch: monkeypatch.setattr(keys, "_toolchain", lambda: "another"),
    "switched off": lambda _, monkeypatch: monkeypatch.setenv("JAXDE_CACHE", "off"),
}


@pytest.mark.parametrize(
    "trouble", [pytest.param(name, marks=() if name == "damaged" else pytest.mark.exhaustive) for name in TROUBLES]
)
def test_a_doubtful_store_means_compiling(trouble, expected, folder, monkeypatch):
    run()
    TROUBLES[trouble](folder, monkeypatch)
    result, compiled = run()
    assert compiled
    assert_same(result, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("trouble", ["a file", "full", "read-only", "cannot serialise"])
def test_a_store_that_cannot_be_written(trouble, expected, folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC if trouble == "full" else errno.EROFS, trouble)

    if trouble == "a file":
        folder.write_text("not a folder")
    elif trouble == "cannot serialise":
        monkeypatch.setattr(serialize_executable, "serialize", fail)
    else:
        monkeypatch.setattr(type(folder), "replace", refuse)
    assert_same(run()[0], expected)
    assert run()[1] and not list(folder.glob("*.partial"))


@pytest.mark.exhaustive
def test_other_settings_of_jax_get_other_programs(folder):
    run()
    with jax.default_matmul_precision("highest"):
        assert run()[1]


@pytest.mark.exhaustive
def test_a_users_own_part_is_never_stored(folder):
    factor = [1.0]

    def mutation(gen, F):
        return factor[0] * gen[gen.donors(1)[0]]

    first, _ = run(jaxde.Recipe(pop_size=8, mutation=mutation))
    factor[0] = 0.5
    second, compiled = run(jaxde.Recipe(pop_size=8, mutation=mutation))
    assert compiled and first.fun != second.fun


def test_only_whole_values_are_described():
    assert len({keys.describe(value) for value in (1, 1.0, True, "1", (1,), [1], np.int32(1), np.dtype("i4"))}) == 8
    for value in (bowl, lambda: 0, object(), np.zeros(2), jax.tree.structure(jaxde.de(repair=lambda *parts: parts[1]))):
        with pytest.raises(keys.Undescribable):
            keys.describe((1, value))


def test_the_programs_that_were_used_longest_ago_are_dropped(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        store.save(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    assert store.load("a") == bytes(1000)
    store.save("d", bytes(1000))
    assert [key for key in "abcd" if store.load(key)] == ["a", "c", "d"]


SCRIPT = """
import json, jax, jaxde
names = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, fun_name="", **__: names.append(fun_name))
result = jaxde.minimize(lambda x: abs(x - 1).sum(), [-5, -5], 5, algorithm="CMA-ES", key=jax.random.key(0), budget=90)
print(json.dumps([float(result.fun), any("_turn" in name for name in names)]))
"""


def in_new_processes(count, cwd=ROOT, **variables):
    options = {"cwd": cwd, "env": os.environ | variables, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", SCRIPT], **options) for _ in range(count)]
    return [json.loads(process.communicate()[0]) for process in processes]


@pytest.mark.exhaustive
def test_new_processes_at_once_and_after_an_edit_of_the_source(folder, tmp_path):
    """CMA-ES calls LAPACK, which a new process has not started."""
    copy = tmp_path / "checkout"
    shutil.copytree(ROOT / "jaxde", copy / "jaxde", ignore=shutil.ignore_patterns("__pycache__"))
    (value, _), (other, _) = in_new_processes(2, copy)
    assert [other, *in_new_processes(1, copy)] == [value, [value, False]]
    source = copy / "jaxde/solvers/cma/solver.py"
    source.write_text(source.read_text("utf-8").replace("_MAX_DEVIATION = 1 / 3", "_MAX_DEVIATION = 1 / 99"), "utf-8")
    [(edited, was_traced)] = in_new_processes(1, copy)
    assert was_traced and edited != value


@pytest.mark.exhaustive
def test_beside_the_cache_of_jax(folder, tmp_path):
    variables = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    [(value, _)] = in_new_processes(1, **variables)
    assert in_new_processes(1, **variables) == [[value, False]]
    shutil.rmtree(folder)
    assert in_new_processes(1, **variables) == [[value, True]]
    assert in_new_processes(1)[0][0] == value
