"""Sparse matrices over a feeder's nodes. The last row and column, the earth's, are empty."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex, Int
from scipy import sparse

from jaxorpd.feeder.circuit import GROUND, Admittance

Block = tuple[Int[np.ndarray, " port"], Admittance]


def summed(blocks: Iterable[Block], size: int) -> sparse.csr_array:
    """The nodal matrix of elements with these primitive admittances."""
    parts = [(np.full(1, GROUND), np.full(1, GROUND), np.zeros(1, complex))]
    parts += [(n.repeat(len(n)), np.tile(n, len(n)), block.ravel()) for n, block in blocks]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return _without_earth(rows, columns, values, size)


def between(
    nodes: Int[np.ndarray, "2 branch"], admittances: Complex[np.ndarray, " branch"], size: int
) -> sparse.csr_array:
    """The nodal matrix of single admittances, each between two nodes."""
    values = np.outer([1, -1, -1, 1], admittances).ravel()
    return _without_earth(nodes[[0, 0, 1, 1]].ravel(), nodes[[0, 1, 0, 1]].ravel(), values, size)


def _without_earth(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int
) -> sparse.csr_array:
    kept = (np.maximum(rows % size, columns % size) < size - 1) & (values != 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))
