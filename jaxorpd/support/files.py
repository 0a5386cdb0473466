"""Atomic writes, CSV that spreadsheets cannot run as formulas, and strict JSON."""

import csv
import io
import json
import math
import os
import re
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.support.errors import InputError
from jaxorpd.support.text import read_text

DEEPEST_JSON = 32  # levels of nesting
_TOO_DEEP = f"it is nested more than {DEEPEST_JSON} levels deep"
_STR_OR_INT = str, int
# Text that a spreadsheet would run as a formula, after any number of escaping quotes.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r])")


class HeldOpenError(PermissionError):
    """A file cannot be replaced although its folder is writable, as when Excel has it open."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden sibling to write. It takes the place of ``path`` if the block succeeds."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        try:
            draft.replace(path)
        except PermissionError as error:
            reason = f"{error.strerror}. Another program may have it open"
            raise HeldOpenError(error.errno, reason, str(path)) from None
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        if draft.exists():
            draft.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    """Text is written as UTF-8, with its line ends as they are."""
    with replacing(path) as draft:
        draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)


def csv_text(table: Mapping[str, Sequence[Any]]) -> str:
    """Columns as CSV. Numbers keep every digit; None and NaN are empty; a list is space-joined."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_csv_cell, table))
    writer.writerows(map(_csv_cell, row) for row in zip(*table.values(), strict=True))
    return buffer.getvalue()


def _csv_cell(cell: Any) -> Any:
    cell = json_ready(cell)
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, list):
        cell = " ".join(map(str, cell))
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescape_cell(cell: str) -> str:
    """Take off the quote that ``csv_text`` puts before text that looks like a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def json_ready(value: Any) -> Any:
    """Plain lists, dicts and scalars, with None for NaN and infinity, which JSON lacks."""
    if value is None or isinstance(value, _STR_OR_INT):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): json_ready(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        is_plain = array.dtype.kind in "biuf" and np.isfinite(array).all()
        return array.tolist() if is_plain else json_ready(array.tolist())
    raise TypeError(f"a {type(value).__name__} cannot be written as JSON")


def json_text(value: Any, indent: int | None = 2) -> str:
    """ASCII JSON that any parser accepts, with a closing line end."""
    try:  # Most values need no conversion, and this is far quicker.
        return json.dumps(value, indent=indent, allow_nan=False) + "\n"
    except (TypeError, ValueError):
        return json.dumps(json_ready(value), indent=indent, allow_nan=False) + "\n"


def read_json(path: Path) -> Any:
    return parse_json(read_text(path), str(path))


def parse_json(text: str, source: str) -> Any:
    """Parse JSON, and refuse what Python's parser accepts: NaN, repeated keys and deep nesting."""
    try:
        value = json.loads(text, object_pairs_hook=_without_repeats)
        _check_values(value, ())
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{source}, {place}: not valid JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{source}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} appears twice in one object")
    return found


def _check_values(value: Any, keys: tuple[str | int, ...]) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        place = "".join(f"[{key!r}]" for key in keys) or "its value"
        raise ValueError(f"{place} is {json.dumps(value)}, which is not a finite number")
    if isinstance(value, dict | list):
        if len(keys) >= DEEPEST_JSON:
            raise ValueError(_TOO_DEEP)
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            _check_values(each, (*keys, key))


def check_format(stored: Any, kind: str, newest: int, source: object) -> None:
    """Refuse a JSON object unless it has ``"format": kind`` and a version that we can read."""
    if not isinstance(stored, dict) or stored.get("format") != kind:
        raise InputError(f"{source} is not a {kind} file")
    version = stored.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{source}: its version must be a whole number from 1, not {version!r}")
    if version > newest:
        raise InputError(
            f"{source} has format version {version}, and this jaxorpd reads up to version "
            f"{newest}. Upgrade jaxorpd."
        )
