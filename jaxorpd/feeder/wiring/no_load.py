"""The feeder with no load, shunt capacitance or tap, and its sources at 1 pu.

Its voltages are the nominal ones, whatever the file calls its bases and however it numbers its
conductors.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Complex
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxorpd.feeder.circuit import Admittance, Element, Wiring
from jaxorpd.feeder.node_matrix import summed

_STIFFEST = 1e4  # S; the round-off of a stiffer jumper would earth a floating section
# Each node is earthed by this many siemens plus a share of its admittance, so that none floats.
_LEAK, _LEAK_SHARE = 1e-12, 1e-14
LIVE_SHARE = 0.3  # of a phase's voltage, which neither a neutral nor a dead node has
_LEAST_VOLTS = 1.0


class NoLoadFlow:
    """The no-load flow. Open switches to dead nodes are closed, to give those a voltage too."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.elements = wiring, dict(wiring.elements)
        while True:
            self._factors = _factorised(self.elements.values(), len(wiring.nodes) + 1)
            # This and `live` have a last entry for `GROUND`.
            self.voltages = self._factors.solve(self._source_currents())
            self.live = self._live()
            if not (ties := self._ties_to_dead_nodes()):
                break
            self.elements |= ties

    def ohms(self, nodes: list[int], pattern: Complex[np.ndarray, " node"]) -> float:
        """The impedance that currents into ``nodes`` meet, if they are in these proportions."""
        currents = np.zeros_like(self.voltages)
        currents[nodes] = pattern / np.linalg.norm(pattern)
        return float(abs(np.vdot(currents, self._factors.solve(currents))))

    def _source_currents(self) -> Complex[np.ndarray, " node+1"]:
        currents = np.zeros(len(self.wiring.nodes) + 1, complex)
        for source in self.wiring.sources:
            nodes = source.nodes[source.nodes >= 0]
            currents[nodes] = self.wiring.source_currents[nodes] / (source.ratios[0] or 1)
        return currents

    def _live(self) -> Bool[np.ndarray, " node+1"]:
        volts, live = np.abs(self.voltages), np.zeros(len(self.voltages), bool)
        for nodes in self.wiring.bus_nodes.values():
            live[nodes] = volts[nodes] > max(LIVE_SHARE * volts[nodes].max(), _LEAST_VOLTS)
        return live

    def _ties_to_dead_nodes(self) -> dict[str, Element]:
        return {
            name: switch
            for name, switch in self.wiring.switches.items()
            if self.elements.get(name) is not switch
            if np.not_equal(*self.live[switch.nodes]).any()
        }


def _factorised(elements: Iterable[Element], size: int) -> SuperLU:
    kept = (each for each in elements if each.is_series or each.kind != "capacitor")
    matrix = summed(((each.nodes.ravel(), _bare(each)) for each in kept), size)
    leaks = sparse.diags_array(_LEAK + _LEAK_SHARE * np.abs(matrix.diagonal()))
    return splu(sparse.csc_array(matrix + leaks))


def _bare(element: Element) -> Admittance:
    """An element's admittance without its taps and its charging."""
    count = element.nodes.shape[1]
    if element.delta:
        taps = np.repeat(element.ratios, count)
        return taps[:, None] * element.admittance * taps
    if not element.is_series:
        return element.admittance
    through = element.admittance[:count, count:]
    through = through / max(np.abs(through).max() / _STIFFEST, 1)
    return np.block([[-through, through], [through.T, -through.T]])
