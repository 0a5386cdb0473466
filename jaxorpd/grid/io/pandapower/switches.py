"""The branches that a study may switch in a pandapower net."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxorpd.grid.case import ALL_SWITCHES, SwitchOffer, UnknownSwitch
from jaxorpd.grid.io.pandapower.checks import MODELLED, SWITCHED, flags, numbers
from jaxorpd.grid.network import Network
from jaxorpd.support.errors import unknown_name

_BRANCH_TABLES = ("line", "trafo", "impedance")


class SwitchedBranch(NamedTuple):
    """The cells that open and close one branch: `closed` of switches, or its own `in_service`."""

    branch: str  # as in line.3
    table: str
    indices: tuple[int, ...]
    is_open: bool  # as given
    aliases: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.table}.{self.indices[0]}"

    def cells(self, closed: bool) -> dict[int, dict[str, bool]]:
        column = "closed" if self.table == "switch" else "in_service"
        return {index: {column: closed} for index in self.indices}


def branches(net: Any, asked: Sequence[str]) -> list[SwitchedBranch]:
    """The branches that a study names. "all" is the lines with switches, or else every line."""
    switches_of: dict[str, list[int]] = {}
    for each in net.switch.itertuples():
        branch = f"switch.{each.Index}" if each.et == "b" else f"{SWITCHED[each.et]}.{each.element}"
        switches_of.setdefault(branch, []).append(each.Index)
    every = (f"{table}.{k}" for table in _BRANCH_TABLES for k in net[table].index)
    branch_of = {branch: branch for branch in every}
    branch_of |= {f"switch.{k}": branch for branch, own in switches_of.items() for k in own}
    if tuple(asked) == ALL_SWITCHES:
        lines = [f"line.{index}" for index in net.line.index]
        live = (line for line, on in zip(lines, flags(net.line, "in_service"), strict=True) if on)
        asked = [line for line in live if line in switches_of] or lines
    named: dict[str, list[str]] = {}
    for name in asked:
        if name not in branch_of:
            raise UnknownSwitch(str(unknown_name("switch or branch", name, branch_of)))
        named.setdefault(branch_of[name], []).append(name)
    found = (_of_branch(net, each, own, switches_of.get(each, [])) for each, own in named.items())
    return [each for each in found if _has_buses(net, each.branch)]


def _of_branch(net: Any, branch: str, named: list[str], switches: list[int]) -> SwitchedBranch:
    """A branch is opened by the switches that are open as given, or by the first one named."""
    table, index = table_and_index(branch)
    aliases = (branch, *(f"switch.{k}" for k in switches))
    if table == "trafo3w":
        raise UnknownSwitch(f"{named[0]} is at a three-winding transformer, which is not switched")
    if table == "switch" and not numbers(net.switch.loc[[index]], "z_ohm")[0] > 0:
        raise UnknownSwitch(f"{branch} joins two buses with no impedance. Give it a small z_ohm")
    is_out = table != "switch" and not net[table].in_service[index]
    shut = [k for k in switches if net.switch.closed[k]]
    if is_out and len(shut) < len(switches):
        raise UnknownSwitch(f"{branch} is both out of service and behind an open switch")
    if is_out or not switches:
        return SwitchedBranch(branch, table, (index,), is_out, aliases)
    first = next((k for k in switches if f"switch.{k}" in named), switches[0])
    opened = tuple(k for k in switches if k not in shut)
    return SwitchedBranch(branch, "switch", opened or (first,), bool(opened), aliases)


def _has_buses(net: Any, branch: str) -> bool:
    table, index = table_and_index(branch)
    columns = ["bus", "element"] if table == "switch" else MODELLED[table][0].split()
    return all(net.bus.in_service[net[table][column][index]] for column in columns)


def offers(net: Any, network: Network, every: Sequence[SwitchedBranch]) -> Iterator[SwitchOffer]:
    """The offers in a network that has them closed. A branch open at one end is still charged."""
    row_of = {str(name): row for row, name in enumerate(network.branches.ids)}
    stays_charged = not net.user_pf_options.get("neglect_open_switch_branches")
    for each in every:
        table, index = table_and_index(each.branch)
        y, when_open = network.branches.admittance[row_of[each.branch]], np.zeros((2, 2), complex)
        if each.table == "switch" and table != "switch" and stays_charged and y.any():
            buses = [net[table][column][index] for column in MODELLED[table][0].split()]
            cut = {buses.index(net.switch.bus[k]) for k in each.indices}
            for end in {0, 1} - cut:
                when_open[end, end] = np.linalg.det(y) / y[1 - end, 1 - end]
        yield SwitchOffer(each.name, row_of[each.branch], each.is_open, each.aliases, when_open)


def table_and_index(name: str) -> tuple[str, int]:
    """The two parts of an element's name, such as line.3."""
    table, _, index = name.partition(".")
    return table, int(index)
