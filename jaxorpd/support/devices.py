"""The choice of device, and its memory."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import jax

from jaxorpd.support import jax_setup  # noqa: F401
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.hardware import usable_memory
from jaxorpd_kernels import placement

KINDS = ("cpu", "gpu")


class OutOfMemory(jax.errors.JaxRuntimeError, InputError):
    """XLA found no room for an array. A program that catches JAX's own error catches this too."""


@contextmanager
def using(device: str | None) -> Iterator[None]:
    """Compute on all devices of a kind within the block; None leaves JAX's choice alone."""
    if device is not None and device not in KINDS:
        raise unknown_name("device", device, KINDS)
    if device is not None and device not in present():
        message = f"JAX finds no {device} on this machine."
        if device == "gpu":
            message += ' For an NVIDIA GPU, install with pip install ".[cuda]".'
        raise InputError(message)
    with jax.default_device(device) if device else nullcontext(), explaining_lack_of_memory():
        yield


def memory() -> int:
    """The bytes that this process may use on its device."""
    return placement.accelerator_memory() or usable_memory()


@contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
        if isinstance(error, InputError) or "RESOURCE_EXHAUSTED" not in str(error):
            raise
        if placement.accelerator_memory() is None:
            raise OutOfMemory(
                "out of memory: use a smaller population, or fewer vectors or workers"
            ) from error
        raise OutOfMemory(
            f"the GPU is out of memory, of which this process may use {memory() / 1e9:.1f} GB. "
            "Use a smaller population, or fewer vectors or workers, stop other programs on the "
            "GPU, or compute on the CPU."
        ) from error


def present() -> list[str]:
    found = []
    for kind in KINDS:
        with suppress(RuntimeError):
            jax.local_devices(backend=kind)
            found.append(kind)
    return found
