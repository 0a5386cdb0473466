"""Finds between which conductors the customers of each bus are connected."""

import numpy as np
from jaxtyping import Bool
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.feeder.circuit import GROUND, NodeVolts, Service, Wiring
from jaxorpd.feeder.wiring.levels import ROOT_3, Section
from jaxorpd.feeder.wiring.no_load import LIVE_SHARE, NoLoadFlow

NodeMask = Bool[np.ndarray, " node"]
_HIGH_LEG = 1.5  # pu to earth; the far corner of a delta that is earthed mid-side has 1.73
# A section floats if the way back through the earth has this many times the impedance of that
# between phases, and also this share of the load's. The second test rules out an ideal source.
_TIMES_THE_PHASES, _SHARE_OF_THE_LOAD = 10, 0.3


def find_service(
    no_load: NoLoadFlow, sections: list[Section], base_volts: NodeVolts, given_volts: NodeVolts
) -> Service:
    """Find each node's reference. ``given_volts`` are to earth, in the loaded feeder as given."""
    wiring, least = no_load.wiring, LIVE_SHARE * base_volts
    is_energised = no_load.live[:-1] & (np.abs(no_load.voltages[:-1]) > least)
    scores = _neutral_scores(wiring, sections, is_energised)
    is_energised |= (wiring.numbers <= 3) & (scores == 0) & (given_volts > least)
    service = Service(is_energised, scores > 0, np.full(len(least), GROUND), base_volts.copy(), {})
    loaded = set(wiring.load_nodes.tolist())
    to_earth = set(wiring.load_pairs[(wiring.load_pairs == GROUND).any(axis=1)].ravel().tolist())
    floating = _floating(no_load, sections)
    for section in sections:
        for bus in section.buses:
            nodes = wiring.bus_nodes[bus]
            phases = [node for node in nodes if is_energised[node]]
            neutral = max(nodes, key=scores.__getitem__)
            if not scores[neutral] or (neutral not in loaded and to_earth.intersection(phases)):
                neutral = GROUND
            service.reference[phases] = neutral
            if section in floating and neutral == GROUND:
                service.delta_volts[bus] = ROOT_3 * base_volts[nodes[0]]
                # A winding with nothing on it has no customers, and the earth at its star point.
                is_bare = len(section.buses) == len(section.ratings) == 1
                if len(phases) == 1 and phases[0] not in loaded:
                    _to_a_phase_at_the_feed(service, no_load, section.buses[0], phases[0])
                elif len(phases) > 1 and (loaded.intersection(phases) or not is_bare):
                    _between_phases(service, bus, phases, set(phases) - to_earth)
            else:
                legs = np.abs(no_load.voltages[phases] - no_load.voltages[neutral])
                high = np.compress(legs > _HIGH_LEG * section.volts, phases).tolist()
                if 0 < len(high) < len(phases):
                    service.delta_volts[bus] = 2 * base_volts[nodes[0]]
                    _between_phases(service, bus, phases, set(high))
                else:  # a delta with an earthed corner has the earth as its third phase
                    service.volts[high] *= ROOT_3
    return service


def _between_phases(service: Service, bus: str, phases: list[int], measured: set[int]) -> None:
    for node, following in zip(phases, [*phases[1:], phases[0]], strict=True):
        if node in measured:
            service.reference[node], service.volts[node] = following, service.delta_volts[bus]


def _to_a_phase_at_the_feed(service: Service, no_load: NoLoadFlow, feed: str, node: int) -> None:
    """Measure a lone wire, which has no other phase beside it, to a phase at the bus ``feed``."""
    phases = [k for k in no_load.wiring.bus_nodes[feed] if service.is_energised[k]]
    if phases:
        apart = np.abs(no_load.voltages[phases] - no_load.voltages[node])
        service.reference[node] = phases[apart.argmax()]
        service.volts[node] = service.delta_volts[no_load.wiring.bus_of(node)]


def _neutral_scores(wiring: Wiring, sections: list[Section], is_energised: NodeMask) -> np.ndarray:
    """Score each node, with 0 if it is no neutral. A bus's neutral has its highest score.

    A neutral is a conductor without voltage that loads return on, or that a line carries beside
    its phases. A load's own star point is none, and neither is a phase that is cut off.
    """
    size, phase = len(wiring.nodes) + 1, np.append(is_energised, False)
    elements = (wiring.elements | wiring.switches).values()
    series = [each for each in elements if each.is_series and not each.delta]
    ends = np.hstack([np.zeros((2, 0), int), *(each.nodes[:, each.closed] for each in series)])
    near, far = ends[:, (ends != GROUND).all(axis=0)]
    links = sparse.csr_array((np.ones(len(near)), (near, far)), shape=(size, size))
    _, wire = connected_components(links, directed=False)

    def marked(*nodes: np.ndarray) -> Bool[np.ndarray, " node+1"]:
        return np.isin(np.arange(size), np.concatenate([[], *nodes])) & ~phase & (wire != wire[-1])

    def along_wires(nodes: Bool[np.ndarray, " node+1"]) -> Bool[np.ndarray, " node+1"]:
        return np.isin(wire, wire[nodes]) & ~phase

    fourth = marked(np.flatnonzero(wiring.numbers > 3))
    on_line = marked(ends.ravel())
    on_feed = marked(*(each.feed.nodes.ravel() for each in sections))
    earthed = marked(ends[ends[::-1] == GROUND])
    returns = marked(wiring.load_pairs[phase[wiring.load_pairs[:, ::-1]]])
    used = along_wires(returns) & along_wires((fourth & on_line) | on_feed | earthed)
    return (used * (2 + returns) + (fourth & on_line))[:-1]


def _floating(no_load: NoLoadFlow, sections: list[Section]) -> set[Section]:
    """The sections with no return path through the earth, and those that a tie joins to them."""
    floating = {each for each in sections if _floats(no_load, each)}
    section_of = {bus: each for each in sections for bus in each.buses}
    for switch in no_load.wiring.switches.values():
        joined = {section_of[bus] for bus in switch.buses if bus in section_of}
        if joined & floating:
            floating |= joined
    return floating


def _floats(no_load: NoLoadFlow, section: Section) -> bool:
    if section.feed.delta and section.feed.buses.count(section.buses[0]) > 1:
        return False  # tapped at its centre; a feeder may have thousands of these
    nodes = [node for node in no_load.wiring.bus_nodes[section.buses[0]] if no_load.live[node]]
    between = no_load.voltages[nodes] - no_load.voltages[nodes].mean()
    if np.abs(between).max() < LIVE_SHARE * section.volts:  # it has one phase
        return False
    load_ohms = len(nodes) * section.volts**2 / (1e3 * max(abs(no_load.wiring.load_kw), 1.0))
    by_earth = no_load.ohms(nodes, np.ones(len(nodes)))
    if by_earth <= _SHARE_OF_THE_LOAD * load_ohms:
        return False
    return by_earth > _TIMES_THE_PHASES * no_load.ohms(nodes, between)
