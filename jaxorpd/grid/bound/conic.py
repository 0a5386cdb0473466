"""A conic program, and rigorous lower bounds on its optimum from an inexact dual solution.

By weak duality, ``c x >= (c + A'z) x - b z`` for any z in the dual cone and any x with ``b - A x``
in the cone. The solver's z is not trusted: it is moved into the dual cone, and the caller bounds
the term with the dual residual ``c + A'z`` by the largest magnitude that each variable can have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

Vector = Float[np.ndarray, " variable"]
Dual = Float[np.ndarray, " row"]
_ROUND_OFF = 64 * np.finfo(float).eps  # A sum's error, relative to the sum of its magnitudes.


class Cones(NamedTuple):
    """Cones of one kind, each with ``size`` rows."""

    kind: Literal["zero", "nonnegative", "second order", "semidefinite"]
    size: int
    copies: int = 1


class DualBound(NamedTuple):
    """The inequality ``cost @ x >= value - residual @ abs(x)``, true at every feasible x."""

    value: float
    residual: Vector


@dataclass(frozen=True)
class Conic:
    """The constraint that ``offset - matrix @ x`` lies in the cones, to within ``tolerance``."""

    matrix: sparse.csr_array
    offset: Dual
    tolerance: Dual
    cones: tuple[Cones, ...]
    clique_rows: int  # The cliques' cones are the last rows. Their columns are orthogonal, not 0.
    scaling: sparse.csr_array  # A preconditioner for the solver that maps each cone onto itself.

    def suggested_dual(self, cost: Vector, stopped: Callable[[], bool]) -> tuple[Dual, bool]:
        """Solve with Clarabel. Returns its last dual iterate, and whether it converged."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.chordal_decomposition_enable = settings.presolve_enable = False
        settings.static_regularization_constant = 1e-6  # The default ends in a numerical error.
        settings.max_threads = 1  # The bound must not depend on the number of cores.
        make = {
            "zero": clarabel.ZeroConeT,
            "nonnegative": clarabel.NonnegativeConeT,
            "second order": clarabel.SecondOrderConeT,
            "semidefinite": lambda size: clarabel.PSDTriangleConeT(_order(size)),
        }
        cones = [make[each.kind](each.size) for each in self.cones for _ in range(each.copies)]
        no_quadratic_cost = sparse.csc_matrix((len(cost), len(cost)))
        matrix, offset = sparse.csc_matrix(self.scaling @ self.matrix), self.scaling @ self.offset
        solver = clarabel.DefaultSolver(no_quadratic_cost, cost, matrix, offset, cones, settings)
        solver.set_termination_callback(lambda _: stopped())
        try:
            found = solver.solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # A Rust panic has no importable class.
                raise
            return np.zeros(len(self.offset)), False
        return self.scaling.T @ np.array(found.z), str(found.status) in ("Solved", "AlmostSolved")

    def dual_bounds(self, cost: Vector, dual: Dual) -> list[DualBound]:
        """Two bounds from any ``dual``: as given, and with its residual moved into the cliques.

        Residuals of opposite sign cancel there, so the second bound is usually the tighter.
        """
        cliques, corrected = self.matrix[-self.clique_rows :], dual.copy()
        residual = cost + self.matrix.T @ dual
        corrected[-self.clique_rows :] -= cliques @ (residual / cliques.power(2).sum(axis=0))
        return [self._dual_bound(cost, self._in_dual_cone(each)) for each in (dual, corrected)]

    def _dual_bound(self, cost: Vector, dual: Dual) -> DualBound:
        size = np.abs(dual)
        value = -self.offset @ dual - (self.tolerance + _ROUND_OFF * np.abs(self.offset)) @ size
        round_off = _ROUND_OFF * (np.abs(cost) + abs(self.matrix).T @ size)
        return DualBound(value, np.abs(cost + self.matrix.T @ dual) + round_off)

    def _in_dual_cone(self, dual: Dual) -> Dual:
        """Move a copy into the dual cone. The zero cone's dual is free; the rest are self-dual."""
        dual, start = np.nan_to_num(dual, posinf=0, neginf=0), 0
        for kind, size, copies in self.cones:
            block = dual[start : start + size * copies].reshape(copies, size)  # A view of `dual`.
            start += size * copies
            margin = _ROUND_OFF * np.abs(block).sum(axis=1)
            if kind == "nonnegative":
                np.maximum(block, 0, out=block)
            elif kind == "second order":
                block[:, 0] = np.maximum(block[:, 0], np.linalg.norm(block[:, 1:], axis=1) + margin)
            elif kind == "semidefinite":
                order = _order(block.shape[1])
                row, column, weight = svec_entries(order)
                matrices = np.zeros((len(block), order, order))
                matrices[:, row, column] = block / weight
                lowest = np.linalg.eigvalsh(matrices, "U")[:, 0]
                block[:, row == column] += np.maximum(margin - lowest, 0)[:, None]
        return dual


def svec_entries(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, column and weight of each entry in Clarabel's vector form of a symmetric matrix."""
    column, row = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


def _order(size: int) -> int:
    """The order of the symmetric matrix whose triangle has ``size`` entries."""
    return int(np.sqrt(2 * size))
