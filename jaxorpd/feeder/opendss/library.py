"""Imports OpenDSS so that any thread may call it, such as XLA's or a Dask worker's.

On Linux the library keeps the address of the environment as it was on loading, and reads it
whenever a new thread first calls in. The C library may free that memory as soon as a variable is
added. The user may have loaded it long before us, so we point it to a copy that stays.
"""

import ctypes
import functools
import importlib
import mmap
import os
import re
import struct
import sys
from pathlib import Path
from typing import Any

import numpy as np

# Free Pascal's name for that address on x86-64 and on ARM. The library does not export it.
_ENVIRONMENT = (b"U_$SYSTEM_$$_ENVP", b"operatingsystem_parameter_envp")
_EXPORTED = "DSS_Start"
# Of a 64-bit ELF file (man 5 elf).
_SECTION = np.dtype("u4, u4, u8, u8, u8, u8, u4, u4, u8, u8")
_SYMBOL = np.dtype("u4, u1, u1, u2, u8, u8")
_SYMBOL_TABLE = 2


@functools.cache
def opendss() -> Any:
    """The module ``opendssdirect``."""
    module = importlib.import_module("opendssdirect")
    if sys.platform == "linux" and sys.maxsize > 2**32:
        mapped = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
        for path in {line.split(maxsplit=5)[-1] for line in mapped if "/libdss_capi" in line}:
            _give_lasting_environment(Path(path))
    return module


def _give_lasting_environment(library: Path) -> None:
    exported, *places = _symbol_values(library, _EXPORTED.encode(), *_ENVIRONMENT)
    if exported is None:
        return
    loaded = ctypes.cast(ctypes.CDLL(str(library))[_EXPORTED], ctypes.c_void_p).value or 0
    for place in filter(None, places):
        variable = ctypes.c_void_p.from_address(loaded - exported + place)
        variable.value = ctypes.addressof(_environment_copy())


@functools.cache
def _environment_copy() -> "ctypes.Array[ctypes.c_char_p]":
    entries = [b"=".join(each) for each in os.environb.items()]
    copy = (ctypes.c_char_p * (len(entries) + 1))(*entries)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(copy))  # it must outlive the interpreter's exit
    return copy


def _symbol_values(library: Path, *names: bytes) -> list[int | None]:
    """Each symbol's address within the library, or None if it has no such symbol."""
    try:
        with library.open("rb") as file:
            image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # it was upgraded while we ran
        return [None] * len(names)
    start, count = struct.unpack_from("=Q12xH", image, 0x28)
    sections = np.frombuffer(image, _SECTION, count, start).tolist()
    values: dict[bytes, int] = {}
    for _, kind, _, _, offset, size, strings, *_ in sections:
        if kind == _SYMBOL_TABLE:
            symbols = np.frombuffer(image, _SYMBOL, size // _SYMBOL.itemsize, offset)
            first, length = sections[strings][4:6]
            table = image[first : first + length]
            for name in names:
                # A linker may keep a name only as the end of a longer one.
                starts = [each.start() for each in re.finditer(re.escape(name) + b"\0", table)]
                if (found := symbols["f4"][np.isin(symbols["f0"], starts)]).size:
                    values[name] = int(found[0])
    return [values.get(name) for name in names]
