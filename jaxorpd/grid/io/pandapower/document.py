"""A pandapower net as plain JSON data, decoded and edited without pandapower's loader.

That loader imports the modules and builds the classes that a file names, and opens the paths that
it finds in place of a table. This module does none of that.
"""

import copy
import functools
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd
from pandapower.io_utils import PPJSONEncoder

from jaxorpd.grid.case import LARGEST_NETWORK_FILE, check_size
from jaxorpd.grid.network import ElementId
from jaxorpd.support.errors import InputError
from jaxorpd.support.text import one_line, read_text

_PLAIN_DTYPE = re.compile(r"bool|u?int(32|64)|float(32|64)")
_TEXT_DTYPES = ("object", "string", "str")
_OBJECT_MARK = re.compile(r'"_(module|class)\\*+"\s*+:\s*+\\*+"([^"\\]*+)')
_ALLOWED = {
    "module": re.compile(r"(pandapower|pandas|numpy|geopandas|shapely|networkx)(\.\w+)*|builtins"),
    "class": re.compile(
        r"[A-Z]\w*|pandapowerNet|array|bool_?|str_?|(u?int|float|complex)\d*"
        r"|tuple|set|frozenset|method|function"
    ),
}
CURVE_TABLE = "q_capability_curve_table"
_SCALARS = ("name", "f_hz", "sn_mva", "version", "format_version")
# Tables of objects and coordinates, which no power flow reads.
_UNREAD = ("controller", "characteristic", "group", "bus_geodata", "line_geodata", "output_writer")
_UNREADABLE = (ValueError, LookupError, TypeError, OverflowError, RecursionError)
_create_net_once = functools.cache(pandapower.create_empty_network)


@dataclass(frozen=True)
class Document:
    origin: str  # The name of the net in messages.
    entries: Mapping[str, Any]  # The net's tables and settings, still in their JSON form.

    @classmethod
    def read(cls, path: Path) -> "Document":
        text = read_text(path, LARGEST_NETWORK_FILE)
        document = cls._parse(text, str(path))
        # Unknown Python objects are never built here, but best.json would pass them on.
        for mark in _OBJECT_MARK.finditer(text):
            if not _ALLOWED[mark[1]].fullmatch(mark[2]):
                line = text.count("\n", 0, mark.start()) + 1
                raise InputError(
                    f"{path}, line {line}: the file asks for the Python {mark[1]} "
                    f"{one_line(mark[2], 60)!r}, and jaxorpd runs no code from a file. If you "
                    "trust it, load it with pandapower and pass the net to jaxorpd.load"
                )
        return document

    @classmethod
    def of_net(cls, net: Any) -> "Document":
        origin = "the pandapower net"
        with pandapower_errors(origin, "cannot store it"):
            text = str(pandapower.to_json(net))
        return cls._parse(text, origin)

    @classmethod
    def _parse(cls, text: str, origin: str) -> "Document":
        stored = _loads(text, origin)
        is_net = isinstance(stored, dict) and stored.get("_class") == "pandapowerNet"
        entries = stored.get("_object") if is_net else None
        entries = _loads(entries, origin) if isinstance(entries, str) else entries
        if not isinstance(entries, dict) or not {"bus", "shunt"} <= entries.keys():
            raise InputError(f"{origin}: this is not a net as pandapower.to_json writes it")
        if str(entries.get("version")).startswith(("0.", "1.")):
            raise InputError(f"{origin}: open this net in pandapower 2 or later, and save it again")
        return cls(origin, entries)

    def text(self) -> str:
        header = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}
        return json.dumps({**header, "_object": self.entries}, indent=2) + "\n"

    def net(self) -> Any:
        """Build a net from the tables of numbers and text, in the installed pandapower's format."""
        net = empty_net()
        del net["format_version"]  # Old files have only `version`, which must then decide.
        for name, entry in self.entries.items():
            if name in _SCALARS:
                net[name] = entry.get("_object") if isinstance(entry, dict) else entry
            elif name == "user_pf_options" and isinstance(entry, dict):
                net[name] = dict(entry)
            elif _is_read(name, net) and self._table(name)["index"]:
                net[name] = self.frame(name)
        check_size(len(net.bus), self.origin)
        with pandapower_errors(self.origin, "cannot convert it"):
            pandapower.convert_format(net)
        return net

    def frame(self, name: str) -> pd.DataFrame:
        """One table as a data frame. A cell that holds an object is left empty."""
        table = self._table(name)
        cells = [[None if isinstance(x, dict | list) else x for x in row] for row in table["data"]]
        frame = pd.DataFrame(cells, pd.Index(table["index"]), table["columns"], dtype=object)
        dtypes = self.entries[name].get("dtype")
        for column in frame:
            dtype = dtypes.get(column) if isinstance(dtypes, dict) else None
            frame[column] = self._typed(frame[column], str(dtype), name)
        return frame.assign(geo=None) if "geo" in frame else frame

    def coordinates(self) -> dict[ElementId, tuple[float, float]]:
        """Each bus's x and y, from pandapower 3's ``geo`` or version 2's ``bus_geodata``."""
        coordinates = {}
        for name in ("bus_geodata", "bus"):
            for bus, row in self._rows_if_readable(name).items():
                with suppress(*_UNREADABLE):  # No power flow needs them, so bad ones are skipped.
                    x, y = map(float, _point(row["geo"]) if name == "bus" else (row["x"], row["y"]))
                    if math.isfinite(x) and math.isfinite(y):
                        coordinates[bus] = x, y
        return coordinates

    def edited(self, changes: Mapping[str, Mapping[int, Mapping[str, Any]]]) -> "Document":
        """A copy with cells set, by table, index and column. Missing rows and columns are added."""
        entries = dict(self.entries)
        for name, rows in changes.items():
            table, dtypes = self._table(name), dict(entries[name].get("dtype") or {})
            row_of = dict(zip(table["index"], table["data"], strict=True))
            set_columns = dict.fromkeys(column for cells in rows.values() for column in cells)
            for column in [each for each in set_columns if each not in table["columns"]]:
                table["columns"].append(column)
                for row in table["data"]:
                    row.append(None)
            for index, cells in rows.items():
                row = row_of.setdefault(index, [None] * len(table["columns"]))
                for column, value in cells.items():
                    row[table["columns"].index(column)] = value
                    if isinstance(value, str) and str(dtypes.get(column)) not in _TEXT_DTYPES:
                        dtypes[column] = "object"
                    elif isinstance(value, float) and "int" in str(dtypes.get(column)).lower():
                        dtypes[column] = "float64"
            table |= {"index": list(row_of), "data": list(row_of.values())}
            entries[name] = entries[name] | {"_object": json.dumps(table), "dtype": dtypes}
        return Document(self.origin, entries)

    def with_results(self, solved: Mapping[str, pd.DataFrame] | None) -> "Document":
        """A copy with the result tables of a solved net, or with none."""
        entries = {k: v for k, v in self.entries.items() if not k.startswith("res_")}
        if solved is not None:
            entries |= json.loads(json.dumps(solved, cls=PPJSONEncoder))
        return Document(self.origin, entries | {"converged": solved is not None})

    def _table(self, name: str) -> dict[str, Any]:
        """Decode one table, which pandas has stored in its "split" layout."""
        entry = self.entries[name]
        text = entry.get("_object") if isinstance(entry, dict) else None
        table: Any = _loads(text, f"{self.origin}, table {name}") if isinstance(text, str) else None
        match table:
            case {"columns": list(columns), "index": list(index), "data": list(data)} if (
                all(isinstance(each, str | int) for each in columns + index)
                and len(set(columns)) == len(columns)
                and len(index) == len(data)
                and all(isinstance(row, list) and len(row) == len(columns) for row in data)
            ):
                return table
        raise InputError(f"{self.origin}: the table {one_line(name, 40)} is damaged")

    def _rows_if_readable(self, name: str) -> dict[ElementId, dict]:
        try:
            table = json.loads(self.entries[name]["_object"])
            rows = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
            return dict(zip(table["index"], rows, strict=True))
        except _UNREADABLE:
            return {}

    def _typed(self, column: pd.Series, dtype: str, table: str) -> pd.Series:
        if not _PLAIN_DTYPE.fullmatch(dtype):
            return column.infer_objects() if column.notna().any() else column
        try:
            numbers = column.astype(float)
        except (ValueError, OverflowError):
            wrong = column.notna() & pd.to_numeric(column.astype(str), errors="coerce").isna()
            raise InputError(
                f"{self.origin}: {table}.{wrong.idxmax()} has {column.name} = "
                f"{one_line(repr(column[wrong].iloc[0] if wrong.any() else '?'), 40)}, "
                "and needs a number"
            ) from None
        if dtype == "bool":
            return numbers.fillna(0).astype(bool)
        is_whole = "int" in dtype and (numbers % 1 == 0).all() and (numbers.abs() < 2**53).all()
        return numbers.astype("int64") if is_whole else numbers


def empty_net() -> Any:
    """A copy of one empty net, since creating a net takes ten times as long."""
    return copy.deepcopy(_create_net_once(add_stdtypes=False))


def _point(geojson: str | dict) -> list[float]:
    return (json.loads(geojson) if isinstance(geojson, str) else geojson)["coordinates"][:2]


def _is_read(name: str, net: Any) -> bool:
    is_curves = name.endswith(("characteristic_table", CURVE_TABLE))
    is_known = is_curves or isinstance(net.get(name), pd.DataFrame)
    return is_known and name not in _UNREAD and not name.startswith("_")


@contextmanager
def pandapower_errors(origin: str, failure: str) -> Iterator[None]:
    """Silence pandapower's warnings, and turn any exception that it raises into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = one_line(f"{type(error).__name__}: {error}", 300)
        raise InputError(f"{origin}: pandapower {failure}: {cause}") from None


def _loads(text: str, origin: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{origin}: the JSON is nested too deeply") from None
    except ValueError as error:
        hint = "." if text.rstrip().endswith("}") else "; is it truncated?"
        raise InputError(f"{origin}: not valid JSON{hint} {error}") from None
