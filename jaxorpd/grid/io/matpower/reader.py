"""Reads the fields of a case from a `.m` file, a `.mat` file or a PYPOWER dict."""

import io
import os
import struct
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.grid.case import LARGEST_NETWORK_FILE
from jaxorpd.grid.io.matpower.columns import HEADINGS
from jaxorpd.grid.io.matpower.script import CaseData, parse_script
from jaxorpd.grid.io.matpower.values import DEEPEST_NESTING, MOST_CELLS, Budget, ScriptError
from jaxorpd.grid.io.matpower.writer import FIELD_NAME
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import MEGABYTE, read_bytes, read_text

# Solvers add these fields to a case. They are dropped, as they go stale when the controls change.
_SOLVER_FIELDS = ("order", "internal", "raw", "om", "et", "success", "iterations", "userfcn")
_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15
_MOST_CALLERS, _MOST_LOADED = 4, 50  # Limits on files that load others: in a chain, and in all.


def read_m(path: Path, callers: tuple[Path, ...] = (), budget: Budget | None = None) -> CaseData:
    """Run a `.m` file. The header includes those of the cases that it loads, for their credits."""
    budget = budget or Budget()
    loaded: dict[Path, CaseData] = {}

    def load(name: str) -> dict[str, Any] | None:
        if (other := _find_case_file(path, name)) is None:
            return None
        if other.resolve() in (*callers, path.resolve()) or len(callers) == _MOST_CALLERS:
            raise ScriptError(f"{other.name} loads itself, or too long a chain of other cases")
        if other not in loaded:
            budget.spend(MOST_CELLS / _MOST_LOADED)
            if other.suffix.lower() == ".mat":
                loaded[other] = read_mat(other)
            else:
                loaded[other] = read_m(other, (*callers, path.resolve()), budget)
        return loaded[other].fields

    data = parse_script(read_text(path, LARGEST_NETWORK_FILE), str(path), load, budget)
    credits = tuple(line for each in loaded.values() for line in each.header)
    return replace(data, header=data.header + credits)


def _find_case_file(path: Path, name: str) -> Path | None:
    """The case of this name beside ``path``. As in MATPOWER's loadcase, `.mat` comes first."""
    name = name.replace("\\", "/")
    names = [name] if name.lower().endswith((".m", ".mat")) else [f"{name}.mat", f"{name}.m"]
    # Path.is_file raises on too long a name.
    return next(filter(os.path.isfile, (path.parent / each for each in names)), None)


def read_dict(case: Mapping[str, Any], origin: str = "the PYPOWER case") -> CaseData:
    """Copy a PYPOWER case, without what a `.m` file cannot hold, such as callbacks."""
    fields = _struct({k: v for k, v in case.items() if k not in _SOLVER_FIELDS}, origin, 0)
    for name in HEADINGS:
        if name in case and name not in fields:
            raise InputError(f"{origin}: {name} must be a table of real numbers in equal rows")
        if name in fields and np.ndim(case[name]) == 1:
            fields[name] = fields[name].T
    return CaseData(origin, fields)


def read_mat(path: Path) -> CaseData:
    from scipy.io import loadmat

    data = read_bytes(path, LARGEST_NETWORK_FILE)
    if data.startswith(b"# Created by Octave") or data[124:128] in (b"\0\x02IM", b"\x02\0MI"):
        raise InputError(
            f"{path}: Octave's text format and MATLAB's v7.3 are not supported; "
            "save the case with save('-v7', FILE, 'mpc'), or as a .m file"
        )
    try:
        _check_unpacked_size(data)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy raises a dozen kinds of error on a damaged file.
        raise InputError(f"{path}: not a readable MAT-file: {error}") from None
    found = _struct(variables, str(path), 0)
    cases = {
        name: value
        for name, value in found.items()
        if isinstance(value, dict) and "bus" in map(str.lower, value)
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path} holds several cases ({', '.join(cases)}); name one of them mpc")
    return read_dict(cases.get("mpc") or next(iter(cases.values()), found), str(path))


def _check_unpacked_size(data: bytes) -> None:
    order = "<" if data[126:128] == b"IM" else ">"
    position, left = _MAT_HEADER_BYTES, 2 * LARGEST_NETWORK_FILE
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8 + size
        if kind == _MAT_COMPRESSED:
            left -= len(zlib.decompressobj().decompress(data[position - size : position], left))
        if left <= 0:
            raise ValueError(
                f"it unpacks to more than the limit of {2 * LARGEST_NETWORK_FILE // MEGABYTE} MB"
            )


def _struct(fields: Mapping[Any, Any], origin: str, depth: int) -> dict[str, Any]:
    if depth > DEEPEST_NESTING:
        raise InputError(f"{origin}: structs nested deeper than the limit of {DEEPEST_NESTING}")
    values = {
        name: _value(value, origin, depth)
        for name, value in fields.items()
        if isinstance(name, str) and FIELD_NAME.fullmatch(name)
    }
    return {name: value for name, value in values.items() if value is not None}


def _value(value: Any, origin: str, depth: int) -> Any:
    """Convert to one of the types that the `.m` parser gives. Returns None if none fits."""
    if isinstance(value, Mapping):
        return _struct(value, origin, depth + 1)
    try:
        table = np.array(value)
    except ValueError:
        return None
    if table.dtype.names and table.size == 1:
        return _struct(dict(zip(table.dtype.names, table.item(), strict=True)), origin, depth + 1)
    if table.ndim > 2:
        return None
    if table.dtype.kind == "c" and not table.imag.any():
        table = table.real
    shape = table.shape if table.ndim == 2 else (table.size, 1)
    if table.dtype.kind in "biuf":
        return float(table.item()) if table.size == 1 else table.astype(float).reshape(shape)
    if table.dtype.kind == "U" and table.size <= 1:
        return "".join(table.flat)
    cells = [_cell(each) for each in table.flat] if table.dtype.kind in "UO" else [None]
    return None if None in cells else np.array(cells, object).reshape(shape)


def _cell(value: Any) -> float | str | None:
    if isinstance(value, np.ndarray) and value.size <= 1:
        value = value.item() if value.size else ""
    if isinstance(value, str):
        return str(value)
    return float(value) if isinstance(value, int | float | np.integer | np.floating) else None
