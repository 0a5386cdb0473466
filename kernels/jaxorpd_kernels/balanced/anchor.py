"""The anchor: one solved operating point, whose Jacobian predicts every candidate's voltages."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import Controls, Pairs, Point, joined, pairs_of
from jaxorpd_kernels.balanced.equations import Case, Equations, rotated
from jaxorpd_kernels.balanced.newton import Flow, factors_at, full_newton
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import row_sums, take, take_flat
from jaxorpd_kernels.sparse.symbolic import Tape
from jaxorpd_kernels.sparse.tape import substitute

LARGE_NETWORK = 200  # nodes, from which a network counts as large
_ROUGH_ERROR = 1e5  # in tolerances; a prediction is seldom better, so such round-off is harmless
_SINGLE_PRECISION_ERROR = 1e-3  # Float32 factors are used up to this relative error of a step.

HostFactors = Float[np.ndarray, "slot 1"]


@dataclass(frozen=True, eq=False)
class Anchor:
    x: Point
    voltage: Complex[np.ndarray, " node"]
    factors: HostFactors
    # The derivative of the mismatch by the controls, as a sparse matrix with one zero appended.
    slope_row: Int[np.ndarray, " slope"]
    slope_control: Int[np.ndarray, " slope+1"]
    slope: Float[np.ndarray, " slope+1"]

    def linearised(self, equations: Equations, x: Controls) -> Flow:
        """The anchor's voltages with the first-order mismatch, so that one step predicts."""
        start = equations.with_set_points(x, self.voltage)
        no_error_yet = jnp.full(x.shape[1], np.inf, np.float32)
        return Flow(start, self._linear_mismatch(x).astype(float), no_error_yet)

    def predicted(self, equations: Equations, case: Case, x: Controls) -> Flow:
        """Predict by two steps with the anchor's factors, mostly in float32, which is ample here.

        The mismatch is too rough to tell convergence, so the result never counts as converged.
        """
        dtype = self.factors.dtype if equations.round_off(np.float32) < _ROUGH_ERROR else float
        case = jax.tree.map(lambda array: array.astype(dtype), case)
        vm = equations.magnitudes(x, self.voltage)
        unit = pairs_of((self.voltage / np.abs(self.voltage))[:, None])
        vm0 = materialise(lambda: vm.astype(dtype))

        def advance(_: Array, state: tuple[Pairs, Pairs]) -> tuple[Pairs, Pairs]:
            total, mismatch = state  # The total is the change of angle and of magnitude so far.
            right_side = (mismatch / (vm0 + total[1])).astype(self.factors.dtype)
            total = materialise(lambda: total - self._solved(equations.tape, right_side))
            voltage = materialise(lambda: rotated(unit.astype(dtype), vm0 + total[1], total[0]))
            return total, equations.mismatch(case, voltage)

        mismatch = self._linear_mismatch(x).astype(dtype)
        total = jnp.zeros(mismatch.shape, self.factors.dtype)
        total, mismatch = lax.fori_loop(0, 2, advance, (total, mismatch))
        error = jnp.maximum(equations.error(case, mismatch), _ROUGH_ERROR)
        return Flow(rotated(unit, vm + total[1], total[0]), mismatch.astype(float), error)

    def _solved(self, tape: Tape, right_side: Pairs) -> Pairs:
        """Solve with the anchor's factors. On a GPU, a dense inverse saves dozens of launches."""
        if placement.accelerator_memory() is None:
            return substitute(tape, self.factors, right_side)
        rows = tape.right_side
        units: Any = np.eye(2 * len(self.voltage))[:, rows].reshape(2, -1, len(rows))
        inverse = substitute(tape, self.factors, units).astype(self.factors.dtype)
        return jnp.matmul(inverse, take_flat(right_side, rows), precision="highest")

    def _linear_mismatch(self, x: Controls) -> Pairs:
        shape = 2, len(self.voltage), x.shape[1]
        if not len(self.slope_row):
            return jnp.zeros(shape, np.float32)
        shift = materialise(lambda: (x - self.x[:, None]).astype(np.float32))
        return row_sums(
            self.slope_row,
            2 * len(self.voltage),
            lambda k: self.slope[k, None] * take(shift, self.slope_control[k]),
        ).reshape(shape)


def choose_anchor(equations: Equations, given: Point, middle: Point) -> Anchor | None:
    """Solve the middle of the control ranges, where candidates gather, or else the given point.

    A large network tries the given point first: most settings within its ranges have no solution,
    and a search stays near that point. The result is None if neither converges.
    """
    for x in (middle, given) if len(equations.unknowns) < LARGE_NETWORK else (given, middle):
        column: Any = x[:, None]
        with np.errstate(all="ignore"):
            flow = full_newton(equations, column)
            if flow.error[0] <= 1:
                return _anchor(equations, x, equations.case(column), flow)
    return None


def _anchor(equations: Equations, x: Point, case: Case, flow: Flow) -> Anchor:
    """Factorise the Jacobian at a solution, and differentiate the mismatch by the controls."""
    y, voltage = equations.admittance, np.asarray(joined(flow.voltage))[:, 0]
    unit = voltage / np.abs(voltage)
    values = y.values + np.asarray(joined(case.changes))[y.change_row, 0]
    set_entries = np.flatnonzero(equations.set_point[y.columns] >= 0)
    set_nodes = np.flatnonzero(equations.set_point >= 0)
    entry = np.concatenate([y.term_entry, set_entries])
    by_terms = y.term_slopes(x) * voltage[y.columns[y.term_entry]]
    by_set_points = values[set_entries] * unit[y.columns[set_entries]]
    of_currents = np.concatenate([by_terms, by_set_points])
    sources = equations.schedule.sources
    node = np.concatenate([y.rows[entry], set_nodes, sources.node])
    set_points = equations.set_point[np.r_[y.columns[set_entries], set_nodes]]
    control = np.concatenate([y.term_control, set_points, sources.control])
    # The slopes leave out how loads follow their voltage, since a prediction need not be exact.
    scheduled = np.asarray(joined(equations.schedule.powers(case.added, flow.voltage)))[:, 0]
    of_schedule = scheduled[set_nodes] / np.abs(voltage[set_nodes]) ** 2
    of_sources = -sources.power / np.abs(voltage[sources.node])
    slope = np.concatenate([unit[y.rows[entry]] * of_currents.conj(), of_schedule, of_sources])
    factors = np.asarray(factors_at(equations, case, flow.voltage, flow.mismatch, float))
    if len(voltage) < LARGE_NETWORK and len(y.switches.branch) and not x[y.switches.control].any():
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
    equations: Equations, voltage: Complex[np.ndarray, " node"], factors: HostFactors
) -> Complex[np.ndarray, "switch 2"]:
    """The extra mismatch at a branch's ends that lets the anchor's factors model its outage.

    This is the compensation method of Alsac, Stott and Tinney (1983).
    """
    y, count = equations.admittance, len(voltage)
    ends, change = y.branch_nodes[y.switches.branch], y.switches.change
    end_voltage, unit = voltage[ends], (voltage / np.abs(voltage))[ends]
    terms = unit[..., None] * (change * end_voltage[:, None]).conj()
    mismatch = terms.sum(axis=2)
    by_angle = 1j * (mismatch[..., None] * np.eye(2) - terms)
    slopes = np.concatenate([by_angle, terms / np.abs(end_voltage[:, None])], axis=2)
    slopes, real = (np.concatenate([a.real, a.imag], axis=1) for a in (slopes, mismatch[..., None]))

    units: Any = np.eye(2 * count).reshape(2, count, -1)
    inverse = np.asarray(substitute(equations.tape, factors, units)).reshape(2 * count, -1)
    rows = np.hstack([ends, count + ends])
    needed = np.linalg.pinv(np.eye(4) + slopes @ inverse[rows[..., None], rows[:, None]]) @ real
    return needed[:, :2, 0] + 1j * needed[:, 2:, 0] - mismatch


def _fits_single_precision(equations: Equations, factors: HostFactors) -> bool:
    """Whether no pivot is so much smaller than its node's admittance that float32 loses it."""
    solved = equations.unknowns > 0
    pivot = np.abs(factors[equations.tape.divisor[solved], 0]) ** (1 / equations.unknowns[solved])
    diagonal = np.abs(equations.admittance.values[: len(solved)][solved])
    return bool((diagonal * np.finfo(np.float32).eps < pivot * _SINGLE_PRECISION_ERROR).all())
