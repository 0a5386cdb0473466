"""A validated balanced network in per unit, whatever file it came from.

Nodes are what the power flow solves. Buses are what the user's file lists: closed switches fuse
several into one node, and a star point or an open line end is a node with no bus.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

PQ, PV, SLACK = 1, 2, 3
USUAL_BAND = (0.9, 1.1)  # pu, at a bus for which neither the network nor the study has limits
ElementId = int | str


@dataclass(frozen=True)
class Nodes:
    """Energised nodes only. Each island has a slack; each PV or slack node has a generator."""

    kind: Int[np.ndarray, " node"]
    load: Complex[np.ndarray, " node"]  # drawn at 1 pu, net of what is not in Generators
    shunt: Complex[np.ndarray, " node"]  # admittance to ground; a capacitor is positive imaginary
    start: Complex[np.ndarray, " node"]  # where Newton starts; the set-point at PV and slack nodes
    vm_min: Float[np.ndarray, " node"]  # -inf and inf where there is no limit
    vm_max: Float[np.ndarray, " node"]
    # Of the load's P and Q: the shares of constant current, and then those of constant impedance.
    load_shares: Float[np.ndarray, "2 2 node"] | None = None  # None if all is constant power


@dataclass(frozen=True)
class Buses:
    """Every bus of the file, in its order."""

    ids: tuple[ElementId, ...]
    node: Int[np.ndarray, " bus"]  # -1 if out of service or isolated

    def first_by_node(self) -> dict[int, ElementId]:
        """The bus that names each node."""
        return dict(zip(self.node[::-1].tolist(), self.ids[::-1], strict=True))


@dataclass(frozen=True)
class Generators:
    """Every generator of the file, in its order. One on a PQ node injects ``power`` as it is."""

    ids: tuple[ElementId, ...]
    node: Int[np.ndarray, " gen"]  # -1 if out of service
    power: Complex[np.ndarray, " gen"]
    q_min: Float[np.ndarray, " gen"]  # -inf and inf where there is no limit
    q_max: Float[np.ndarray, " gen"]
    p_min: Float[np.ndarray, " gen"]
    p_max: Float[np.ndarray, " gen"]


@dataclass(frozen=True)
class Branches:
    """Two-ports in the file's order, with taps as given: end currents = admittance @ voltages."""

    ids: tuple[ElementId, ...]
    nodes: Int[np.ndarray, "branch 2"]  # from and to; both -1 if out of service
    admittance: Complex[np.ndarray, "branch 2 2"]
    impedance: Complex[np.ndarray, " branch"]  # in series, as seen from the to end
    rating: Float[np.ndarray, "branch 2"]  # per end; inf where there is none
    rated_by_current: Bool[np.ndarray, " branch"]  # the rating bounds |I| instead of |S|
    # On the from end's angle less the to end's, in radians; None if no branch has any.
    angle_limits: Float[np.ndarray, "branch 2"] | None = None

    @property
    def live(self) -> Int[np.ndarray, " live"]:
        """The branches in service."""
        return np.flatnonzero(self.nodes[:, 0] >= 0)

    @property
    def end_ratios(self) -> Float[np.ndarray, " end"]:
        """The size of the ideal ratio at each end, as given. All of it is at the from end."""
        at_from = 1 / np.abs(self.admittance[self.live, 1, 0] * self.impedance[self.live])
        return np.r_[at_from, np.ones(len(at_from))]

    @property
    def end_nodes(self) -> Int[np.ndarray, " end"]:
        """The node at each end of the branches in service: all from ends, and then all to ends."""
        return self.nodes[self.live].T.ravel()


@dataclass(frozen=True)
class Network:
    base_mva: float
    nodes: Nodes
    buses: Buses
    generators: Generators
    branches: Branches

    @property
    def is_radial(self) -> bool:
        """Whether one path leads from a slack to each node. Parallel branches count as one."""
        near, far = np.sort(self.branches.end_nodes.reshape(2, -1), axis=0)
        links = len(np.unique(near * len(self.nodes.kind) + far))
        return bool(links == (self.nodes.kind != SLACK).sum())

    def node_sums(self, by_generator: Float[np.ndarray, " gen"]) -> Float[np.ndarray, " node"]:
        """The sum over the generators in service at each node."""
        node = self.generators.node
        return np.bincount(node[node >= 0], by_generator[node >= 0], len(self.nodes.kind))


class FixedOutput(NamedTuple):
    """A power that no control moves, with its limits, in MW or Mvar."""

    what: str  # pg or qg if it is generated, pd or qd if it is drawn
    where: ElementId  # a generator's bus, or the name of any other element
    node: int
    value: float
    lower: float
    upper: float
    is_source: bool = False  # it is a Q that a study can make a control
    active: float = 0.0  # a source's MW
    rating: float = np.inf  # and its MVA
    generator: int = -1  # its row, if it is among the network's generators
