import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import cli
from jaxde.benchmarks import kernels
from jaxde.optimizer import batch
from jaxde.study.running import check

pytestmark = pytest.mark.optimised


@pytest.fixture
def fresh_programs():
    def forget():
        batch.executables.KEPT.places.cache_clear()
        jax.clear_caches()

    forget()
    yield
    forget()


def test_the_functions_give_their_reference_values_in_a_studys_program():
    assert check.wrong_functions("cec2013", [1, 8, 14]) == []


def test_every_function_has_reference_values():
    with np.load(check.REFERENCES) as references:
        stored = {name.removesuffix("/values") for name in references if name.endswith("/values")}
    assert stored == {f"{suite.name}/{number}" for suite in check.distinct_suites() for number in suite.functions}


def test_a_noisy_function_is_checked_without_its_noise():
    assert check.wrong_functions("cec2005", [4]) == []


def test_a_wrong_function_is_found(monkeypatch, fresh_programs):
    monkeypatch.setattr(kernels, "total", lambda terms, weights=None: 1.000001 * terms.sum(axis=-1))
    assert check.wrong_functions("mondal", [1]) == [1]


@pytest.mark.exhaustive
def test_a_wrong_arctan_is_found(monkeypatch, fresh_programs):
    assert check.wrong_algorithms(["CoBiDE"]) == check.wrong_elementary_functions() == []
    batch.executables.KEPT.places.cache_clear()
    monkeypatch.setattr(jnp, "arctan", lambda x: 0 * x)
    assert check.wrong_algorithms(["CoBiDE"]) == ["CoBiDE"]
    assert set(check.wrong_elementary_functions()) == {"arctan"}


@pytest.mark.exhaustive
def test_matrix_products_with_fewer_digits_are_found():
    assert check.wrong_float32_searches() == []
    with pytest.MonkeyPatch.context() as patch:
        problem = check.Problem
        patch.setattr(
            check, "Problem", lambda fun, *box: problem(lambda x: fun(jax.lax.reduce_precision(x, 8, 10)), *box)
        )
        assert check.wrong_float32_searches() == ["jDE", "JADE"]


def test_a_mismatch_fails_the_command(monkeypatch, capsys):
    monkeypatch.setattr(check, "wrong_float32_searches", list)
    monkeypatch.setattr(check, "wrong_algorithms", lambda: ["jSO"])
    monkeypatch.setattr(check, "wrong_functions", lambda suite: [])
    assert cli.main(["check"]) == 1
    assert {"WRONG:", "jSO", "FAILED:", jax.__version__ + ",", "Speed:"} <= set(capsys.readouterr().out.split())


@pytest.mark.slow
def test_the_command_passes(capsys):
    assert cli.main(["check"]) == 0
    assert "PASSED" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_the_option_that_miscompiles_is_found():
    program = """
import jax
from jaxde.study.running import check
jax.config.update("jax_enable_x64", True)
print(check.wrong_elementary_functions() and check.wrong_algorithms(["L-SHADE"]) + ["arctan"])
"""
    flags = {"XLA_FLAGS": "--xla_cpu_prefer_vector_width=512"}
    found = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | flags, capture_output=True, text=True, check=True
    )
    if found.stdout.strip() == "[]":
        pytest.skip("this JAX and processor compile arctan rightly with that option")
    assert found.stdout.strip() == "['L-SHADE', 'arctan']"
