"""The choice of device."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import jax

from jaxorpd.support import jax_setup  # noqa: F401
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.hardware import processor_name
from jaxorpd_kernels import placement

KINDS = ("cpu", "gpu")


def using(device: str | None) -> AbstractContextManager[Any]:
    """Compute on all devices of a kind within the block; None leaves JAX's choice alone."""
    if device is None:
        return nullcontext()
    if device not in KINDS:
        raise unknown_name("device", device, KINDS)
    if device not in present():
        advice = ' For an NVIDIA GPU, install with pip install ".[cuda]".' * (device == "gpu")
        raise InputError(f"JAX finds no {device} on this machine.{advice}")
    return jax.default_device(device)


def present() -> list[str]:
    found = []
    for kind in KINDS:
        with suppress(RuntimeError):
            jax.local_devices(backend=kind)
            found.append(kind)
    return found


def description() -> dict[str, Any]:
    """The devices in use."""
    devices = placement.devices()
    kind = devices[0].platform
    name = processor_name() if kind == "cpu" else devices[0].device_kind
    return {"kind": kind, "name": name, "count": len(devices)}
