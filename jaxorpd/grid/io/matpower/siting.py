"""Switches and new units in a MATPOWER case."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxorpd.grid.case import ALL_SWITCHES, SwitchOffer, UnknownSwitch
from jaxorpd.grid.dispatch.siting import DG, NewUnit
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.checks import Tables, check_values
from jaxorpd.grid.network import PQ
from jaxorpd.support.errors import unknown_name

_FREE_OF_COST = [2, 0, 0, 1]  # a polynomial of one coefficient, which is zero
_NEW_LABELS = {"gentype": "UN", "genfuel": "unknown"}  # as MATPOWER's gentypes and genfuels


def with_switches_closed(
    tables: Tables, names: Sequence[str], asked: Sequence[str]
) -> tuple[Tables, tuple[SwitchOffer, ...]]:
    """The case with the branches ``asked`` in service. Papers name one by its row, as 7 or s7."""
    branch = tables.branch.copy()
    aliases = [
        (str(row), f"s{row}", f"sw{row}", "-".join(name.split("-")[::-1]))
        for row, name in enumerate(names, 1)
    ]
    row_of = {alias: row for row, each in enumerate(aliases) for alias in each}
    row_of |= {name: row for row, name in enumerate(names)}
    if tuple(asked) == ALL_SWITCHES:
        is_line = np.isin(branch[:, c.TAP], (0, 1)) & (branch[:, c.SHIFT] == 0)
        rows = np.flatnonzero(is_line).tolist()
    else:
        if unknown := [name for name in asked if name not in row_of]:
            raise UnknownSwitch(str(unknown_name("branch", unknown[0], names)))
        rows = sorted({row_of[name] for name in asked})
    has_buses = tables.bus_on[tables.bus_rows(branch[:, :2])].all(axis=1)
    offers = tuple(
        SwitchOffer(names[row], row, not branch[row, c.BR_STATUS], aliases[row])
        for row in rows
        if has_buses[row]
    )
    branch[[each.branch for each in offers], c.BR_STATUS] = 1
    check_values(closed := replace(tables, branch=branch))
    return closed, offers


def with_units(fields: dict[str, Any], units: dict[str, NewUnit], base: float) -> dict[str, Any]:
    """The case's fields with new units, which are given by name.

    A capacitor adds to Bs. A generator is a new row on a PQ bus, with limits at its output.
    """
    bus, gen = fields["bus"].copy(), fields["gen"]
    generators = {name: unit for name, unit in units.items() if unit.kind == DG}
    new = np.zeros((len(generators), gen.shape[1]))
    for unit in units.values():
        here = bus[:, c.BUS_I] == unit.bus
        bus[here, c.BUS_TYPE] = PQ  # a PV bus without a generator would begin to hold its voltage
        bus[here, c.BS] += 0 if unit.kind == DG else unit.mvar
    for row, (_, at, mw, mvar) in zip(new, generators.values(), strict=True):
        row[: c.PMIN + 1] = at, mw, mvar, mvar, mvar, 1, base, 1, mw, mw
    changed = {"bus": bus, "gen": np.vstack([gen, new])}
    costs = fields.get("gencost")
    if isinstance(costs, np.ndarray) and costs.dtype == float and costs.shape[1] > 4:
        free = np.zeros((len(new), costs.shape[1]))
        free[:, :4] = _FREE_OF_COST
        has_q_costs = len(costs) == 2 * len(gen)
        halves = np.split(costs, 2) if has_q_costs else [costs[: len(gen)]]
        changed["gencost"] = np.vstack([rows for half in halves for rows in (half, free)])
    for name in ("gen_name", *_NEW_LABELS):
        if isinstance(fields.get(name), np.ndarray) and fields[name].shape == (len(gen), 1):
            labels = [[_NEW_LABELS.get(name, own)] for own in generators]
            changed[name] = np.array([*fields[name].tolist(), *labels], object)
    return fields | changed
