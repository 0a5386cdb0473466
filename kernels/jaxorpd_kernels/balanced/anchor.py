"""A solved operating point, from which every candidate's voltages are first predicted."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxorpd_kernels.balanced.equations import Case, Equations, scaled
from jaxorpd_kernels.balanced.newton import Flow, solve_carefully
from jaxorpd_kernels.fusion import stored
from jaxorpd_kernels.sparse.rows import row_sums, take
from jaxorpd_kernels.sparse.tape import factorise

LARGE = 200  # nodes
_SINGLE_PRECISION_ERROR = 1e-3  # the relative error of a step up to which float32 factors serve


@dataclass(frozen=True, eq=False)
class Anchor:
    x: Float[np.ndarray, " control"]
    voltage: Complex[np.ndarray, " node"]
    factors: Float[np.ndarray, "slot 1"]
    # The derivative of the scaled mismatch by the controls, as a sparse matrix with a last zero.
    slope_node: Int[np.ndarray, " slope"]
    slope_control: Int[np.ndarray, " slope+1"]
    slope: Complex[np.ndarray, " slope+1"]

    def linearised(self, equations: Equations, x: Float[Array, "control pop"]) -> Flow:
        """The anchor's voltages with their mismatch to first order: one step from it predicts."""
        start = equations.with_set_points(x, self.voltage)
        mismatch = jnp.zeros_like(start)
        if len(self.slope_node):
            shift = stored(lambda: (x - self.x[:, None]).astype(self.factors.dtype))
            slope = self.slope[:, None]
            mismatch = row_sums(
                self.slope_node,
                len(self.voltage),
                lambda k: scaled(slope[k], take(shift, self.slope_control[k])),
            )
        return Flow(start, mismatch.astype(complex), jnp.full(x.shape[1], jnp.inf))


def choose_anchor(
    equations: Equations,
    given: Float[np.ndarray, " control"],
    middle: Float[np.ndarray, " control"],
) -> Anchor | None:
    """The middle of the ranges, where candidates gather, or else the network as given.

    A large network tries the given point first: most of its box has no solution, and a search
    stays near that point.
    """
    for x in (middle, given) if len(equations.unknowns) < LARGE else (given, middle):
        column: Any = x[:, None]
        with np.errstate(all="ignore"):
            flow = solve_carefully(equations, column)
            if flow.error[0] <= 1:
                return _anchor(equations, x, Case(equations.admittance.changes(column)), flow)
    return None


def _anchor(
    equations: Equations, x: Float[np.ndarray, " control"], case: Case, flow: Flow
) -> Anchor:
    y, voltage = equations.admittance, np.asarray(flow.voltage)[:, 0]
    unit = voltage / np.abs(voltage)
    values = y.values + np.asarray(case.changes)[y.change_row, 0]
    held = np.flatnonzero(equations.set_point[y.columns] >= 0)
    own = np.flatnonzero(equations.set_point >= 0)
    entry = np.concatenate([y.term_entry, held])
    by_entry = np.concatenate(
        [
            y.term_slopes(x) * voltage[y.columns[y.term_entry]],
            values[held] * unit[y.columns[held]],
        ]
    )
    node = np.concatenate([y.rows[entry], own])
    control = np.concatenate(
        [y.term_control, equations.set_point[y.columns[held]], equations.set_point[own]]
    )
    slope = np.concatenate(
        [
            unit[y.rows[entry]] * by_entry.conj(),
            equations.injection[own] / np.abs(voltage[own]) ** 2,
        ]
    )
    (node, control), merged = np.unique([node, control], axis=1, return_inverse=True)
    summed = np.zeros(len(node) + 1, complex)
    np.add.at(summed, merged, slope)
    summed[:-1] *= np.abs(voltage[node])

    jacobian = equations.jacobian(case, flow.voltage, flow.mismatch, complex)
    factors = np.asarray(factorise(equations.tape, jacobian))
    if _fits_single_precision(equations, factors):
        factors, summed = factors.astype(np.float32), summed.astype(np.complex64)
    return Anchor(x, voltage, factors, node, np.append(control, 0), summed)


def _fits_single_precision(equations: Equations, factors: Float[np.ndarray, "slot 1"]) -> bool:
    """Whether no pivot is so much smaller than its node's admittance that float32 loses it."""
    solved = equations.unknowns > 0
    pivot = np.abs(factors[equations.tape.divisor[solved], 0]) ** (1 / equations.unknowns[solved])
    diagonal = np.abs(equations.admittance.values[: len(solved)][solved])
    return bool((diagonal * np.finfo(np.float32).eps < pivot * _SINGLE_PRECISION_ERROR).all())
