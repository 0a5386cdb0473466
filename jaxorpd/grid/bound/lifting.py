"""Lifts constraints on quadratic forms of the phasors V to a conic program in W = V V^H.

The variables are the entries of W within a set of cliques. The rank-one constraint is dropped, and
each clique's submatrix must be positive semidefinite. With the edges as cliques this is the SOCP
relaxation, and with the maximal cliques of a chordal extension it is the SDP relaxation.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.grid.bound.conic import Cones, Conic, Vector, svec_entries
from jaxorpd.grid.bound.forms import ConeConstraint, Constraints, Forms, Pairs, interleaved
from jaxorpd.grid.bound.scaling import clique_scaling
from jaxorpd_kernels.sparse.ordering import eliminate

_NARROW = 1e-5  # A narrower range has no usable interior, so the solver gets it as an equality.


def chordal_cliques(count: int, pairs: Pairs) -> list[list[int]]:
    """The maximal cliques of a chordal extension of the graph with these edges."""
    cliques: list[list[int]] = []
    containing: defaultdict[int, list[set[int]]] = defaultdict(list)
    for pivot, later in eliminate(range(count), map(tuple, pairs.tolist())):
        clique = {pivot, *later}
        if not any(clique <= other for other in containing[pivot]):
            cliques.append(sorted(clique))
            for member in later:
                containing[member].append(clique)
    return cliques


def has_loop(count: int, pairs: Pairs) -> bool:
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return len(pairs) + connected_components(graph, directed=False)[0] > count


def cliques_up_to(size: int, cliques: Sequence[list[int]], pairs: Pairs) -> list[list[int]]:
    """The cliques of at most this size, and as cliques of two the edges that they do not cover."""
    kept = [each for each in cliques if len(each) <= size]
    covered = {pair for each in kept for pair in itertools.combinations(each, 2)}
    return kept + [pair for pair in pairs.tolist() if tuple(pair) not in covered]


def work(cliques: Iterable[Sequence[int]]) -> int:
    """The number of entries in the solver's dense blocks, which roughly measures its run time."""
    return sum((size * (2 * size + 1)) ** 2 for size in map(len, cliques))


class Lifting:
    """The real variables in the cliques: ``Re W[i, j]`` for i <= j, ``Im W[j, i]`` for i > j."""

    def __init__(self, phasors: int, cliques: Iterable[Sequence[int]]) -> None:
        by_size = defaultdict(list)
        for clique in cliques:
            by_size[len(clique)].append(clique)
        self._phasors = phasors
        self._cliques = [np.array(each, np.int64) for each in by_size.values()]
        keys = [(each[:, :, None] * phasors + each[:, None, :]).ravel() for each in self._cliques]
        self._keys = np.unique(np.concatenate(keys))

    def matrix(self, forms: Forms) -> sparse.csr_array:
        """The matrix that maps the variables to the real part of each form."""
        low, high = np.sort([forms.left, forms.right], axis=0).astype(np.int64)
        keys = np.concatenate([low * self._phasors + high, high * self._phasors + low])
        columns = np.searchsorted(self._keys, keys)
        if (self._keys.take(columns, mode="clip") != keys).any():
            raise IndexError("a product of phasors lies in no clique")
        sign = np.sign(forms.left - forms.right)
        values = np.concatenate([forms.value.real, sign * forms.value.imag])
        shape = forms.count, len(self._keys)
        matrix = sparse.csr_array((values, (np.tile(forms.row, 2), columns)), shape)
        matrix.eliminate_zeros()
        return matrix

    def diagonal_weights(self, residual: Vector) -> Float[np.ndarray, " phasor"]:
        """Weights w with ``residual @ abs(x) <= w @ |V|²``, since 2 |W_ij| <= W_ii + W_jj."""
        ends = np.divmod(self._keys, self._phasors)
        return np.bincount(np.concatenate(ends), np.tile(residual / 2, 2), self._phasors)

    def conic(self, constraints: Constraints, impedances: sparse.csr_array) -> Conic:
        matrix = sparse.vstack([self.matrix(each.forms) for each in constraints.ranges], "csr")
        lower = np.concatenate([each.lower for each in constraints.ranges])
        upper = np.concatenate([each.upper for each in constraints.ranges])
        equal = np.abs(upper - lower) <= _NARROW
        has_upper, has_lower = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        of_cliques = [self._semidefinite(each) for each in self._cliques]
        blocks = [*constraints.conic, *of_cliques]
        rows = [matrix[equal], matrix[has_upper], -matrix[has_lower]]
        rows += [-self.matrix(each.forms) for each in blocks]
        offsets = [(lower[equal] + upper[equal]) / 2, upper[has_upper], -lower[has_lower]]
        offset = np.concatenate([*offsets, *(each.offset for each in blocks)])
        tolerance = np.zeros(len(offset))
        tolerance[: equal.sum()] = np.abs(upper[equal] - lower[equal]) / 2
        cones = [
            Cones("zero", int(equal.sum())),
            Cones("nonnegative", int(has_upper.sum() + has_lower.sum())),
            *(each.cones for each in blocks),
        ]
        kept = tuple(each for each in cones if each.size and each.copies)
        clique_rows = sum(each.forms.count for each in of_cliques)
        unscaled = sparse.eye_array(len(offset) - clique_rows)
        scalings = [clique_scaling(each, impedances) for each in self._cliques]
        scaling = sparse.block_diag([unscaled, *scalings], "csr")
        return Conic(sparse.vstack(rows, "csr"), offset, tolerance, kept, clique_rows, scaling)

    def _semidefinite(self, cliques: Int[np.ndarray, "clique member"]) -> ConeConstraint:
        count, size = cliques.shape

        def entry(i: int, j: int) -> Forms:
            return Forms(count, np.arange(count), cliques[:, i], cliques[:, j], np.ones(count))

        if size == 2:
            pair = Constraints()
            pair.semidefinite_2x2(entry(0, 0), entry(1, 1), entry(0, 1))
            return pair.conic[0]
        if size == 1:
            return ConeConstraint(entry(0, 0), np.zeros(count), Cones("nonnegative", count))
        # A Hermitian matrix is semidefinite exactly when the real [[Re, -Im], [Im, Re]] is.
        parts = [
            weight * (1j if i < size <= j else 1) * entry(i % size, j % size)
            for i, j, weight in zip(*svec_entries(2 * size), strict=True)
        ]
        cones = Cones("semidefinite", len(parts), count)
        return ConeConstraint(interleaved(parts), np.zeros(len(parts) * count), cones)
