"""The network before and after: voltages as colour, with controls, units and switches marked."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxorpd.presentation.condition_text import heaviest
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.problem.layout import Device, Layout
from jaxorpd.problem.names import ControlName
from jaxorpd.problem.point import Point
from jaxorpd.report.content import Axis, Chart, ColoredPoints, Labels, Layer, Panel, Series, Style
from jaxorpd.report.figures.placement import is_open, placement
from jaxorpd.report.figures.styles import BLUE, GREY, ORANGE, PURPLE, VERMILION, Positions, segments
from jaxorpd.report.stored import STAGES, StoredRun, is_unbuilt, setting_text

_MOST_NAMED = 60  # buses
_MOST_SWITCHES_NAMED = 12
_MOST_MARKED = 100  # controls of one kind, beyond which their marks hide the voltages
_LABEL_ROOM = (0.08, 0.03)  # of the map's size; units that are closer share one label
_LEAST_SPAN = 0.01  # pu, or the colours would show round-off
_MARKS = {
    "voltage": ("Voltage set-point", Style(marker="square", hollow=True)),
    "tap": ("Tap", Style(PURPLE, marker="diamond", hollow=True)),
    "shunt": ("Reactive source", Style(BLUE, marker="triangle-up", hollow=True)),
    "pv": ("New PV unit", Style(ORANGE, marker="triangle-up", hollow=True)),
    "dg": ("New generator", Style(ORANGE, marker="triangle-up", hollow=True)),
    "cap": ("New capacitor", Style(BLUE, marker="square", hollow=True)),
    "upqc": ("New UPQC", Style(PURPLE, marker="square", hollow=True)),
}
_OTHER_MARK = ("Other control", Style(GREY, marker="diamond", hollow=True))


def map_item(run: StoredRun, subject: str) -> Chart | str:
    if run.layout is None:
        return "There is no map: this result was stored without the network's layout."
    places, given = placement(run.layout)
    voltages = {stage: _lowest_voltages(run, run.layout, stage) for stage in run.profiles}
    low, high = np.nanmin(list(voltages.values())), np.nanmax(list(voltages.values()))
    room = max(0.0, _LEAST_SPAN - (high - low)) / 2
    phased = any("phase" in profile for profile in run.profiles.values())
    label = "Lowest phase (pu)" if phased else "Voltage (pu)"
    scale = Axis(label, limits=(low - room, high + room))
    counts = Counter(device.kind for device in run.layout.devices)
    crowded = [kind for kind, count in counts.items() if count > _MOST_MARKED]
    devices = tuple(device for device in run.layout.devices if device.kind not in crowded)
    marked = replace(run.layout, devices=devices)
    drawn: dict[str, list[Layer]] = {}
    for stage, vm in voltages.items():
        drawing = _Drawing(marked, places, getattr(run.result, stage))
        drawn[STAGES[stage]] = [*drawing.links(), *drawing.buses(vm, scale), *drawing.marks()]
    panels = [
        Panel(Axis(), Axis(), layers, title=title, is_map=True)
        for title, layers in zip(drawn, _with_one_legend(list(drawn.values())), strict=True)
    ]

    caption = f"The network {run.stages(subject)}. "
    if not given:
        caption += "The file gives too few coordinates, so the drawing shows only the connections."
    else:
        caption += "Buses are at the file's coordinates"
        caption += "." if given == 1 else ", or else between their neighbours."
    if condition_results(run.result.best):
        caption += (
            f" The colours are those of condition {heaviest(run.result.best)}. A ring marks a "
            "voltage that is beyond a limit in any condition."
        )
    if crowded:
        kinds = " and ".join(f"{counts[kind]} {kind}" for kind in crowded)
        caption += f" The {kinds} controls are too many to mark."
    width, height = np.ptp(places, axis=0)
    inches = float(np.clip(0.4 + 3.1 * height / (width or 1), 2.2, 4.0))
    return Chart("map", caption, panels, columns=len(panels), height=inches)


def _with_one_legend(maps: list[list[Layer]]) -> Iterator[list[Layer]]:
    """Give all maps the same legend, since a longer one makes its map smaller on the page."""
    keys = {e.label: e.style for each in maps for e in each if isinstance(e, Series) and e.label}
    for layers in maps:
        unnamed = [replace(each, label="") if isinstance(each, Series) else each for each in layers]
        yield [*unnamed, *(Series([np.nan], [np.nan], style, name) for name, style in keys.items())]


def _lowest_voltages(run: StoredRun, layout: Layout, stage: str) -> Float[np.ndarray, " bus"]:
    place = {name: k for k, name in enumerate(layout.buses)}
    lowest = np.full(len(layout.buses), np.nan)
    for bus, vm in zip(run.profiles[stage]["bus"], run.profiles[stage]["vm"], strict=True):
        if vm is not None and str(bus) in place:
            lowest[place[str(bus)]] = np.fmin(lowest[place[str(bus)]], vm)
    return lowest


class _Drawing:
    """The layers of one point's map."""

    def __init__(self, layout: Layout, places: Positions, point: Point) -> None:
        self.layout, self.places, self.point = layout, places, point
        self.place_of = {name: k for k, name in enumerate(layout.buses)}
        self.opened = [link for link in layout.links if is_open(link, point)]
        self.size = float(np.clip(50 / np.sqrt(len(places)), 1.8, 5.5))

    def links(self) -> Iterator[Layer]:
        closed = [link[:2] for link in self.layout.links if not is_open(link, self.point)]
        width = min(0.7, self.size / 5)
        yield segments(self.places, closed, Style(GREY, "solid", width=width))
        if self.opened:
            opened = [link[:2] for link in self.opened]
            yield segments(self.places, opened, Style(VERMILION, "dot", width=width))

    def buses(self, vm: Float[np.ndarray, " bus"], scale: Axis) -> Iterator[Layer]:
        shown = np.flatnonzero(np.isfinite(vm))
        names = [self.layout.buses[k] for k in shown]
        hover = [f"bus {name}: {v:.4f} pu" for name, v in zip(names, vm[shown], strict=True)]
        x, y = self.places[shown].T
        yield ColoredPoints(x, y, vm[shown], scale, self.size, hover)
        if len(shown) <= _MOST_NAMED:
            yield Labels(x, y, names, "#555555", size=5, distance=self.size + 0.5, below=True)

    def marks(self) -> Iterator[Layer]:
        around = max(1.5 * self.size + 1, 4)
        source = Style(marker="circle", size=around + 5, hollow=True)
        yield self._points([(k,) for k in self.layout.sources], source, "Source")
        yield from self._devices(around)
        if outside := self._outside_limits():
            ring = Style("#CC0000", marker="circle", size=1.6 * self.size, hollow=True)
            yield self._points(outside, ring, "Voltage beyond a limit")
        if self.opened:
            ends, names = [link[:2] for link in self.opened], [link.switch for link in self.opened]
            cross = Style(VERMILION, marker="x", size=around - 1)
            yield (crosses := self._points(ends, cross, "Open", [n or "open" for n in names]))
            if len(names) <= _MOST_SWITCHES_NAMED:
                yield Labels(crosses.x, crosses.y, names, cross.color, below=True)

    def _devices(self, size: float) -> Iterator[Layer]:
        texts: dict[str, dict[tuple[int, ...], list[str]]] = defaultdict(lambda: defaultdict(list))
        units: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for device in self.layout.devices:
            if buses := self._buses_of(device):
                value = setting_text(self.point.controls[device.control])
                texts[device.kind][buses].append(f"{device.control} = {value}")
                if device.site:
                    near = next((each for each in units if self._are_close(each, buses)), buses)
                    units[near].append(ControlName.parse(device.control).prefix)
        for kind, by_place in texts.items():
            label, style = _MARKS.get(kind, _OTHER_MARK)
            scaled = {"triangle-up": 1.3, "diamond": 0.6}.get(style.marker or "", 1) * size
            hover = ["\n".join(each) for each in by_place.values()]
            yield self._points(list(by_place), replace(style, size=scaled), label, hover)
        if units:
            x, y = self._middles(list(units)).T
            yield Labels(x, y, [", ".join(names) for names in units.values()])

    def _are_close(self, first: Sequence[int], second: Sequence[int]) -> bool:
        apart = np.abs(np.subtract(*self._middles([first, second])))
        return bool((apart <= np.ptp(self.places, axis=0).max() * np.array(_LABEL_ROOM)).all())

    def _buses_of(self, device: Device) -> tuple[int, ...]:
        if not device.site:
            return device.buses
        bus = self.place_of.get(str(self.point.controls[device.site]))
        return () if bus is None or is_unbuilt(self.point, device.control) else (bus,)

    def _outside_limits(self) -> list[tuple[int, ...]]:
        """The buses whose voltage is violated. A feeder's violations name a node, as in 65.1."""
        named = [str(v.where) for v in self.point.violations if v.what.startswith("vm_")]
        buses = [self.place_of.get(n, self.place_of.get(n.rpartition(".")[0] or n)) for n in named]
        return [(bus,) for bus in dict.fromkeys(buses) if bus is not None]

    def _middles(self, groups: Sequence[Sequence[int]]) -> Positions:
        return np.reshape([self.places[list(buses)].mean(axis=0) for buses in groups], (-1, 2))

    def _points(
        self, groups: Sequence[Sequence[int]], style: Style, label: str, hover: Sequence[str] = ()
    ) -> Series:
        x, y = self._middles(groups).T
        return Series(x, y, style, label, hover=hover)
