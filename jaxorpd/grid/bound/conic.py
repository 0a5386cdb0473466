"""A conic programme, and what its dual proves. Nothing here trusts the solver.

For any z in the dual cone and any x with ``b - A x`` in the cone, ``c x >= (c + A'z) x - b z``.
The solver only suggests a z. It is moved into the cone, and what remains of ``c + A'z`` is
charged at the largest size that each unknown can have.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

Vector = Float[np.ndarray, " unknown"]
Dual = Float[np.ndarray, " row"]
_ROUND_OFF = 64 * np.finfo(float).eps  # of the sum of the sizes of the terms in a sum


class Cones(NamedTuple):
    """Cones of one kind, each with ``size`` rows."""

    kind: Literal["zero", "nonnegative", "second order", "semidefinite"]
    size: int
    copies: int = 1


class Proof(NamedTuple):
    """``cost @ x >= floor - residual @ abs(x)`` at every point of the programme."""

    floor: float
    residual: Vector


@dataclass(frozen=True)
class Conic:
    """``offset - matrix @ x`` lies in the cones, give or take ``play`` in each row."""

    matrix: sparse.csr_array
    offset: Dual
    play: Dual
    cones: tuple[Cones, ...]
    plain_rows: int  # so many at the end have orthogonal columns, none of them zero
    stretch: sparse.csr_array  # maps the cones onto themselves, in a way that suits the solver

    def suggested_dual(self, cost: Vector, stopped: Callable[[], bool]) -> tuple[Dual, bool]:
        """Clarabel's last iterate, and whether it holds that for the optimum."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.chordal_decomposition_enable = settings.presolve_enable = False
        settings.static_regularization_constant = 1e-6  # the default ends in a numerical error
        settings.max_threads = 1  # so that the figure does not depend on the cores
        make = {
            "zero": clarabel.ZeroConeT,
            "nonnegative": clarabel.NonnegativeConeT,
            "second order": clarabel.SecondOrderConeT,
            "semidefinite": lambda size: clarabel.PSDTriangleConeT(_order(size)),
        }
        cones = [make[each.kind](each.size) for each in self.cones for _ in range(each.copies)]
        no_squares = sparse.csc_matrix((len(cost), len(cost)))
        matrix, offset = sparse.csc_matrix(self.stretch @ self.matrix), self.stretch @ self.offset
        solver = clarabel.DefaultSolver(no_squares, cost, matrix, offset, cones, settings)
        solver.set_termination_callback(lambda _: stopped())
        try:
            found = solver.solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
                raise
            return np.zeros(len(self.offset)), False
        return self.stretch.T @ np.array(found.z), str(found.status) in ("Solved", "AlmostSolved")

    def proofs(self, cost: Vector, dual: Dual) -> list[Proof]:
        """From any vector: as it is, and with its residual spread over the plain rows.

        Residuals of opposite sign cancel there, so the second is the stronger as a rule.
        """
        plain, spread = self.matrix[-self.plain_rows :], dual.copy()
        residual = cost + self.matrix.T @ dual
        spread[-self.plain_rows :] -= plain @ (residual / plain.power(2).sum(axis=0))
        return [self._proof(cost, self._in_dual_cone(each)) for each in (dual, spread)]

    def _proof(self, cost: Vector, dual: Dual) -> Proof:
        size = np.abs(dual)
        floor = -self.offset @ dual - (self.play + _ROUND_OFF * np.abs(self.offset)) @ size
        round_off = _ROUND_OFF * (np.abs(cost) + abs(self.matrix).T @ size)
        return Proof(floor, np.abs(cost + self.matrix.T @ dual) + round_off)

    def _in_dual_cone(self, dual: Dual) -> Dual:
        """Each of our cones is its own dual, but for the zero cone, whose dual is everything."""
        dual = np.nan_to_num(dual, posinf=0, neginf=0)
        for kind, block in self._blocks(dual):
            margin = _ROUND_OFF * np.abs(block).sum(axis=1)
            if kind == "nonnegative":
                np.maximum(block, 0, out=block)
            elif kind == "second order":
                block[:, 0] = np.maximum(block[:, 0], np.linalg.norm(block[:, 1:], axis=1) + margin)
            elif kind == "semidefinite":
                order = _order(block.shape[1])
                row, column, weight = triangle(order)
                matrices = np.zeros((len(block), order, order))
                matrices[:, row, column] = block / weight
                lowest = np.linalg.eigvalsh(matrices, "U")[:, 0]
                block[:, row == column] += np.maximum(margin - lowest, 0)[:, None]
        return dual

    def _blocks(self, rows: np.ndarray) -> Iterator[tuple[str, Float[np.ndarray, "cone size"]]]:
        start = 0
        for kind, size, count in self.cones:
            yield kind, rows[start : start + size * count].reshape(count, size)
            start += size * count


def triangle(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, column and weight of each entry of a symmetric matrix, as Clarabel lists them."""
    column, row = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


def _order(size: int) -> int:
    return int(np.sqrt(2 * size))
