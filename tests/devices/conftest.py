import jax
import pytest

from jaxde._base import surroundings


@pytest.fixture
def devices():
    """The GPUs. With JAX_NUM_CPU_DEVICES=4, all CPU devices but the first stand in for them."""
    if jax.default_backend() != "cpu":
        return jax.local_devices()
    if jax.local_device_count() == 1:
        pytest.skip("JAX has found no GPU; set JAX_NUM_CPU_DEVICES=4 to run this on CPU devices")
    return jax.local_devices()[1:]


@pytest.fixture
def cpu():
    return jax.local_devices(backend="cpu")[0]


@pytest.fixture
def accelerator(devices, cpu, monkeypatch):
    """Make the first of the devices JAX's default, and let jaxde take it for an accelerator."""
    if devices[0].platform == "cpu":
        monkeypatch.setattr(surroundings, "host_device", lambda: None if jax.default_device.value == cpu else cpu)
    with jax.default_device(devices[0]):
        yield devices[0]
