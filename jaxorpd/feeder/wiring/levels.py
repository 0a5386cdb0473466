"""The sections between transformers, and the base voltage that their ratings allow."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxorpd.feeder.circuit import Bases, Element, LoadVolts
from jaxorpd.feeder.wiring.no_load import NoLoadFlow

Volts = float | np.ndarray

ROOT_3 = math.sqrt(3)
# The largest ratio between a base and a rating. A 440 V winding on a 400 V network is usual.
_MOST_APART = 1.101
SAME = 1.01  # ratings are rounded, as 230 V is for 400 V between phases
_MULTIPLES = np.array([1, ROOT_3, 2])  # the voltages between two conductors, in pu of the base
# A phase's nominal voltage as a share of a winding's: in star, in delta, or tapped at its centre.
_SHARES = np.array([1, 1 / ROOT_3, 1 / 2])
_OPPOSED = 0.02  # two phases whose sum is below this share of their difference are opposite


@dataclass(eq=False)
class Section:
    """Buses that lines join. The first is where a source or a transformer feeds it."""

    buses: list[str]
    feed: Element
    upstream: "Section | None"
    volts: float  # of a phase, at no load
    ratings: list[float] = field(default_factory=list)  # phase volts by winding; the feed's first


def find_sections(no_load: NoLoadFlow) -> list[Section]:
    """The sections that a source reaches, each after the one that feeds it."""
    wiring = no_load.wiring
    neighbours: dict[str, list[str]] = {}
    windings: dict[str, list[tuple[Element, int]]] = {}
    for element in no_load.elements.values():
        if element.delta:
            for winding, bus in enumerate(element.buses):
                windings.setdefault(bus, []).append((element, winding))
        elif element.is_series and (element.closed & no_load.live[element.nodes].all(axis=0)).any():
            for here, there in (element.buses, element.buses[::-1]):
                neighbours.setdefault(here, []).append(there)
    sections, visited = [], set()
    waiting: list[tuple[Element, int, Section | None]] = [(e, 0, None) for e in wiring.sources]
    for feed, terminal, upstream in waiting:
        root = feed.buses[terminal]
        if root in visited or not no_load.live[feed.nodes[terminal]].any():
            continue
        section = Section([root], feed, upstream, _phase_volts(no_load, feed, terminal))
        section.ratings += _rating(no_load, section.volts, feed, terminal)
        visited.add(root)
        for bus in section.buses:
            new = [each for each in dict.fromkeys(neighbours.get(bus, ())) if each not in visited]
            section.buses += new
            visited.update(new)
            for element, winding in windings.get(bus, ()):
                if (element, winding) != (feed, terminal):
                    section.ratings += _rating(no_load, section.volts, element, winding)
                if element.closed.any():
                    waiting += [(element, k, section) for k in range(len(element.buses))]
        sections.append(section)
    return sections


def corrected_bases(
    sections: list[Section], given: Bases, load_volts: LoadVolts, stated: bool
) -> dict[str, float]:
    """The rated volts of each bus whose base is missing, or fits no source or transformer.

    A base that fits a winding stays, so that a wrongly rated transformer shows as a wrong voltage.
    ``stated`` says that the bases are the file's own, and not from OpenDSS's default list.
    """
    corrected: dict[str, float] = {}
    for section in sections:
        loads = np.array([volts for bus in section.buses for volts in load_volts.get(bus, ())])
        bases = {given[bus] for bus in section.buses}
        fitting = {base for base in bases if _is_plausible(base, section, loads, stated)}
        rated, before = (section.ratings or [section.volts])[0], section.upstream
        if before and len(set(section.feed.kv)) == 1:  # a regulator is often rated loosely
            root = before.buses[0]
            passed_on = corrected.get(root, given[root])
            rated = passed_on if fits(section.volts, before.volts) else rated
        corrected |= {bus: rated for bus in section.buses if given[bus] not in fitting}
    return corrected


def _is_plausible(base: float, section: Section, loads: np.ndarray, stated: bool) -> bool:
    """A base that is only near a rating needs loads rated for it, or to lie below its winding's."""
    allowed = np.array([section.volts, *section.ratings])
    if fits(base, allowed, SAME).any():
        return True
    below_winding = stated and section.upstream is not None and base < section.volts
    return bool(fits(base, allowed).any()) and (below_winding or are_rated_for(loads, base, SAME))


def are_rated_for(loads: np.ndarray, base: float, apart: float = _MOST_APART) -> bool:
    """Whether any of these loads' rated volts suit the base."""
    return bool(fits(loads[:, None], _MULTIPLES * base, apart).any())


def fits(volts: Volts, rated: Volts, apart: float = _MOST_APART) -> np.ndarray:
    return np.maximum(volts, rated) <= apart * np.minimum(volts, rated)


def _phase_volts(no_load: NoLoadFlow, feed: Element, terminal: int) -> float:
    """The voltage from a phase to the star point, or to the earthed middle of a winding."""
    nodes = no_load.wiring.bus_nodes[feed.buses[terminal]]
    phases = no_load.voltages[[node for node in nodes if no_load.live[node]]]
    least, widest = np.abs(phases).min(), np.abs(phases - phases[:, None]).max()
    if len(phases) == 2:  # the ends of one winding, or a delta whose third corner is earthed
        ends = feed.nodes[terminal]
        is_winding = bool(feed.delta) and feed.phases == 1 and no_load.live[ends].all()
        in_delta = is_winding or fits(least, widest)
    else:
        in_delta = len(phases) > 2 and np.abs(phases + phases[:, None]).min() > _OPPOSED * widest
    return float(widest / ROOT_3 if in_delta and widest > least / 2 else least)


def _rating(no_load: NoLoadFlow, volts: float, element: Element, terminal: int) -> Iterator[float]:
    """A source's or live winding's rated phase volts, in a section with ``volts`` at no load."""
    rated = 1e3 * element.kv[terminal]
    across = abs(np.subtract(*no_load.voltages[element.nodes[terminal][[0, -1]]]))
    if element.kind == "vsource":
        yield rated * _nearest_share(volts / rated)
    elif element.phases > 1:
        yield rated / ROOT_3
    elif element.kind == "autotrans":
        yield rated
    elif across > volts / 2:
        yield rated * _nearest_share(volts / across)


def _nearest_share(share: float) -> float:
    return float(_SHARES[np.abs(np.log(_SHARES / share)).argmin()])
