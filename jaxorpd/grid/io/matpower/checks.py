"""Checks a case's tables, with errors that name the element and its line."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.grid.case import check_size
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.script import CaseData
from jaxorpd.support.errors import InputError, notify

_SPELLING = {name.lower(): name for name in ("baseMVA", "bus", "gen", "branch", "dcline")}
_LARGEST_BUS_NUMBER = 2**53
_LARGEST_VALUE = 1e30  # Products of such values still fit in a float.
_HIGHEST_VOLTAGE = 10  # In pu. A higher value must have been given in kV or percent.
_DC_LINE_STATUS = 2
_NOT_MODELLED = {
    "three-phase elements": ("bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "buslink"),
    "FACTS devices": ("svc", "tcsc", "ssc", "vsc"),
    "a DC grid": ("busdc", "convdc", "branchdc", "dcbus", "dcconv", "bus_dc", "branch_dc"),
    "asymmetric branches": ("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
}


@dataclass(frozen=True)
class Tables:
    """A case whose tables are complete, refer only to its own buses, and hold usable numbers."""

    data: CaseData
    base_mva: float
    bus: Float[np.ndarray, "bus _column"]
    gen: Float[np.ndarray, "gen _column"]
    branch: Float[np.ndarray, "branch _column"]

    def bus_rows(self, numbers: Float[np.ndarray, "*any"]) -> Int[np.ndarray, "*any"]:
        order = np.argsort(self.bus[:, c.BUS_I])
        return order[np.searchsorted(self.bus[order, c.BUS_I], numbers)]

    @property
    def bus_on(self) -> Bool[np.ndarray, " bus"]:
        return self.bus[:, c.BUS_TYPE] != c.ISOLATED

    @property
    def gen_on(self) -> Bool[np.ndarray, " gen"]:
        return (self.gen[:, c.GEN_STATUS] > 0) & self.bus_on[self.bus_rows(self.gen[:, c.GEN_BUS])]

    @property
    def branch_on(self) -> Bool[np.ndarray, " branch"]:
        ends = self.bus_rows(self.branch[:, [c.F_BUS, c.T_BUS]])
        return (self.branch[:, c.BR_STATUS] != 0) & self.bus_on[ends].all(axis=1)

    def refuse(self, table: str, wrong: Bool[np.ndarray, " row"], problem: str) -> None:
        """Raise for the first ``wrong`` row. ``problem`` may quote its cells, as in {Vmin}."""
        if not wrong.any():
            return
        row = int(wrong.argmax())
        values = (f"{value:.15g}" for value in getattr(self, table)[row])
        cells = dict(zip(c.HEADINGS[table].split(), values, strict=False))
        element = {
            "bus": "bus {bus_i}",
            "gen": f"generator {row + 1} (at bus {{bus}})",
            "branch": f"branch {row + 1} ({{fbus}}-{{tbus}})",
        }[table]
        lines = self.data.row_lines.get(table, [])
        place = f", line {lines[row]}" if len(lines) == len(wrong) else ""
        raise InputError(f"{self.data.origin}{place}: " + f"{element} {problem}".format(**cells))


def checked_tables(data: CaseData) -> Tables:
    fields = {}
    for name, value in data.fields.items():
        usual = _SPELLING.get(name.lower(), name)  # mpc.Bus stands in for a missing mpc.bus.
        if value is not None:
            fields[name if usual in data.fields else usual] = value
    data = replace(data, fields=fields)
    bus, gen, branch = (_table(data, name) for name in c.HEADINGS)
    check_size(len(bus), data.origin)
    tables = Tables(data, _base_mva(data), bus, gen, branch)
    _check_references(tables)
    check_values(tables)
    _check_other_elements(data)
    return tables


def _required(data: CaseData, name: str) -> Any:
    if name not in data.fields:
        raise InputError(f"{data.origin}: mpc.{name} is missing; is this a whole MATPOWER case?")
    return data.fields[name]


def _base_mva(data: CaseData) -> float:
    value = np.ravel(_required(data, "baseMVA"))
    if value.size != 1 or value.dtype != float or not 1e-12 < value[0] < 1e12:
        raise InputError(f"{data.origin}: baseMVA must be one positive number")
    return float(value[0])


def _table(data: CaseData, name: str) -> np.ndarray:
    table, width = _required(data, name), len(c.HEADINGS[name].split())
    lines = data.row_lines.get(name)
    place = f"{data.origin}, line {lines[0]}" if lines else data.origin
    if not isinstance(table, np.ndarray) or table.dtype != float:
        raise InputError(f"{place}: mpc.{name} must be a matrix of numbers")
    if table.size == 0:
        raise InputError(f"{place}: mpc.{name} is empty")
    if table.shape[1] < width:
        needs = f"needs {width}: {c.HEADINGS[name]}"
        raise InputError(f"{place}: mpc.{name} has {table.shape[1]} columns and {needs}")
    return table


def _check_references(tables: Tables) -> None:
    numbers = tables.bus[:, c.BUS_I]
    whole = (numbers >= 0) & (numbers < _LARGEST_BUS_NUMBER) & (numbers == np.floor(numbers))
    tables.refuse("bus", ~whole, "needs a whole number that is not negative")
    repeated = np.ones(len(numbers), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    tables.refuse("bus", repeated, "is listed twice")
    known_type = np.isin(tables.bus[:, c.BUS_TYPE], (1, 2, 3, 4))
    tables.refuse("bus", ~known_type, "has type {type}, which is not 1, 2, 3 or 4")
    for table, column in (("gen", c.GEN_BUS), ("branch", c.F_BUS), ("branch", c.T_BUS)):
        name = c.HEADINGS[table].split()[column]
        known = np.isin(getattr(tables, table)[:, column], numbers)
        tables.refuse(table, ~known, f"refers to unknown bus {{{name}}}")


def check_values(tables: Tables) -> None:
    bus, gen, branch = tables.bus, tables.gen, tables.branch
    tables.refuse("gen", np.isnan(gen[:, c.GEN_STATUS]), "has status NaN")
    known_status = np.isin(branch[:, c.BR_STATUS], (0, 1))
    tables.refuse("branch", ~known_status, "has status {status}, which is not 0 or 1")
    for table, on, needed in (
        ("bus", tables.bus_on, (c.PD, c.QD, c.GS, c.BS, c.VM, c.VA)),
        ("gen", tables.gen_on, (c.PG, c.QG, c.VG)),
        ("branch", tables.branch_on, (c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT)),
    ):
        for column in needed:
            name = c.HEADINGS[table].split()[column]
            usable = np.abs(getattr(tables, table)[:, column]) < _LARGEST_VALUE
            problem = f"has {name} = {{{name}}}, and needs a finite number"
            tables.refuse(table, on & ~usable, problem)
    crossed = (bus[:, c.VMIN] > bus[:, c.VMAX]) | np.isposinf(bus[:, c.VMIN])
    tables.refuse("bus", tables.bus_on & crossed, "has Vmin {Vmin} above Vmax {Vmax}")
    in_other_unit = tables.bus_on & (bus[:, c.VMIN] > _HIGHEST_VOLTAGE)
    tables.refuse("bus", in_other_unit, "has Vmin = {Vmin}, which must be in pu")
    in_other_unit = tables.gen_on & (gen[:, c.VG] > _HIGHEST_VOLTAGE)
    tables.refuse("gen", in_other_unit, "has Vg = {Vg}, which must be in pu")
    q_min, q_max = gen[:, c.QMIN], gen[:, c.QMAX]
    crossed = (q_min > q_max) | np.isposinf(q_min) | np.isneginf(q_max)
    tables.refuse("gen", tables.gen_on & crossed, "has Qmin {Qmin} above Qmax {Qmax}")
    on, ratio = tables.branch_on, branch[:, c.TAP]
    shorted = on & (np.hypot(branch[:, c.BR_R], branch[:, c.BR_X]) < 1 / _LARGEST_VALUE)
    tables.refuse("branch", shorted, "has no impedance: give it a small one, or join its buses")
    unusable = (ratio != 0) & (ratio < 1 / _LARGEST_VALUE)
    tables.refuse("branch", on & unusable, "has ratio {ratio}, which must be positive, or 0")


def _check_other_elements(data: CaseData) -> None:
    for what, names in _NOT_MODELLED.items():
        for name in names:
            if np.any(data.fields.get(name, 0.0)):
                raise InputError(f"{data.origin}: {name} holds {what}, which jaxorpd cannot model")
    lines = np.atleast_2d(data.fields.get("dcline", ()))
    if lines.shape[1] > _DC_LINE_STATUS and (count := np.sum(lines[:, _DC_LINE_STATUS] != 0)):
        notify(
            f"{data.origin}: {count} DC line(s) in service (mpc.dcline) are left out, "
            "as in MATPOWER's runpf"
        )
