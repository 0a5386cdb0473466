"""Importing this sets JAX's precision, dispatch and CPU devices. It starts no back end."""

import os
from contextlib import suppress

import jax

from jaxorpd.support.errors import InputError
from jaxorpd.support.hardware import usable_cores


def _cores() -> int:
    limit = os.environ.get("JAXORPD_CORES", "").strip()
    if limit and not (limit.isdecimal() and int(limit) > 0):
        raise InputError(f"JAXORPD_CORES must be a whole number from 1, not {limit!r}")
    return min(usable_cores(), int(limit)) if limit else usable_cores()


jax.config.update("jax_enable_x64", True)
# Asynchronous dispatch takes longer than many of our calls. JAX reads this when it starts.
jax.config.update("jax_cpu_enable_async_dispatch", False)
_chosen_by_user = jax.config.values["jax_num_cpu_devices"] >= 0 or (
    "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
)
if not _chosen_by_user:
    with suppress(RuntimeError):  # JAX is running already, and its devices are fixed
        jax.config.update("jax_num_cpu_devices", _cores())
