import hypothesis
import jax
import pytest
from jax._src import compiler

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def compile_quickly(request):
    """Most tests run for a moment and would spend their time in XLA's optimiser, so it is switched off for them.

    A module with the mark `optimised` is compiled as it is for users.
    """
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    usual = compiler.get_compile_options

    def quick(*arguments, env_options_overrides=None, **others):
        return usual(*arguments, env_options_overrides=options | (env_options_overrides or {}), **others)

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("optimised"):
            patch.setattr(compiler, "get_compile_options", quick)
        yield


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A process can hold only so many compiled programs before it runs out of memory maps."""
    yield
    jax.clear_caches()
