"""Imports OpenDSS so that any thread may call it.

The library keeps the address of the environment as it was on loading, and reads it whenever a new
thread first calls in. The C library may free that memory as soon as a variable is added.
"""

import ctypes
import functools
import importlib
import itertools
import sys
from typing import Any

_NATIVE = "dss_python_backend"


@functools.cache
def opendss() -> Any:
    """The module ``opendssdirect``."""
    if sys.platform == "linux" and _NATIVE not in sys.modules:
        _move_environment_for_good()
        importlib.import_module(_NATIVE)
    return importlib.import_module("opendssdirect")


def _move_environment_for_good() -> None:
    """``setenv`` frees only a table that it made itself, so this copy stays readable."""
    libc, pointer = ctypes.CDLL(None), ctypes.c_void_p
    environ = ctypes.POINTER(pointer).in_dll(libc, "environ")
    entries = list(itertools.takewhile(bool, map(environ.__getitem__, itertools.count())))
    libc.calloc.restype = ctypes.POINTER(pointer)
    table = libc.calloc(len(entries) + 1, ctypes.sizeof(pointer))
    for k, entry in enumerate(entries):
        table[k] = entry
    environ.contents = table.contents
