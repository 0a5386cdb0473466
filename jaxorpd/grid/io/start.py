"""Initial voltage angles for the Newton power flow, where a file stores none."""

from collections import deque
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxorpd.grid.network import SLACK, Network

_VECTOR_GROUP_STEP = np.deg2rad(29.0)  # Just under the 30 degrees of a star-delta winding.


def carry_phase_shifts(network: Network, shift: Float[np.ndarray, " branch"]) -> Network:
    """Add to a flat start the phase shifts of the transformers between each node and its slack.

    Behind a 150-degree transformer, Newton diverges from a flat start or finds a false solution.
    """
    nodes, ends = network.nodes, network.branches.nodes
    live = ends[:, 0] >= 0
    is_flat = not np.angle(nodes.start[nodes.kind != SLACK]).any()
    if not is_flat or not (np.abs(shift[live]) > _VECTOR_GROUP_STEP).any():
        return network
    neighbours: list[list[tuple[int, float]]] = [[] for _ in nodes.kind]
    for (start, end), lag in zip(ends[live].tolist(), shift[live].tolist(), strict=True):
        neighbours[start].append((end, -lag))
        neighbours[end].append((start, lag))
    angle = np.where(nodes.kind == SLACK, np.angle(nodes.start), np.nan)
    queue = deque(np.flatnonzero(nodes.kind == SLACK).tolist())
    while queue:
        node = queue.popleft()
        for other, change in neighbours[node]:
            if np.isnan(angle[other]):
                angle[other] = angle[node] + change
                queue.append(other)
    return replace(network, nodes=replace(nodes, start=np.abs(nodes.start) * np.exp(1j * angle)))
