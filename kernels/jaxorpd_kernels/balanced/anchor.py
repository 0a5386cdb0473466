"""A solved operating point, from which every candidate's voltages are first predicted."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import Pairs, joined, pairs_of
from jaxorpd_kernels.balanced.equations import Case, Equations, turned
from jaxorpd_kernels.balanced.newton import Flow, factors_at, solve_carefully
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import row_sums, take, take_flat
from jaxorpd_kernels.sparse.tape import substitute
from jaxorpd_kernels.sparse.tape_plan import Tape

LARGE = 200  # nodes
_ROUGH_ERROR = 1e5  # tolerances; a prediction is seldom better, so so much round-off does no harm
_SINGLE_PRECISION_ERROR = 1e-3  # the relative error of a step up to which float32 factors serve


@dataclass(frozen=True, eq=False)
class Anchor:
    x: Float[np.ndarray, " control"]
    voltage: Complex[np.ndarray, " node"]
    factors: Float[np.ndarray, "slot 1"]
    # The derivative of the mismatch by the controls, as a sparse matrix with a last zero.
    slope_row: Int[np.ndarray, " slope"]
    slope_control: Int[np.ndarray, " slope+1"]
    slope: Float[np.ndarray, " slope+1"]

    def linearised(self, equations: Equations, x: Float[Array, "control pop"]) -> Flow:
        """The anchor's voltages with their mismatch to first order: one step from it predicts."""
        start = equations.with_set_points(x, self.voltage)
        unknown = jnp.full(x.shape[1], np.inf, np.float32)
        return Flow(start, self._linear_mismatch(x).astype(float), unknown)

    def predicted(self, equations: Equations, case: Case, x: Float[Array, "control pop"]) -> Flow:
        """Two steps, mostly in single precision, which is ample so far from the solution.

        The mismatch is too rough to tell convergence, so the result never counts as converged.
        """
        dtype = self.factors.dtype if equations.round_off(np.float32) < _ROUGH_ERROR else float
        case = jax.tree.map(lambda array: array.astype(dtype), case)
        size = equations.magnitudes(x, self.voltage)
        unit = pairs_of((self.voltage / np.abs(self.voltage))[:, None])
        rough = materialise(lambda: size.astype(dtype))

        def advance(_: Array, state: tuple[Pairs, Pairs]) -> tuple[Pairs, Pairs]:
            total, mismatch = state
            right_side = (mismatch / (rough + total[1])).astype(self.factors.dtype)
            total = materialise(lambda: total - self._solved(equations.tape, right_side))
            voltage = materialise(lambda: turned(unit.astype(dtype), rough + total[1], total[0]))
            return total, equations.mismatch(case, voltage)

        mismatch = self._linear_mismatch(x).astype(dtype)
        total = jnp.zeros(mismatch.shape, self.factors.dtype)
        total, mismatch = lax.fori_loop(0, 2, advance, (total, mismatch))
        error = jnp.maximum(equations.error(case, mismatch), _ROUGH_ERROR)
        return Flow(turned(unit, size + total[1], total[0]), mismatch.astype(float), error)

    def _solved(self, tape: Tape, right_side: Pairs) -> Pairs:
        """On a GPU, one product with the dense inverse replaces dozens of launches."""
        if placement.accelerator_memory() is None:
            return substitute(tape, self.factors, right_side)
        rows = tape.right_side
        units: Any = np.eye(2 * len(self.voltage))[:, rows].reshape(2, -1, len(rows))
        inverse = substitute(tape, self.factors, units).astype(self.factors.dtype)
        return jnp.matmul(inverse, take_flat(right_side, rows), precision="highest")

    def _linear_mismatch(self, x: Float[Array, "control pop"]) -> Pairs:
        shape = 2, len(self.voltage), x.shape[1]
        if not len(self.slope_row):
            return jnp.zeros(shape, np.float32)
        shift = materialise(lambda: (x - self.x[:, None]).astype(np.float32))
        return row_sums(
            self.slope_row,
            2 * len(self.voltage),
            lambda k: self.slope[k, None] * take(shift, self.slope_control[k]),
        ).reshape(shape)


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
                return _anchor(equations, x, equations.case(column), flow)
    return None


def _anchor(
    equations: Equations, x: Float[np.ndarray, " control"], case: Case, flow: Flow
) -> Anchor:
    y, voltage = equations.admittance, np.asarray(joined(flow.voltage))[:, 0]
    unit = voltage / np.abs(voltage)
    values = y.values + np.asarray(joined(case.changes))[y.change_row, 0]
    held = np.flatnonzero(equations.set_point[y.columns] >= 0)
    own = np.flatnonzero(equations.set_point >= 0)
    entry = np.concatenate([y.term_entry, held])
    by_entry = np.concatenate(
        [
            y.term_slopes(x) * voltage[y.columns[y.term_entry]],
            values[held] * unit[y.columns[held]],
        ]
    )
    sources = equations.schedule.sources
    node = np.concatenate([y.rows[entry], own, sources.node])
    control = np.concatenate(
        [y.term_control, *(equations.set_point[k] for k in (y.columns[held], own)), sources.control]
    )
    # The slopes leave out how loads follow their voltage, since a prediction need not be exact.
    scheduled = np.asarray(joined(equations.schedule.powers(case.added, flow.voltage)))[:, 0]
    slope = np.concatenate(
        [
            unit[y.rows[entry]] * by_entry.conj(),
            scheduled[own] / np.abs(voltage[own]) ** 2,
            -sources.power / np.abs(voltage[sources.node]),
        ]
    )
    factors = np.asarray(factors_at(equations, case, flow.voltage, flow.mismatch, float))
    if len(voltage) < LARGE and len(y.switches.branch) and not x[y.switches.control].any():
        node = np.r_[node, y.branch_nodes[y.switches.branch].ravel()]
        control = np.r_[control, y.switches.control.repeat(2)]
        slope = np.r_[slope, _compensation(equations, voltage, factors).ravel()]
    (node, control), merged = np.unique([node, control], axis=1, return_inverse=True)
    summed = np.zeros(len(node), complex)
    np.add.at(summed, merged, slope)
    part, pick = np.nonzero(equations.unknowns[node] > np.arange(2)[:, None])
    slopes = pairs_of(summed * np.abs(voltage[node]))[part, pick]

    if _fits_single_precision(equations, factors):
        factors = factors.astype(np.float32)
    return Anchor(
        *(x, voltage, factors),
        slope_row=part * len(voltage) + node[pick],
        slope_control=np.append(control[pick], 0),
        slope=np.append(slopes, 0).astype(np.float32),
    )


def _compensation(
    equations: Equations,
    voltage: Complex[np.ndarray, " node"],
    factors: Float[np.ndarray, "slot 1"],
) -> Complex[np.ndarray, "switch 2"]:
    """More mismatch at a branch's ends, with which the anchor's factors act as if it were out.

    This is the compensation method of Alsac, Stott and Tinney (1983).
    """
    y, count = equations.admittance, len(voltage)
    ends, change = y.branch_nodes[y.switches.branch], y.switches.change
    at, unit = voltage[ends], (voltage / np.abs(voltage))[ends]
    terms = unit[..., None] * (change * at[:, None]).conj()
    mismatch = terms.sum(axis=2)
    by_angle = 1j * (mismatch[..., None] * np.eye(2) - terms)
    slopes = np.concatenate([by_angle, terms / np.abs(at[:, None])], axis=2)
    slopes, real = (np.concatenate([a.real, a.imag], axis=1) for a in (slopes, mismatch[..., None]))

    units: Any = np.eye(2 * count).reshape(2, count, -1)
    inverse = np.asarray(substitute(equations.tape, factors, units)).reshape(2 * count, -1)
    rows = np.hstack([ends, count + ends])
    needed = np.linalg.pinv(np.eye(4) + slopes @ inverse[rows[..., None], rows[:, None]]) @ real
    return needed[:, :2, 0] + 1j * needed[:, 2:, 0] - mismatch


def _fits_single_precision(equations: Equations, factors: Float[np.ndarray, "slot 1"]) -> bool:
    """Whether no pivot is so much smaller than its node's admittance that float32 loses it."""
    solved = equations.unknowns > 0
    pivot = np.abs(factors[equations.tape.divisor[solved], 0]) ** (1 / equations.unknowns[solved])
    diagonal = np.abs(equations.admittance.values[: len(solved)][solved])
    return bool((diagonal * np.finfo(np.float32).eps < pivot * _SINGLE_PRECISION_ERROR).all())
