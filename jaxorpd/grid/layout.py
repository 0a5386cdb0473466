"""A grid's layout for a map. Buses that closed switches fuse are drawn as the first of them."""

import numpy as np

from jaxorpd.grid.dispatch import Dispatch, GridControl, TapControl, VoltageControl
from jaxorpd.grid.network import SLACK
from jaxorpd.problem.layout import Device, Layout, Link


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
    links = []
    for nodes, *buses in zip(
        network.branches.nodes.tolist(), labels["from_bus"], labels["to_bus"], strict=True
    ):
        # Behind an open switch, a branch ends at a node of its own; out of service, at none.
        ends = [node_of.get(bus, node) for bus, node in zip(buses, nodes, strict=True)]
        if min(ends) >= 0 and ends[0] != ends[1]:
            links.append(Link(ends[0], ends[1], open=ends != nodes))
    sources = np.flatnonzero(network.nodes.kind == SLACK).tolist()
    devices = tuple(
        _device(each, dispatch.controls[k].control.name, dispatch) for k, each in dispatch.devices
    )
    return Layout(tuple(names), tuple(coordinates), tuple(links), tuple(sources), devices)


def _device(placed: GridControl, name: str, dispatch: Dispatch) -> Device:
    if isinstance(placed, TapControl):
        return Device("tap", name, tuple(dispatch.network.branches.nodes[placed.branch].tolist()))
    kind = "voltage" if isinstance(placed, VoltageControl) else "shunt"
    return Device(kind, name, (int(placed.node),))
