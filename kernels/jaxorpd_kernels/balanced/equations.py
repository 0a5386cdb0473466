"""The power-flow equations of a balanced network, their Jacobian, and a Newton step.

Each node's power mismatch is divided by its voltage magnitude, which makes the equations nearly
linear in the magnitudes and lets one factorisation serve several steps. A step is one complex
number per node: the change of angle, and as imaginary part the change of magnitude.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import complex_of, namespace
from jaxorpd_kernels.balanced.admittance import Admittance, Changes
from jaxorpd_kernels.fusion import stored
from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.sparse.tape_plan import Tape, plan_tape

TOLERANCE = 1e-8  # pu of power
_ROUND_OFF = 8 * np.finfo(float).eps  # of a node's summed admittances

Voltage = Complex[Array, "node pop"]
Power = Complex[Array, "node pop"]


class Case(NamedTuple):
    """What differs between candidates."""

    changes: Changes
    # With PV-to-PQ switching: the nodes that hold their voltage, and the Q of those at a limit.
    holds: Bool[Array, "node pop"] | None = None
    limit_q: Float[Array, "node pop"] | None = None


@dataclass(frozen=True, eq=False)
class Equations:
    admittance: Admittance
    unknowns: Int[np.ndarray, " node"]  # 0 at a slack node, 1 at a PV node, 2 at a PQ node
    injection: Complex[np.ndarray, " node"]
    start: Complex[np.ndarray, " node"]
    set_point: Int[np.ndarray, " node"]  # the control that sets the node's magnitude, or -1

    @cached_property
    def tape(self) -> Tape:
        return plan_tape(self.unknowns, self.admittance.rows, self.admittance.columns)

    @cached_property
    def _weights(self) -> Float[np.ndarray, "2 node 1"]:
        """One over each equation's tolerance, which near-zero impedances raise."""
        scale = np.bincount(self.admittance.rows, np.abs(self.admittance.values))
        weight = 1 / np.maximum(TOLERANCE, _ROUND_OFF * scale)
        return (weight * (self.unknowns > np.arange(2)[:, None]))[..., None]

    def with_set_points(
        self, x: Float[Array, "control pop"], voltage: Complex[np.ndarray, " node"]
    ) -> Voltage:
        """One set of voltages for all, with each candidate's own magnitudes where it sets them."""
        xp, controlled = namespace(x), self.set_point >= 0
        if not controlled.any():
            return xp.broadcast_to(voltage[:, None], (len(voltage), x.shape[1]))
        wanted = take(x, np.maximum(self.set_point, 0))
        size = xp.where(controlled[:, None], wanted, np.abs(voltage)[:, None])
        return scaled((voltage / np.abs(voltage))[:, None], size)

    def mismatch(self, case: Case, voltage: Voltage) -> Power:
        """Computed less scheduled injection. Where there is no equation, generators make it up."""
        power = voltage * self.admittance.currents(case.changes, voltage).conj()
        return power - self._scheduled(case)

    def error(self, case: Case, mismatch: Power) -> Float[Array, " pop"]:
        """The largest mismatch as a multiple of its tolerance; infinite for NaN."""
        xp, solved = namespace(mismatch), self.residual(case, mismatch)
        p, q = xp.abs(solved.real) * self._weights[0], xp.abs(solved.imag) * self._weights[1]
        return xp.where(p + q < xp.inf, xp.where(p > q, p, q), xp.inf).max(axis=0)

    def residual(self, case: Case, mismatch: Power) -> Power:
        """The mismatch without the Q of nodes that could switch but have not."""
        if case.holds is None:
            return mismatch
        return complex_of(mismatch.real, namespace(mismatch).where(case.holds, 0, mismatch.imag))

    def jacobian(
        self, case: Case, voltage: Voltage, mismatch: Power, dtype: DTypeLike
    ) -> Complex[Array, "column pop"]:
        """The block columns that the tape asks for: by angle, and by magnitude."""
        entry, side = self.tape.column_entry, self.tape.column_side
        row, column = self.admittance.rows[entry], self.admittance.columns[entry]
        xp, count = namespace(voltage), self.admittance.size
        voltage = voltage.astype(dtype)
        scheduled = xp.broadcast_to(self._scheduled(case), voltage.shape).astype(dtype)

        def by_node() -> tuple[Complex[Array, "2*node pop"], Complex[Array, "2*node+1 pop"]]:
            """The derivatives of the voltage, and what the diagonal blocks have besides."""
            inverse = inverse_magnitude(voltage)
            return xp.concatenate([_times_j(voltage), scaled(voltage, inverse)]), xp.concatenate(
                [
                    scaled(_times_j(mismatch.astype(dtype) + scheduled), inverse),
                    scaled(scheduled, inverse * inverse),
                    xp.zeros_like(voltage[:1]),
                ]
            )

        moved, own = stored(by_node, xp)
        values = self.admittance.entries(case.changes.astype(dtype), entry)
        columns = take(moved, count + row) * (values * take(moved, side * count + column)).conj()
        columns += take(own, np.where(row == column, side * count + row, 2 * count))
        if case.holds is not None:
            stays = ((row == column) & (side == 1)).astype(voltage.real.dtype)[:, None]
            by_q = xp.where(take(case.holds, row), stays, columns.imag)
            columns = complex_of(columns.real, by_q)
        return columns

    def _scheduled(self, case: Case) -> Complex[Array | np.ndarray, "node #pop"]:
        if case.limit_q is None:
            return self.injection[:, None]
        return self.injection[:, None] + 1j * case.limit_q


def moved(voltage: Voltage, step: Complex[Array, "node pop"]) -> Voltage:
    """Take a step. The Cayley transform turns the phasor exactly, without a sine or cosine."""
    stretch = (step.imag * inverse_magnitude(voltage.astype(step.dtype))).astype(float)
    half = 0.5 * step.real.astype(float)
    scale = (1 + stretch) / (1 + half * half)
    return voltage * complex_of(scale * (1 - half * half), scale * 2 * half)


def inverse_magnitude(voltage: Voltage) -> Float[Array, "node pop"]:
    return 1 / magnitude(voltage)


def magnitude(value: Complex[Array, "..."]) -> Float[Array, "..."]:
    """``abs`` without its slow guard against overflow."""
    return namespace(value).sqrt(value.real * value.real + value.imag * value.imag)


def scaled(
    value: Complex[Array | np.ndarray, "..."], factor: Float[Array | np.ndarray, "..."]
) -> Array:
    """Complex times real in two multiplications instead of four."""
    return complex_of(value.real * factor, value.imag * factor)


def _times_j(value: Complex[Array, "..."]) -> Complex[Array, "..."]:
    return complex_of(-value.imag, value.real)
