"""Optimal reactive power dispatch and feeder planning on a batched JAX power flow.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.3.0"

# JAX is not imported here, so that `jaxorpd --help` stays instant.
if "jax" in sys.modules:
    importlib.import_module("jaxorpd.support.jax_setup")
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "Control": "problem.controls",
    "FunctionProblem": "problem.function",
    "InputError": "support.errors",
    "Notice": "support.errors",
    "audit": "published.audit",
    "load": "runs.load",
    "load_result": "runs.record",
    "save": "runs.folder",
    "solve": "runs.solve",
    "sweep": "experiments",
    "write_report": "report",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxorpd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxorpd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
