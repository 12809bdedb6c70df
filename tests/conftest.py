import gc
import inspect
import os
import re
import signal
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest
from jax._src import compiler

from jaxde._base import programs, store
from jaxde.optimizer import batch

os.environ["JAXDE_CACHE"] = "off"
jax.config.update("jax_enable_x64", True)
# Tracing is most of the tests' time, and these two take a seventh off it.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
hypothesis.settings.load_profile("seeded")
# A job in the background ignores Ctrl-C, and so would its children. The tests that send one would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)


MAPS = Path("/proc/self/maps")
MOST_MAPS = 20_000  # of the 65,530 that Linux allows
QUICKLY = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICKLY["xla_cpu_use_fusion_emitters"] = False


def pytest_configure(config):
    """The workers share a store of programs, which starts empty unless JAXDE_TEST_STORE names an earlier one."""
    if "JAXDE_TEST_STORE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXDE_TEST_STORE"] = folder.name


def can_share_programs(request):
    """A test that patches the package or counts compilations must compile its own."""
    source = inspect.getsource(request.function)
    return request.path.name not in ("test_store.py", "test_stepped.py") and not re.search(
        "monkeypatch|mock|compilations", source
    )


def forget_programs():
    jax.clear_caches()
    programs.KEPT.places.cache_clear()
    batch.executables.KEPT.places.cache_clear()


@pytest.fixture(autouse=True)
def compile_quickly(request, monkeypatch):
    """Most tests run for a moment and would spend their time in XLA's optimiser, so it is switched off for them.

    A test with the mark `optimised` is compiled as it is for users, and shares no program with the others.
    Names of algorithms in the mark confine it to those.
    """
    usual = compiler.get_compile_options

    def quick(*arguments, env_options_overrides=None, **others):
        return usual(*arguments, env_options_overrides=QUICKLY | (env_options_overrides or {}), **others)

    mark = request.node.get_closest_marker("optimised")
    if mark and (not mark.args or request.getfixturevalue("name") in mark.args):
        forget_programs()
        request.addfinalizer(forget_programs)
    else:
        monkeypatch.setattr(compiler, "get_compile_options", quick)
        if can_share_programs(request):
            monkeypatch.setattr(store, "folder", lambda: Path(os.environ["JAXDE_TEST_STORE"]))
            monkeypatch.setattr(store, "_shrink", lambda place: None)


@pytest.fixture(autouse=True)
def one_core_each(request, monkeypatch):
    """Every core runs a test already, so only the drivers' tests compile later phases on another."""
    if request.path.parent.name != "drivers":
        monkeypatch.setattr("jaxde.drivers.ahead.core_count", lambda: 1)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A process can hold only so many compiled programs before it runs out of memory maps."""
    yield
    # Forgetting costs time, since JAX then traces its own functions again.
    if not MAPS.exists() or MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        forget_programs()
