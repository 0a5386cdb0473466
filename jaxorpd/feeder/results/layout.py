"""A feeder's layout for a map, and for the distance of each bus from the source."""

from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.problem.controls import Control, Unit
from jaxorpd.problem.layout import Device, Layout, Link


def layout_of(planning: Planning, controls: tuple[Control, ...], units: tuple[Unit, ...]) -> Layout:
    circuit, switches = planning.circuit, set(planning.switches)
    place = {bus: k for k, bus in enumerate(circuit.bus_nodes)}
    links, sources = [], []
    for name, element in (circuit.switches | circuit.elements).items():
        buses = [place[bus] for bus in dict.fromkeys(element.buses) if bus in place]
        if element.kind == "vsource":
            sources += buses[:1]
            continue
        switch = circuit.element_name(name) if name in switches else ""
        is_open = name not in circuit.elements or not element.closed.any()
        km = circuit.lengths_km.get(name) if element.kind == "line" else None
        links += [Link(buses[0], other, km, switch, is_open) for other in buses[1:]]
    pairs = [(controls[unit.size], controls[unit.site]) for unit in units]
    return Layout(
        buses=tuple(map(circuit.bus_name, place)),
        coordinates=tuple(map(circuit.coordinates.get, place)),
        links=tuple(links),
        sources=tuple(sources),
        devices=tuple(Device(size.parts.kind, size.name, site=bus.name) for size, bus in pairs),
    )
