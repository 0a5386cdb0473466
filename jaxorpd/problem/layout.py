"""What a map needs of a network, in a form that JSON holds. Buses go by their place in a list."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Link(NamedTuple):
    """A line, transformer or switch."""

    start: int
    end: int
    km: float | None = None
    switch: str = ""  # its name, if a study's ``switches`` can open it
    open: bool = False  # as given


class Device(NamedTuple):
    """What a control sets: at one bus, between two, or at the bus that ``site`` chooses."""

    kind: str  # voltage, tap, shunt, dg, cap, pv or upqc
    control: str
    buses: tuple[int, ...] = ()
    site: str = ""  # the name of another control


@dataclass(frozen=True)
class Layout:
    buses: tuple[str, ...]  # as in the voltage profile; empty for a junction such as a star point
    coordinates: tuple[tuple[float, float] | None, ...]  # by bus, where the file has them
    links: tuple[Link, ...]
    sources: tuple[int, ...]
    devices: tuple[Device, ...]

    def to_dict(self) -> dict[str, Any]:
        """The layout for JSON. Its links are stored as columns, since a network has many."""
        return {
            "buses": self.buses,
            "coordinates": self.coordinates,
            "links": {name: [getattr(each, name) for each in self.links] for name in Link._fields},
            "sources": self.sources,
            "devices": [device._asdict() for device in self.devices],
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Layout":
        columns = [stored["links"][name] for name in Link._fields]
        layout = cls(
            buses=tuple(map(str, stored["buses"])),
            coordinates=tuple(xy and (float(xy[0]), float(xy[1])) for xy in stored["coordinates"]),
            links=tuple(Link(*row) for row in zip(*columns, strict=True)),
            sources=tuple(stored["sources"]),
            devices=tuple(Device(**d | {"buses": tuple(d["buses"])}) for d in stored["devices"]),
        )
        used = {*layout.sources, *columns[0], *columns[1]}.union(*(d.buses for d in layout.devices))
        if len(layout.coordinates) != len(layout.buses) or used - set(range(len(layout.buses))):
            raise ValueError("the layout names a bus that it does not list")
        return layout
