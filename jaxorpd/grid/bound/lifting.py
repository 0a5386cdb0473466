"""Turns statements about products of phasors into a conic programme in W = V V^H.

Only the entries of W within some cliques of phasors are unknowns. That W is positive semidefinite
on each clique is kept, and that it has rank one is given up.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxorpd.grid.bound.conic import Cones, Conic, Vector, triangle
from jaxorpd.grid.bound.forms import Forms, InCones, Statements, interleaved
from jaxorpd.grid.bound.stretching import stretching
from jaxorpd_kernels.sparse.ordering import eliminate

_NARROW = 1e-5  # a range that the solver is given as an equation, since it has no room inside


def chordal_cliques(count: int, pairs: Int[np.ndarray, "pair 2"]) -> list[list[int]]:
    """The maximal cliques of a chordal graph that has these edges."""
    cliques: list[list[int]] = []
    holding: defaultdict[int, list[set[int]]] = defaultdict(list)
    for pivot, later in eliminate(range(count), map(tuple, pairs.tolist())):
        clique = {pivot, *later}
        if not any(clique <= other for other in holding[pivot]):
            cliques.append(sorted(clique))
            for member in later:
                holding[member].append(clique)
    return cliques


def has_loop(count: int, pairs: Int[np.ndarray, "pair 2"]) -> bool:
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return len(pairs) + connected_components(graph, directed=False)[0] > count


def up_to(
    size: int, cliques: Sequence[list[int]], pairs: Int[np.ndarray, "pair 2"]
) -> list[list[int]]:
    """The cliques of at most this size, and each pair that none of them holds."""
    kept = [each for each in cliques if len(each) <= size]
    held = {pair for each in kept for pair in itertools.combinations(each, 2)}
    return kept + [pair for pair in pairs.tolist() if tuple(pair) not in held]


def work(cliques: Iterable[Sequence[int]]) -> int:
    """The entries of the solver's dense blocks. Its time is roughly in proportion."""
    return sum((size * (2 * size + 1)) ** 2 for size in map(len, cliques))


class Lifting:
    """The unknowns: ``Re W[i, j]`` for i <= j and ``Im W[j, i]`` for i > j, within the cliques."""

    def __init__(self, phasors: int, cliques: Iterable[Sequence[int]]) -> None:
        by_size = defaultdict(list)
        for clique in cliques:
            by_size[len(clique)].append(clique)
        self._phasors = phasors
        self._cliques = [np.array(each, np.int64) for each in by_size.values()]
        keys = [(each[:, :, None] * phasors + each[:, None, :]).ravel() for each in self._cliques]
        self._keys = np.unique(np.concatenate(keys))

    def matrix(self, forms: Forms) -> sparse.csr_array:
        """Gives the real part of each form from the unknowns."""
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

    def on_squares(self, residual: Vector) -> Float[np.ndarray, " phasor"]:
        """Weights of each ``|V|²`` that outweigh ``residual @ abs(x)``, as 2ab <= a² + b²."""
        ends = np.divmod(self._keys, self._phasors)
        return np.bincount(np.concatenate(ends), np.tile(residual / 2, 2), self._phasors)

    def conic(self, statements: Statements, impedances: sparse.csr_array) -> Conic:
        matrix = sparse.vstack([self.matrix(each.forms) for each in statements.ranges], "csr")
        lower = np.concatenate([each.lower for each in statements.ranges])
        upper = np.concatenate([each.upper for each in statements.ranges])
        fixed = np.abs(upper - lower) <= _NARROW
        below, above = np.isfinite(upper) & ~fixed, np.isfinite(lower) & ~fixed
        of_cliques = [self._semidefinite(each) for each in self._cliques]
        blocks = [*statements.in_cones, *of_cliques]
        rows = [matrix[fixed], matrix[below], -matrix[above]]
        rows += [-self.matrix(each.forms) for each in blocks]
        offsets = [(lower[fixed] + upper[fixed]) / 2, upper[below], -lower[above]]
        offset = np.concatenate([*offsets, *(each.offset for each in blocks)])
        play = np.zeros(len(offset))
        play[: fixed.sum()] = np.abs(upper[fixed] - lower[fixed]) / 2
        cones = [
            Cones("zero", int(fixed.sum())),
            Cones("nonnegative", int(below.sum() + above.sum())),
            *(each.cones for each in blocks),
        ]
        kept = tuple(each for each in cones if each.size and each.copies)
        plain_rows = sum(each.forms.count for each in of_cliques)
        stretches = [sparse.eye_array(len(offset) - plain_rows)]
        stretches += [stretching(each, impedances) for each in self._cliques]
        stretch = sparse.block_diag(stretches, "csr")
        return Conic(sparse.vstack(rows, "csr"), offset, play, kept, plain_rows, stretch)

    def _semidefinite(self, cliques: Int[np.ndarray, "clique member"]) -> InCones:
        count, size = cliques.shape

        def entry(i: int, j: int) -> Forms:
            return Forms(count, np.arange(count), cliques[:, i], cliques[:, j], np.ones(count))

        if size == 2:
            pair = Statements()
            pair.semidefinite_pair(entry(0, 0), entry(1, 1), entry(0, 1))
            return pair.in_cones[0]
        if size == 1:
            return InCones(entry(0, 0), np.zeros(count), Cones("nonnegative", count))
        # As the real matrix [[Re, -Im], [Im, Re]].
        parts = [
            weight * (1j if i < size <= j else 1) * entry(i % size, j % size)
            for i, j, weight in zip(*triangle(2 * size), strict=True)
        ]
        cones = Cones("semidefinite", len(parts), count)
        return InCones(interleaved(parts), np.zeros(len(parts) * count), cones)
