"""Writes a case struct as a `.m` file of plain assignments."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxorpd.grid.io.matpower.columns import HEADINGS
from jaxorpd.support.text import one_line

FIELD_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)


def case_text(name: str, fields: Mapping[str, Any], comment: Sequence[str] = ()) -> str:
    """The file's text. Numbers keep every digit, and no text can escape its string or comment."""
    lines = [f"function mpc = {name}"]
    for line in comment:
        lines.append(f"% {one_line(line.removeprefix('%').removeprefix(' '))}".rstrip())
    return "\n".join([*lines, *_assignments("mpc", fields)]) + "\n"


def _assignments(struct: str, fields: Mapping[str, Any]) -> Iterator[str]:
    for name, value in fields.items():
        if isinstance(value, Mapping):
            yield from _assignments(f"{struct}.{name}", value)
        elif isinstance(value, np.ndarray):
            opening, closing = "{}" if value.dtype == object else "[]"
            yield ""
            if struct == "mpc" and name in HEADINGS:
                yield "%\t" + HEADINGS[name].replace(" ", "\t")
            yield f"{struct}.{name} = {opening}"
            yield from ("\t" + "\t".join(map(_literal, row)) + ";" for row in value.tolist())
            yield f"{closing};"
        else:
            yield f"{struct}.{name} = {_literal(value)};"


def _literal(value: float | str) -> str:
    if isinstance(value, str):
        return "'" + one_line(value, len(value)).replace("'", "''") + "'"
    if math.isfinite(value):
        return repr(float(value)).removesuffix(".0")
    return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
