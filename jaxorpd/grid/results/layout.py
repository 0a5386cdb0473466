"""A grid's layout for a map. Buses that closed switches fuse are drawn as the first of them."""

from collections.abc import Iterator

import numpy as np

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.network import SLACK
from jaxorpd.problem.layout import Device, Layout, Link
from jaxorpd.problem.radial import Switch


def layout_of(dispatch: Dispatch) -> Layout:
    network = dispatch.network
    node_of = dict(zip(network.buses.ids, network.buses.node.tolist(), strict=True))
    placed = dispatch.file.coordinates()
    names = [""] * len(network.nodes.kind)
    coordinates: list[tuple[float, float] | None] = [None] * len(names)
    for bus, node in node_of.items():
        if node >= 0:
            names[node] = names[node] or str(bus)
            coordinates[node] = coordinates[node] or placed.get(bus)

    labels, links = dispatch.file.labels["branches"], []
    switch_of: dict[int, Switch] = {}
    if switching := dispatch.siting.switching:
        switch_of = dict(zip(switching.branches.tolist(), switching.radial.switches, strict=True))
    rows = zip(network.branches.nodes.tolist(), labels["from_bus"], labels["to_bus"], strict=True)
    for row, (nodes, *buses) in enumerate(rows):
        # Behind an open switch, a branch ends at a node of its own; out of service, at none.
        ends = [node_of.get(bus, node) for bus, node in zip(buses, nodes, strict=True)]
        if switch := switch_of.get(row):
            links.append(Link(*switch.ends, switch=switch.name, open=switch.is_open))
        elif min(ends) >= 0 and ends[0] != ends[1]:
            links.append(Link(ends[0], ends[1], open=ends != nodes))
    sources = tuple(np.flatnonzero(network.nodes.kind == SLACK).tolist())
    return Layout(tuple(names), tuple(coordinates), tuple(links), sources, (*_devices(dispatch),))


def _devices(dispatch: Dispatch) -> Iterator[Device]:
    """A device with several values is drawn by that of the condition of the largest weight."""
    conditions = dispatch.every_condition
    picks, names = conditions.picks, [each.name for each in conditions.controls]
    picks = np.where(picks < len(names), picks, picks.min(axis=0))[conditions.heaviest]
    for device, pick in zip(dispatch.devices, picks, strict=False):
        if pick < len(names):  # otherwise it is out in every condition
            for each in device.members:
                yield Device(each.mark, names[pick], each.nodes(dispatch.network))
    for fleet in dispatch.siting.fleets:
        for unit in fleet.units:
            yield Device(fleet.kind, names[picks[unit.size]], site=names[picks[unit.site]])
