"""Magnifies the small differences between phasors that a low impedance joins.

The solver cannot resolve them otherwise, and stops far from its optimum. It is given T W T' in
place of each clique's W, which is semidefinite just when W is. No proof depends on T.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxorpd.grid.bound.conic import triangle

Cliques = Int[np.ndarray, "clique member"]
Factors = Float[np.ndarray, "clique member"]

_FAR = 0.3  # an impedance, in the relaxation's units, that needs no magnifying
_MOST_IN_A_MATRIX = 5.0  # far beyond it, the solver's dual is too coarse to prove much
_DISTANCES_AT_ONCE = 2**22
# From a pair's two squares and its product's two parts, to the rows of its cone.
_PAIR_ROWS = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])


def stretching(cliques: Cliques, impedances: sparse.csr_array) -> sparse.csr_array:
    """Maps the rows of these cliques' cones to those of the magnified ones."""
    count, size = cliques.shape
    if size == 1:
        return sparse.eye_array(count, format="csr")
    parent, factor = _nearest(_distances(cliques, impedances))
    if size == 2:
        return _of_pairs(factor[:, 1])
    return _of_matrices(parent, np.minimum(factor, _MOST_IN_A_MATRIX))


def _distances(cliques: Cliques, impedances: sparse.csr_array) -> Float[np.ndarray, "clique m m"]:
    """Along the shortest path, since most members of a clique share no branch."""
    distances = np.empty((*cliques.shape, cliques.shape[1]))
    members = np.unique(cliques)
    parts = 1 + len(members) * impedances.shape[0] // _DISTANCES_AT_ONCE
    for sources in np.array_split(members, parts):
        found = dijkstra(impedances, directed=False, indices=sources, limit=_FAR)
        clique, member = np.nonzero(np.isin(cliques, sources))
        row = np.searchsorted(sources, cliques[clique, member])
        distances[clique, member] = found[row[:, None], cliques[clique]]
    return np.minimum(distances, _FAR)


def _nearest(distances: Float[np.ndarray, "clique m m"]) -> tuple[Cliques, Factors]:
    """Each member's parent in its clique's shortest tree, and the factor on their difference."""
    count, size, _ = distances.shape
    clique = np.arange(count)
    parent, factor = np.zeros((count, size), int), np.ones((count, size))
    joined = np.tile(np.arange(size) == 0, (count, 1))
    for _ in range(size - 1):
        outward = np.where(joined[:, :, None] & ~joined[:, None, :], distances, np.inf)
        old, new = np.divmod(outward.reshape(count, -1).argmin(axis=1), size)
        parent[clique, new], joined[clique, new] = old, True
        factor[clique, new] = np.sqrt(_FAR / distances[clique, old, new])
    return parent, factor


def _of_pairs(factor: Float[np.ndarray, " pair"]) -> sparse.csr_array:
    count, rest = len(factor), 1 - factor
    blocks = np.zeros((count, 4, 4))
    blocks[:, 0, 0] = 1
    blocks[:, 1, :3] = np.column_stack([rest**2, factor**2, 2 * rest * factor])
    blocks[:, 2, 0], blocks[:, 2, 2], blocks[:, 3, 3] = rest, factor, factor
    blocks = _PAIR_ROWS @ blocks @ np.linalg.inv(_PAIR_ROWS)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def _of_matrices(parent: Cliques, factor: Factors) -> sparse.csr_array:
    """A row of T is ``factor`` at its own member, and ``1 - factor`` at the parent."""
    count, size = parent.shape
    parent, factor = np.hstack([parent, parent + size]), np.tile(factor, 2)  # W as a real matrix
    row, column, weight = triangle(2 * size)
    place = np.zeros((2 * size, 2 * size), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    terms = (np.broadcast_to(np.arange(2 * size), parent.shape), factor), (parent, 1 - factor)
    total, first = count * len(row), len(row) * np.arange(count)[:, None]
    matrix = sparse.csr_array((total, total))
    for left, by_left in terms:
        for right, by_right in terms:
            source = place[left[:, row], right[:, column]]
            value = by_left[:, row] * by_right[:, column] * weight / weight[source]
            matrix += sparse.csr_array(
                (value.ravel(), (np.arange(total), (first + source).ravel())), matrix.shape
            )
    return matrix
