"""The sections between transformers, and the base voltage that their ratings allow."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxorpd.feeder.circuit import Element
from jaxorpd.feeder.wiring.unloaded import Unloaded

ROOT_3 = math.sqrt(3)
# By which a base may differ from a rating. A 440 V winding on a 400 V network is still usual.
_MOST_APART = 1.101
SAME = 1.01  # ratings are rounded, as 230 V is for 400 V between phases
_MULTIPLES = np.array([1, ROOT_3, 2])  # of its base, that a bus has between two conductors
# A phase's nominal voltage as a share of a winding's: in star, in delta, or tapped at its centre.
_SHARES = np.array([1, 1 / ROOT_3, 1 / 2])
_OPPOSED = 0.02  # two phases whose sum is below this share of their difference are opposite


@dataclass(eq=False)
class Section:
    """Buses that lines join. The first is where a source or a transformer feeds it."""

    buses: list[str]
    feed: Element
    upstream: "Section | None"
    volts: float  # of a phase, when unloaded
    ratings: list[float] = field(default_factory=list)  # the same, by each winding; the feed first


def find_sections(unloaded: Unloaded) -> list[Section]:
    """Those that a source reaches, each after the one that feeds it."""
    wires = unloaded.wires
    neighbours: dict[str, list[str]] = {}
    windings: dict[str, list[tuple[Element, int]]] = {}
    for element in unloaded.elements.values():
        if element.delta:
            for winding, bus in enumerate(element.buses):
                windings.setdefault(bus, []).append((element, winding))
        elif element.lossy and (element.closed & unloaded.live[element.nodes].all(axis=0)).any():
            for here, there in (element.buses, element.buses[::-1]):
                neighbours.setdefault(here, []).append(there)
    sections, seen = [], set()
    waiting: list[tuple[Element, int, Section | None]] = [(e, 0, None) for e in wires.sources]
    for feed, terminal, upstream in waiting:
        root = feed.buses[terminal]
        if root in seen or not unloaded.live[feed.nodes[terminal]].any():
            continue
        section = Section([root], feed, upstream, _phase_volts(unloaded, feed, terminal))
        section.ratings += _rating(unloaded, section, feed, terminal)
        seen.add(root)
        for bus in section.buses:
            new = [each for each in dict.fromkeys(neighbours.get(bus, ())) if each not in seen]
            section.buses += new
            seen.update(new)
            for element, winding in windings.get(bus, ()):
                if (element, winding) != (feed, terminal):
                    section.ratings += _rating(unloaded, section, element, winding)
                if element.closed.any():
                    waiting += [(element, k, section) for k in range(len(element.buses))]
        sections.append(section)
    return sections


def mended_bases(
    sections: list[Section],
    given: Mapping[str, float],
    load_volts: Mapping[str, list[float]],
    stated: bool,
) -> dict[str, float]:
    """The rated volts of each bus whose base is missing, or fits no source or transformer.

    A base that fits a winding stays, so that a wrongly rated transformer shows as a wrong voltage.
    ``stated`` says that the bases are the file's own, and not from OpenDSS's default list.
    """
    mended: dict[str, float] = {}
    for section in sections:
        loads = np.array([volts for bus in section.buses for volts in load_volts.get(bus, ())])
        bases = {given[bus] for bus in section.buses}
        fitting = {base for base in bases if _is_plausible(base, section, loads, stated)}
        rated, before = (section.ratings or [section.volts])[0], section.upstream
        if before and len(set(section.feed.kv)) == 1:  # a regulator is often rated loosely
            root = before.buses[0]
            passed_on = mended.get(root, given[root])
            rated = passed_on if fits(section.volts, before.volts) else rated
        mended |= {bus: rated for bus in section.buses if given[bus] not in fitting}
    return mended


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


def fits(
    volts: float | np.ndarray, rated: float | np.ndarray, apart: float = _MOST_APART
) -> np.ndarray:
    return np.maximum(volts, rated) <= apart * np.minimum(volts, rated)


def _phase_volts(unloaded: Unloaded, feed: Element, terminal: int) -> float:
    """What a phase has to the star point, or to the earthed middle of a winding."""
    nodes = unloaded.wires.bus_nodes[feed.buses[terminal]]
    phases = unloaded.voltages[[node for node in nodes if unloaded.live[node]]]
    least, widest = np.abs(phases).min(), np.abs(phases - phases[:, None]).max()
    if len(phases) == 2:  # the ends of one winding, or a delta whose third corner is earthed
        ends = feed.nodes[terminal]
        is_winding = bool(feed.delta) and feed.phases == 1 and unloaded.live[ends].all()
        in_delta = is_winding or fits(least, widest)
    else:
        in_delta = len(phases) > 2 and np.abs(phases + phases[:, None]).min() > _OPPOSED * widest
    return float(widest / ROOT_3 if in_delta and widest > least / 2 else least)


def _rating(
    unloaded: Unloaded, section: Section, element: Element, terminal: int
) -> Iterator[float]:
    """The volts of a phase by a source's or a winding's rating, unless it is dead."""
    rated = 1e3 * element.kv[terminal]
    across = abs(np.subtract(*unloaded.voltages[element.nodes[terminal][[0, -1]]]))
    if element.kind == "vsource":
        yield rated * _nearest_share(section.volts / rated)
    elif element.phases > 1:
        yield rated / ROOT_3
    elif element.kind == "autotrans":
        yield rated
    elif across > section.volts / 2:
        yield rated * _nearest_share(section.volts / across)


def _nearest_share(share: float) -> float:
    return float(_SHARES[np.abs(np.log(_SHARES / share)).argmin()])
