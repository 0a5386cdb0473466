"""Block cyclic reduction: the same solve as in ``lu``, in a few wide stages for an accelerator.

A stage removes small clusters of buses that do not touch each other, and hands their currents on
to their neighbours. That leaves a fraction of a radial feeder, so the number of stages grows with
the logarithm of its size. A stage is one kernel on the way down and one on the way up. Both only
gather, and each lane may have its own configuration.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import rank_within, take
from jaxorpd_kernels.three_phase.lu import Entries, Matrix, apply_map, compose, inverse
from jaxorpd_kernels.three_phase.tables import Configuration, of_lanes

_CLUSTER = 6  # nodes. Larger clusters give fewer stages, but their inverses are dense
_LAST_CLUSTER = 30

Nodes = Int[np.ndarray, " some"]


class Map(NamedTuple):
    """A sparse matrix of real-linear maps, with the same number of terms in each row."""

    columns: Int[np.ndarray, "term row"]
    weights: Complex[np.ndarray, "configuration 2 term row"]

    def times(self, x: Complex[Array, "column tile"], configuration: Configuration) -> Array:
        terms = take(x, self.columns.ravel()).reshape(*self.columns.shape, x.shape[1])
        weights = [of_lanes(self.weights[:, k], configuration) for k in (0, 1)]
        return apply_map(weights, terms).sum(0)


class Stage(NamedTuple):
    down: tuple[Map, ...]  # from currents to the kept nodes' currents, a group of rows in each map
    within: Map  # from currents to the voltages of the removed nodes
    up: Map  # from the voltages of the kept nodes to those of the removed ones


class Reduction(NamedTuple):
    stages: tuple[Stage, ...]
    place: Int[np.ndarray, " node"]  # each node's position in the order of removal
    configuration: Configuration | None = None

    def configured(self, index: Configuration) -> "Reduction":
        """Note only the configuration: a copy of the weights for each lane would fill memory."""
        return self._replace(configuration=index)

    def solve(self, right_side: Complex[Array, "node tile"]) -> Complex[Array, "node tile"]:
        index = self.configuration
        assert index is not None

        def solved(currents: Array, stage: Stage, *later: Stage) -> Array:
            if not later:
                return materialise(lambda: stage.within.times(currents, index))
            passed = materialise(
                lambda: jnp.concatenate([each.times(currents, index) for each in stage.down])
            )
            kept = solved(passed, *later)
            removed = stage.within.times(currents, index) + stage.up.times(kept, index)
            return materialise(lambda: jnp.concatenate([removed, kept]))

        return take(solved(materialise(lambda: right_side), *self.stages), self.place)


class _Cluster(NamedTuple):
    nodes: list[int]
    border: list[int]


class _Weights(NamedTuple):
    rows: Int[np.ndarray, " entry"]
    columns: Int[np.ndarray, " entry"]
    values: Complex[np.ndarray, "entry configuration 2"]

    def between(self, rows: Nodes, columns: Nodes) -> Map:
        """The weights from ``columns`` to ``rows``, each numbered in the order given."""
        inside = np.isin(self.rows, rows) & np.isin(self.columns, columns)
        row, column = _places(self.rows[inside], rows), _places(self.columns[inside], columns)
        term = rank_within(row)
        padded = np.zeros((term.max(initial=-1) + 1, len(rows)), np.int32)
        weights = np.zeros((*self.values.shape[1:], *padded.shape), complex)
        padded[term, row], weights[..., term, row] = column, np.moveaxis(self.values[inside], 0, -1)
        return Map(padded, weights)


def reduce_in_stages(matrix: Matrix, bus_of: Int[np.ndarray, " node"]) -> Reduction:
    """Factorise by clusters of buses. ``bus_of`` affects the number of stages, not the solution."""
    by_stage = list(_clusters(matrix, bus_of))
    order = np.array([node for clusters in by_stage for each in clusters for node in each.nodes])
    pairs = zip(matrix.rows.tolist(), matrix.columns.tolist(), strict=True)
    entries = dict(zip(pairs, matrix.entries.swapaxes(0, 1), strict=True))
    stages, current_at, kept = [], np.arange(matrix.size), order
    for clusters in by_stage:
        removed, kept = np.split(kept, [sum(len(each.nodes) for each in clusters)])
        parts = [_remove(each, entries) for each in clusters]
        identity = np.broadcast_to([1, 1j], (len(kept), len(matrix.entries), 2))
        weights = _Weights(*map(np.concatenate, zip((kept, kept, identity), *parts, strict=True)))
        pieces = _alike_in_length(kept, np.bincount(weights.rows, minlength=matrix.size))
        down = tuple(weights.between(piece, current_at) for piece in pieces)
        inverses = _Weights(*(each[np.isin(weights.columns, removed)] for each in weights))
        within = inverses.between(removed, current_at)
        stages.append(Stage(down, within, weights.between(removed, kept)))
        current_at = np.concatenate([kept[:0], *pieces])
    return Reduction(tuple(stages), np.argsort(order))


def _remove(cluster: _Cluster, entries: dict[tuple[int, int], Entries]) -> _Weights:
    """Eliminate a cluster from ``entries``, and give the weights that replace it."""
    nodes, count = cluster.nodes + cluster.border, len(cluster.nodes)
    zero = np.zeros_like(entries[nodes[0], nodes[0]])
    block = _swept(np.array([[entries.pop((i, j), zero) for j in nodes] for i in nodes]), count)
    left = block[count:, count:].copy().reshape(-1, *zero.shape)
    entries.update(zip(product(cluster.border, cluster.border), left, strict=True))
    block[count:, count:] = 0
    rows, columns = np.nonzero(block.any(axis=(2, 3)))
    return _Weights(np.take(nodes, rows), np.take(nodes, columns), -block[rows, columns])


def _clusters(matrix: Matrix, bus_of: Int[np.ndarray, " node"]) -> Iterator[list[_Cluster]]:
    """The clusters of each stage. Ends of laterals and chains go first, as they add no fill."""
    nodes: dict[int, list[int]] = {}
    for node, bus in enumerate(bus_of.tolist()):
        nodes.setdefault(bus, []).append(node)
    adjacent: dict[int, set[int]] = {bus: set() for bus in nodes}
    for i, j in zip(bus_of[matrix.rows].tolist(), bus_of[matrix.columns].tolist(), strict=True):
        adjacent[i] |= {j} - {i}

    def nodes_of(buses: set[int]) -> list[int]:
        return [node for bus in sorted(buses) for node in nodes[bus]]

    while len(nodes_of(set(adjacent))) > _LAST_CLUSTER:
        degrees = sorted(map(len, adjacent.values()))
        widest = max(2, degrees[len(degrees) // 2])  # above 2 only in a mesh
        clusters: dict[int, _Cluster] = {}  # by the last bus to join
        touching: dict[int, set[int]] = {bus: set() for bus in adjacent}
        for bus in sorted(adjacent, key=lambda bus: len(adjacent[bus])):
            joined = sorted(touching[bus] & clusters.keys())
            members = [node for each in joined for node in clusters[each].nodes] + nodes[bus]
            border = nodes_of(adjacent[bus])
            too_large = joined and len(members) > max(_CLUSTER, len(border))
            if len(adjacent[bus]) > widest or too_large:
                continue
            for each in joined:
                del clusters[each]
            clusters[bus], others = _Cluster(members, border), adjacent.pop(bus)
            for other in others:
                adjacent[other] = (adjacent[other] | others) - {other, bus}
                touching[other].add(bus)
        yield list(clusters.values())
    if adjacent:
        yield [_Cluster(nodes_of(set(adjacent)), [])]


def _swept(block: Entries, count: int) -> Entries:
    """``[[A, B], [C, D]]`` becomes ``[[-1/A, 1/A B], [C 1/A, D - C 1/A B]]``, pivot by pivot.

    ``D`` gets the arithmetic of an LU. Beside a jumper, a product with ``1/A`` would lose digits.
    """
    for k in range(count):
        pivot = inverse(block[k, k])
        column, row = compose(block[:, k], pivot), compose(pivot, block[k])
        block -= compose(column[:, None], block[k])
        block[:, k], block[k], block[k, k] = column, row, -pivot
    return block


def _alike_in_length(nodes: Nodes, terms: Int[np.ndarray, " node"]) -> list[Nodes]:
    """Groups of rows, so that one bus with many laterals does not pad all the others."""
    doublings = np.log2(terms[nodes].max(initial=1) / terms[nodes]).astype(int)
    return [nodes[doublings == each] for each in np.unique(doublings)]


def _places(nodes: Nodes, among: Nodes) -> Int[np.ndarray, " some"]:
    by_number = np.argsort(among)
    return by_number[np.searchsorted(among, nodes, sorter=by_number)]
