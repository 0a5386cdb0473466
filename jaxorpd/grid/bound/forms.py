"""Quadratic forms in the phasors V, and constraints on them that are convex in W = V V^H."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse

from jaxorpd.grid.bound.conic import Cones

Linear: TypeAlias = sparse.csr_array  # Each row is a complex linear combination of the phasors.
Pairs = Int[np.ndarray, "pair 2"]  # The edges of a graph of phasors.


@dataclass(frozen=True)
class Forms:
    """A vector of quadratic forms. Each row is a sum of ``value * V[left] * conj(V[right])``."""

    count: int
    row: Int[np.ndarray, " term"]
    left: Int[np.ndarray, " term"]
    right: Int[np.ndarray, " term"]
    value: Complex[np.ndarray, " term"]

    __array_ufunc__ = None  # This makes NumPy leave `array * forms` to `__rmul__`.

    def __add__(self, other: "Forms") -> "Forms":
        return _joined(self.count, [self, other])

    def __sub__(self, other: "Forms") -> "Forms":
        return self + -1 * other

    def __rmul__(self, factor: Any) -> "Forms":
        return replace(self, value=self.value * np.broadcast_to(factor, self.count)[self.row])

    def __getitem__(self, rows: Int[np.ndarray, " pick"]) -> "Forms":
        terms = np.arange(len(self.row))
        by_row = sparse.csr_array((terms + 1, (self.row, terms)), (self.count, len(terms)))
        row, term = by_row[rows].nonzero()
        return Forms(len(rows), row, self.left[term], self.right[term], self.value[term])

    def summed(self, into: Int[np.ndarray, " row"], count: int) -> "Forms":
        """Add each row k to row ``into[k]`` of ``count`` new forms."""
        return replace(self, count=count, row=into[self.row])


def times_conjugate(first: Linear, second: Linear) -> Forms:
    """The forms ``(first @ V) * conj(second @ V)``, row by row."""
    a, b = first.tocoo(), second.tocsr()
    partners = np.diff(b.indptr)[a.row]
    of_a = np.repeat(np.arange(a.nnz), partners)
    of_b = np.arange(len(of_a)) + (b.indptr[a.row] - np.cumsum(partners) + partners)[of_a]
    value = a.data[of_a] * b.data[of_b].conj()
    return Forms(a.shape[0], a.row[of_a], a.col[of_a], b.indices[of_b], value)


def scaled(factors: Complex[np.ndarray, " row"], linear: Linear) -> Linear:
    return (sparse.diags_array(factors + 0j) @ linear).tocsr()


def squared(linear: Linear) -> Forms:
    return times_conjugate(linear, linear)


def _joined(count: int, parts: Sequence[Forms]) -> Forms:
    names = ("row", "left", "right", "value")
    return Forms(count, *(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def interleaved(parts: Sequence[Forms]) -> Forms:
    """The first row of each, then the second of each, and so on."""
    moved = [replace(each, row=each.row * len(parts) + k) for k, each in enumerate(parts)]
    return _joined(len(parts) * parts[0].count, moved)


class _Range(NamedTuple):
    forms: Forms
    lower: Float[np.ndarray, " row"]
    upper: Float[np.ndarray, " row"]


class ConeConstraint(NamedTuple):
    forms: Forms
    offset: Float[np.ndarray, " row"]
    cones: Cones


@dataclass
class Constraints:
    """Linear and second-order cone constraints on the real parts of quadratic forms."""

    ranges: list[_Range] = field(default_factory=list)
    conic: list[ConeConstraint] = field(default_factory=list)

    def between(self, lower: Any, forms: Forms, upper: Any) -> None:
        lower, upper = (np.broadcast_to(each, forms.count) for each in (lower, upper))
        self.ranges.append(_Range(forms, lower, upper))

    def norm_at_most(self, parts: Sequence[Forms], most: Forms, offsets: Sequence[Any]) -> None:
        """Add cones ``norm(parts) <= most``. ``offsets`` are added to ``most`` and to each part."""
        offset = np.column_stack([np.broadcast_to(each, most.count) for each in offsets]).ravel()
        cones = Cones("second order", len(offsets), most.count)
        self.conic.append(ConeConstraint(interleaved([most, *parts]), offset, cones))

    def semidefinite_2x2(self, w11: Forms, w22: Forms, w12: Forms) -> None:
        """Require each 2 x 2 Hermitian matrix to be positive semidefinite, as a rotated cone."""
        self.norm_at_most([w11 - w22, 2 * w12, 2j * w12], w11 + w22, [0] * 4)

    def pairs(self) -> Pairs:
        """The sparsity graph's edges: the pairs of phasors whose product is in some constraint."""
        terms = _joined(0, [r.forms for r in self.ranges] + [c.forms for c in self.conic])
        pairs = np.sort(np.column_stack([terms.left, terms.right]), axis=1)
        return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
