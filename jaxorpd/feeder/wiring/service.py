"""Between which conductors the customers of each bus are connected."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.feeder.circuit import GROUND, Service, Wires
from jaxorpd.feeder.wiring.levels import ROOT_3, Section
from jaxorpd.feeder.wiring.unloaded import LIVE_SHARE, Unloaded

_HIGH_LEG = 1.5  # pu to earth; the far corner of a delta that is earthed mid-side has 1.73
# A section floats if the way back through the earth has this many times the impedance of that
# between phases, and also this share of the load's. The second spares an ideal source.
_TIMES_THE_PHASES, _SHARE_OF_THE_LOAD = 10, 0.3


def find_service(
    unloaded: Unloaded,
    sections: list[Section],
    base_volts: Float[np.ndarray, " node"],
    given_volts: Float[np.ndarray, " node"],
) -> Service:
    """``given_volts`` are those to earth in the feeder as given, with its loads."""
    wires, least = unloaded.wires, LIVE_SHARE * base_volts
    is_energised = unloaded.live[:-1] & (np.abs(unloaded.voltages[:-1]) > least)
    claims = _neutral_claims(wires, sections, is_energised)
    is_energised |= (wires.numbers <= 3) & (claims == 0) & (given_volts > least)
    service = Service(is_energised, claims > 0, np.full(len(least), GROUND), base_volts.copy(), {})
    loaded = set(wires.load_nodes.tolist())
    to_earth = set(wires.load_pairs[(wires.load_pairs == GROUND).any(axis=1)].ravel().tolist())
    floating = _floating(unloaded, sections)
    for section in sections:
        for bus in section.buses:
            nodes = wires.bus_nodes[bus]
            phases = [node for node in nodes if is_energised[node]]
            neutral = max(nodes, key=claims.__getitem__)
            if not claims[neutral] or (neutral not in loaded and to_earth.intersection(phases)):
                neutral = GROUND
            service.reference[phases] = neutral
            if section in floating and neutral == GROUND:
                service.delta_volts[bus] = ROOT_3 * base_volts[nodes[0]]
                # A winding with nothing on it has no customers, and the earth at its star point.
                is_bare = len(section.buses) == len(section.ratings) == 1
                if len(phases) == 1 and phases[0] not in loaded:
                    _to_a_phase_at_the_feed(service, unloaded, section, bus, phases[0])
                elif len(phases) > 1 and (loaded.intersection(phases) or not is_bare):
                    _between_phases(service, bus, phases, set(phases) - to_earth)
            else:
                legs = np.abs(unloaded.voltages[phases] - unloaded.voltages[neutral])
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


def _to_a_phase_at_the_feed(
    service: Service, unloaded: Unloaded, section: Section, bus: str, node: int
) -> None:
    """For a lone wire, which has no other phase beside it."""
    phases = [k for k in unloaded.wires.bus_nodes[section.buses[0]] if service.is_energised[k]]
    if phases:
        apart = np.abs(unloaded.voltages[phases] - unloaded.voltages[node])
        service.reference[node] = phases[apart.argmax()]
        service.volts[node] = service.delta_volts[bus]


def _neutral_claims(
    wires: Wires, sections: list[Section], is_energised: Bool[np.ndarray, " node"]
) -> np.ndarray:
    """By node, 0 if it is no neutral. A bus's neutral is its node with the highest claim.

    A neutral is a conductor without voltage that loads return on, or that a line carries beside
    its phases. A load's own star point is none, and neither is a phase that is cut off.
    """
    size, phase = len(wires.nodes) + 1, np.append(is_energised, False)
    series = [e for e in (wires.elements | wires.switches).values() if e.lossy and not e.delta]
    ends = np.hstack([np.zeros((2, 0), int), *(each.nodes[:, each.closed] for each in series)])
    near, far = ends[:, (ends != GROUND).all(axis=0)]
    links = sparse.csr_array((np.ones(len(near)), (near, far)), shape=(size, size))
    _, wire = connected_components(links, directed=False)

    def marked(*nodes: np.ndarray) -> Bool[np.ndarray, " node+1"]:
        return np.isin(np.arange(size), np.concatenate([[], *nodes])) & ~phase & (wire != wire[-1])

    def along_wires(nodes: Bool[np.ndarray, " node+1"]) -> Bool[np.ndarray, " node+1"]:
        return np.isin(wire, wire[nodes]) & ~phase

    fourth = marked(np.flatnonzero(wires.numbers > 3))
    on_line = marked(ends.ravel())
    on_feed = marked(*(each.feed.nodes.ravel() for each in sections))
    earthed = marked(ends[ends[::-1] == GROUND])
    returns = marked(wires.load_pairs[phase[wires.load_pairs[:, ::-1]]])
    used = along_wires(returns) & along_wires((fourth & on_line) | on_feed | earthed)
    return (used * (2 + returns) + (fourth & on_line))[:-1]


def _floating(unloaded: Unloaded, sections: list[Section]) -> set[Section]:
    """Those that have no way back through the earth, or that a tie can join to one of them."""
    floating = {each for each in sections if _floats(unloaded, each)}
    section_of = {bus: each for each in sections for bus in each.buses}
    for switch in unloaded.wires.switches.values():
        joined = {section_of[bus] for bus in switch.buses if bus in section_of}
        floating |= joined if joined & floating else set()
    return floating


def _floats(unloaded: Unloaded, section: Section) -> bool:
    if section.feed.delta and section.feed.buses.count(section.buses[0]) > 1:
        return False  # tapped at its centre; a feeder may have thousands of these
    nodes = [node for node in unloaded.wires.bus_nodes[section.buses[0]] if unloaded.live[node]]
    between = unloaded.voltages[nodes] - unloaded.voltages[nodes].mean()
    if np.abs(between).max() < LIVE_SHARE * section.volts:  # it has one phase
        return False
    load_ohms = len(nodes) * section.volts**2 / (1e3 * max(abs(unloaded.wires.load_kw), 1.0))
    by_earth = unloaded.ohms(nodes, np.ones(len(nodes)))
    return by_earth > _SHARE_OF_THE_LOAD * load_ohms and by_earth > (
        _TIMES_THE_PHASES * unloaded.ohms(nodes, between)
    )
