"""Reads the limits of a MATPOWER case, and lists the constraints and data that are not used."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.grid.case import few_of
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.checks import Tables
from jaxorpd.grid.network import SLACK
from jaxorpd.support.errors import notify

_UNLIMITED_POWER = 1e30
_HALF_TURN = 180  # In degrees. No angle exceeds it, so a limit this wide is no limit.
# pandapower's to_ppc and to_mpc write these fillers where the net has no limit, or they drop it.
_FILLER_POWER, _FILLER_RATING, _FILLER_VMIN, _FILLER_VMAX = 1e9, 100, 0, 2
_VOLTAGE_DEPENDENCE = [13, 14, 16, 17]  # pandapower adds these columns to the bus table.
_UNCHECKED_FIELDS = {
    "A": "linear constraints",
    "if": "interface flow limits",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
    "user_constraints": "constraints",
    "storage": "storage units",
    "switch": "switches",
}


def voltage_limits(tables: Tables) -> Float[np.ndarray, "2 bus"]:
    """Vmin and Vmax in pu, with NaN where the case has no limit."""
    limits = tables.bus[:, [c.VMIN, c.VMAX]]
    unset = (limits == 0).all(axis=1, keepdims=True)
    if _is_from_pandapower(tables):
        unset = unset | (limits == [_FILLER_VMIN, _FILLER_VMAX])
    return np.where(unset, np.nan, limits).T


def power_limits(tables: Tables, lower: int, upper: int) -> Float[np.ndarray, "2 gen"]:
    """Two columns of the generators' limits, in MW or Mvar. They are infinite where unlimited."""
    limits = tables.gen[:, [lower, upper]]
    largest = _FILLER_POWER if _is_from_pandapower(tables) else _UNLIMITED_POWER
    return np.where(np.abs(limits) < largest, limits, [-np.inf, np.inf]).T


def has_curve(tables: Tables) -> Bool[np.ndarray, " gen"]:
    if tables.gen.shape[1] <= c.QC2MAX or _is_version_1(tables):
        return np.zeros(len(tables.gen), bool)
    p1, p2 = np.nan_to_num(tables.gen[:, c.PC1 : c.PC1 + 2].T, nan=0.0)
    return tables.gen_on & (p1 != p2)


def q_limits(tables: Tables) -> Float[np.ndarray, "2 gen"]:
    """Qmin and Qmax in Mvar, narrowed by any capability curve at the scheduled P."""
    gen, box = tables.gen, power_limits(tables, c.QMIN, c.QMAX)
    at_slack = tables.bus[tables.bus_rows(gen[:, c.GEN_BUS]), c.BUS_TYPE] == SLACK
    if _has_filler_limits(tables):
        box[:, at_slack & (box == 0).all(axis=0)] = [[-np.inf], [np.inf]]
    if not (curved := has_curve(tables)).any():
        return box
    p1, p2, low1, high1, low2, high2 = np.nan_to_num(gen[:, c.PC1 : c.QC2MAX + 1].T, nan=0.0)
    with np.errstate(all="ignore"):
        share = (gen[:, c.PG] - p1) / (p2 - p1)
        lower = np.fmax(box[0], low1 + share * (low2 - low1))
        upper = np.fmin(box[1], high1 + share * (high2 - high1))
    is_empty = (lower > upper + 1e-9) | ((high1 <= low1) & (high2 <= low2) & (box[0] < box[1]))
    for which, problem in (
        (is_empty, "leaves no range of Q at the scheduled Pg, so only Qmin and Qmax count"),
        (~is_empty & at_slack, "is read at the scheduled Pg, although the slack's P will differ"),
    ):
        _notify_of_generators(tables, curved & which, f"the capability curve {problem}")
    return np.where(curved & ~is_empty, [np.fmin(lower, upper), upper], box)


def ratings(tables: Tables) -> Float[np.ndarray, " branch"]:
    rating = tables.branch[:, c.RATE_A]
    is_filler = (rating == _FILLER_RATING) & _has_filler_limits(tables)
    return np.where((rating > 0) & ~is_filler, rating, np.inf)


def angle_limits(tables: Tables) -> Float[np.ndarray, "branch 2"] | None:
    """Angle-difference limits in radians. As in makeAang, a 0 is a limit unless both are 0."""
    if tables.branch.shape[1] <= c.ANGMAX or _is_version_1(tables):
        return None
    degrees = tables.branch[:, [c.ANGMIN, c.ANGMAX]]
    given = (np.abs(degrees) < _HALF_TURN) & np.nan_to_num(degrees).any(axis=1, keepdims=True)
    given &= tables.branch_on[:, None]
    return np.where(given, np.deg2rad(degrees), [-np.inf, np.inf]) if given.any() else None


def unchecked(tables: Tables) -> Iterator[str]:
    """Name the case's constraints that jaxorpd does not check, with a notice for each."""
    origin, gen = tables.data.origin, tables.gen
    for name, what in _UNCHECKED_FIELDS.items():
        if np.size(tables.data.fields.get(name, ())):
            notify(f"{origin}: the {what} in mpc.{name} are left out, as in MATPOWER's runpf")
            yield f"the {what} in mpc.{name}"
    if (is_load := tables.gen_on & (gen[:, c.PMIN] < 0) & (gen[:, c.PMAX] == 0)).any():
        problem = "a dispatchable load stays at its Pg, and need not keep its power factor"
        _notify_of_generators(tables, is_load, problem)
        yield "the power factor of dispatchable loads"


def notify_of_fillers(tables: Tables) -> None:
    origin = tables.data.origin
    if _has_filler_limits(tables):
        notify(
            f"{origin}: pandapower's converter wrote fillers for the voltage limits, the "
            "ext_grid's Q limits and any rating of 100 MVA, and they count as no limits. "
            "Pass the net itself to keep its own"
        )
        if tables.bus[:, [k for k in _VOLTAGE_DEPENDENCE if k < tables.bus.shape[1]]].any():
            notify(f"{origin}: the voltage-dependent loads draw constant power, as in PYPOWER")


def unused(tables: Tables) -> Iterator[str]:
    """Name the data that have no bearing on one operating point of the intact network."""
    branch = tables.branch[tables.branch_on]
    emergency = branch[:, [c.RATE_B, c.RATE_C]]
    if ((emergency > 0) & (emergency != branch[:, [c.RATE_A]])).any():
        yield "rateB and rateC"
    if not _is_version_1(tables) and (tables.gen[tables.gen_on, c.RAMP_AGC : c.APF + 1] > 0).any():
        yield "ramp rates and participation factors"
    if any(np.size(tables.data.fields.get(name, ())) for name in ("gencost", "dclinecost", "N")):
        yield "costs"


def _is_from_pandapower(tables: Tables) -> bool:
    filled = (tables.gen[:, [c.PMIN, c.PMAX]] == [-_FILLER_POWER, _FILLER_POWER]).all(axis=1)
    return bool(filled.any()) or "tcsc" in tables.data.fields


def _has_filler_limits(tables: Tables) -> bool:
    """Whether pandapower's converter dropped the limits, as it does for a net without costs."""
    filled = (tables.bus[:, [c.VMIN, c.VMAX]] == [_FILLER_VMIN, _FILLER_VMAX]).all(axis=1)
    return _is_from_pandapower(tables) and "gencost" not in tables.data.fields and filled.any()


def _is_version_1(tables: Tables) -> bool:
    """Whether the case is in format 1, where the optional columns hold a solver's results."""
    version = tables.data.fields.get("version")
    if version is None:  # MATPOWER then goes by the widths of the tables.
        return tables.gen.shape[1] <= c.APF and tables.branch.shape[1] > c.ANGMAX + 1
    return str(version) in ("1", "1.0")


def _notify_of_generators(tables: Tables, generators: Bool[np.ndarray, " gen"], what: str) -> None:
    if generators.any():
        notify(f"{tables.data.origin}: generator {few_of(np.flatnonzero(generators) + 1)}: {what}")
