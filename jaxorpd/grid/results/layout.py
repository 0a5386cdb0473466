"""A grid's layout for a map. Buses that closed switches fuse are drawn as the first of them."""

import numpy as np

from jaxorpd.grid.dispatch import Device as GridDevice
from jaxorpd.grid.dispatch import Dispatch, TapControl, VoltageControl
from jaxorpd.grid.network import SLACK
from jaxorpd.grid.plan import Plan
from jaxorpd.problem.layout import Device, Layout, Link
from jaxorpd.problem.radial import Switch


def layout_of(dispatch: Dispatch) -> Layout:
    network = dispatch.network
    node_of = dict(zip(network.buses.ids, network.buses.node.tolist(), strict=True))
    placed = dispatch.source.coordinates()
    names = [""] * len(network.nodes.kind)
    coordinates: list[tuple[float, float] | None] = [None] * len(names)
    for bus, node in node_of.items():
        if node >= 0:
            names[node] = names[node] or str(bus)
            coordinates[node] = coordinates[node] or placed.get(bus)

    labels = dispatch.source.labels["branches"]
    plan, links = dispatch.plan or Plan(), []
    switch_of: dict[int, Switch] = {}
    if plan.switching:
        switch_of = dict(
            zip(plan.switching.branches.tolist(), plan.switching.radial.switches, strict=True)
        )
    rows = zip(network.branches.nodes.tolist(), labels["from_bus"], labels["to_bus"], strict=True)
    for row, (nodes, *buses) in enumerate(rows):
        # Behind an open switch, a branch ends at a node of its own; out of service, at none.
        ends = [node_of.get(bus, node) for bus, node in zip(buses, nodes, strict=True)]
        if switch := switch_of.get(row):
            links.append(Link(*switch.ends, switch=switch.name, open=switch.is_open))
        elif min(ends) >= 0 and ends[0] != ends[1]:
            links.append(Link(ends[0], ends[1], open=ends != nodes))
    sources = np.flatnonzero(network.nodes.kind == SLACK).tolist()
    controls = [each.control.name for each in dispatch.controls]
    devices = [_device(each, controls[k], dispatch) for k, each in dispatch.devices]
    devices += [
        Device(fleet.kind, controls[unit.size], site=controls[unit.site])
        for fleet in plan.fleets
        for unit in fleet.units
    ]
    return Layout(tuple(names), tuple(coordinates), tuple(links), tuple(sources), tuple(devices))


def _device(placed: GridDevice, name: str, dispatch: Dispatch) -> Device:
    if isinstance(placed, TapControl):
        return Device("tap", name, tuple(dispatch.network.branches.nodes[placed.branch].tolist()))
    kind = "voltage" if isinstance(placed, VoltageControl) else "shunt"
    return Device(kind, name, (int(placed.node),))
