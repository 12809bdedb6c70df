import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A process can hold only so many compiled programs before it runs out of memory maps."""
    yield
    jax.clear_caches()
