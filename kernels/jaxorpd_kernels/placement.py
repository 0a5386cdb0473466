"""The devices that a population is spread over."""

import jax


def devices() -> list[jax.Device]:
    """All devices of the default platform, or the one that the user has made the default."""
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def accelerator_memory() -> int | None:
    """Bytes that JAX may use on each device, or None on a CPU."""
    device = devices()[0]
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)
