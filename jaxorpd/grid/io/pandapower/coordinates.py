"""Reads the coordinates of a net's buses. No power flow needs them, so bad ones are skipped."""

import json
import math
from contextlib import suppress

from jaxorpd.grid.io.pandapower.document import Document
from jaxorpd.grid.network import ElementId

_UNREADABLE = (ValueError, LookupError, TypeError, OverflowError, RecursionError)


def bus_coordinates(document: Document) -> dict[ElementId, tuple[float, float]]:
    """Each bus's x and y, from pandapower 3's GeoJSON in ``geo`` or version 2's ``bus_geodata``."""
    coordinates = {}
    for name in ("bus_geodata", "bus"):
        for bus, row in _rows(document, name).items():
            with suppress(*_UNREADABLE):
                x, y = map(float, _point(row["geo"]) if name == "bus" else (row["x"], row["y"]))
                if math.isfinite(x) and math.isfinite(y):
                    coordinates[bus] = x, y
    return coordinates


def _rows(document: Document, name: str) -> dict[ElementId, dict]:
    try:
        table = json.loads(document.entries[name]["_object"])
        rows = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
        return dict(zip(table["index"], rows, strict=True))
    except _UNREADABLE:
        return {}


def _point(geo: str | dict) -> list[float]:
    return (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
