"""Preconditions the cliques' cones by magnifying the voltage differences across low impedances.

Without this the solver cannot resolve those differences, and stops far from the optimum. It is
given the congruent T W T' in place of each clique's W, which is semidefinite exactly when W is.
The validity of the bound does not depend on T.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxorpd.grid.bound.conic import svec_entries

Cliques = Int[np.ndarray, "clique member"]
Factors = Float[np.ndarray, "clique member"]

_LOW_IMPEDANCE = 0.3  # On the relaxation's base. Differences across more than this are not scaled.
_LARGEST_SDP_FACTOR = 5.0  # With much more, the dual is too inaccurate to give a tight bound.
_DISTANCES_AT_ONCE = 2**22
# Maps W_11, W_22 and the two parts of W_12 to the rows of a clique's second-order cone.
_PAIR_ROWS = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])


def clique_scaling(cliques: Cliques, impedances: sparse.csr_array) -> sparse.csr_array:
    """The matrix that maps the cone rows of each clique's W to those of T W T'."""
    count, size = cliques.shape
    if size == 1:
        return sparse.eye_array(count, format="csr")
    parent, factor = _spanning_trees(_distances(cliques, impedances))
    if size == 2:
        return _for_second_order_cones(factor[:, 1])
    return _for_semidefinite_cones(parent, np.minimum(factor, _LARGEST_SDP_FACTOR))


def _distances(cliques: Cliques, impedances: sparse.csr_array) -> Float[np.ndarray, "clique m m"]:
    """The impedance of the shortest path between members, as most of them share no branch."""
    distances = np.empty((*cliques.shape, cliques.shape[1]))
    members = np.unique(cliques)
    batches = 1 + len(members) * impedances.shape[0] // _DISTANCES_AT_ONCE
    for sources in np.array_split(members, batches):
        found = dijkstra(impedances, directed=False, indices=sources, limit=_LOW_IMPEDANCE)
        clique, member = np.nonzero(np.isin(cliques, sources))
        row = np.searchsorted(sources, cliques[clique, member])
        distances[clique, member] = found[row[:, None], cliques[clique]]
    return np.minimum(distances, _LOW_IMPEDANCE)


def _spanning_trees(distances: Float[np.ndarray, "clique m m"]) -> tuple[Cliques, Factors]:
    """Each member's parent in a minimum spanning tree, and the factor on their difference."""
    count, size, _ = distances.shape
    clique = np.arange(count)
    parent, factor = np.zeros((count, size), int), np.ones((count, size))
    joined = np.tile(np.arange(size) == 0, (count, 1))
    for _ in range(size - 1):
        outward = np.where(joined[:, :, None] & ~joined[:, None, :], distances, np.inf)
        old, new = np.divmod(outward.reshape(count, -1).argmin(axis=1), size)
        parent[clique, new], joined[clique, new] = old, True
        factor[clique, new] = np.sqrt(_LOW_IMPEDANCE / distances[clique, old, new])
    return parent, factor


def _for_second_order_cones(factor: Float[np.ndarray, " pair"]) -> sparse.csr_array:
    count, rest = len(factor), 1 - factor
    blocks = np.zeros((count, 4, 4))
    blocks[:, 0, 0] = 1
    blocks[:, 1, :3] = np.column_stack([rest**2, factor**2, 2 * rest * factor])
    blocks[:, 2, 0], blocks[:, 2, 2], blocks[:, 3, 3] = rest, factor, factor
    blocks = _PAIR_ROWS @ blocks @ np.linalg.inv(_PAIR_ROWS)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def _for_semidefinite_cones(parent: Cliques, factor: Factors) -> sparse.csr_array:
    """Scale by the T with ``factor`` on its diagonal and ``1 - factor`` in the parent's column."""
    count, size = parent.shape
    parent, factor = np.hstack([parent, parent + size]), np.tile(factor, 2)  # W is in real form.
    row, column, weight = svec_entries(2 * size)
    place = np.zeros((2 * size, 2 * size), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    terms = (np.broadcast_to(np.arange(2 * size), parent.shape), factor), (parent, 1 - factor)
    total, first = count * len(row), len(row) * np.arange(count)[:, None]
    matrix = sparse.csr_array((total, total))
    for left, by_left in terms:
        for right, by_right in terms:
            source = place[left[:, row], right[:, column]]
            value = by_left[:, row] * by_right[:, column] * weight / weight[source]
            places = np.arange(total), (first + source).ravel()
            matrix += sparse.csr_array((value.ravel(), places), matrix.shape)
    return matrix
