"""The power-flow equations of a balanced network, their Jacobian, and a Newton step.

Each node's power mismatch is divided by its voltage magnitude, which makes the equations nearly
linear in the magnitudes and lets one factorisation serve several steps. All arrays are pairs: the
parts of a phasor, P and Q, or a step's change of angle and of magnitude.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import Controls, Pairs, namespace, pairs_of
from jaxorpd_kernels.balanced.admittance import Admittance
from jaxorpd_kernels.balanced.schedule import Schedule
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import of_variant, take, take_both
from jaxorpd_kernels.sparse.symbolic import Slots, Tape, build_tape

TOLERANCE = 1e-8  # pu of power
_ROUND_OFF = 8 * np.finfo(float).eps  # as a share of a node's summed admittances
_FIRST = np.array([True, False])[:, None, None]  # selects the first of a pair: P, or a real part

Voltage = Complex[Array, "node pop"]
Power = Complex[Array, "node pop"]
NodeMask = Bool[Array, "node pop"]


class Case(NamedTuple):
    """The data of the equations that differ between candidates."""

    changes: Pairs  # of the admittances
    added: Pairs | None  # to the schedule, by sources
    # With Q limits or generator outages: the nodes that are PV or slack, and the Q fixed at limits.
    holds: NodeMask | None = None
    limit_q: Float[Array, "node pop"] | None = None


@dataclass(frozen=True, eq=False)
class Equations:
    admittance: Admittance
    unknowns: Int[np.ndarray, " node"]  # 0 at a slack node, 1 at a PV node, 2 at a PQ node
    schedule: Schedule
    start: Complex[np.ndarray, " node"]
    set_point: Int[np.ndarray, " node"]  # the control that sets the node's magnitude, or -1
    # With generator outages: which nodes are PV or slack. One that may become PQ has 2 unknowns.
    holding: Bool[np.ndarray, "node variant"] | None = None

    @cached_property
    def tape(self) -> Tape:
        return build_tape(self.unknowns, self.admittance.rows, self.admittance.columns)

    @cached_property
    def _node_scale(self) -> Float[np.ndarray, " node"]:
        return np.bincount(self.admittance.rows, np.abs(self.admittance.values))

    @cached_property
    def _weights(self) -> Float[np.ndarray, "2 node 1"]:
        """One over each equation's tolerance, which is wider beside near-zero impedances."""
        weight = 1 / np.maximum(TOLERANCE, _ROUND_OFF * self._node_scale)
        return (weight * (self.unknowns > np.arange(2)[:, None]))[..., None].astype(np.float32)

    def round_off(self, dtype: DTypeLike) -> float:
        """The error that arithmetic in this precision leaves, as a multiple of the tolerance."""
        return float(np.finfo(dtype).eps * self._node_scale.max() / TOLERANCE)

    def case(self, x: Controls) -> Case:
        return materialise(
            lambda: Case(self.admittance.change_pairs(x), self.schedule.added(x), self.holds(x)),
            namespace(x),
        )

    def holds(self, x: Controls) -> NodeMask | None:
        if self.holding is None:
            return None
        shape = len(self.holding), x.shape[1]
        return namespace(x).broadcast_to(of_variant(self.holding, x), shape)

    def magnitudes(
        self, x: Controls, voltage: Complex[np.ndarray, " node"]
    ) -> Float[Array, "node pop"]:
        """The magnitudes of ``voltage``, with each candidate's set-points where it has them."""
        xp, controlled, given = namespace(x), self.set_point >= 0, np.abs(voltage)[:, None]
        if not controlled.any():
            return xp.broadcast_to(given, (len(voltage), x.shape[1]))
        return xp.where(controlled[:, None], take(x, np.maximum(self.set_point, 0)), given)

    def with_set_points(self, x: Controls, voltage: Complex[np.ndarray, " node"]) -> Pairs:
        return pairs_of((voltage / np.abs(voltage))[:, None]) * self.magnitudes(x, voltage)

    def mismatch(self, case: Case, voltage: Pairs) -> Pairs:
        """Computed less scheduled injection. Where there is no equation, generators supply it."""
        return self.admittance.powers(case.changes, voltage) - self._scheduled(case, voltage)

    def residual(self, case: Case, mismatch: Pairs) -> Pairs:
        """The mismatch without the Q of nodes that may become PQ but still hold their voltage."""
        if case.holds is not None:
            mismatch = namespace(mismatch).where(case.holds & ~_FIRST, 0, mismatch)
        return mismatch

    def error(self, case: Case, mismatch: Pairs) -> Float[Array, " pop"]:
        """The largest mismatch as a multiple of its tolerance; infinite for NaN."""
        xp, residual = namespace(mismatch), self.residual(case, mismatch).astype(np.float32)
        share = (xp.abs(residual) * self._weights).reshape(-1, residual.shape[-1])
        return xp.where(share < xp.inf, share, xp.inf).max(axis=0)

    def jacobian(
        self, slots: Slots, case: Case, voltage: Pairs, mismatch: Pairs, dtype: DTypeLike
    ) -> Float[Array, "slot pop"]:
        """The Jacobian by slot: ``Re(unit[row] * conj(phase * y * dv[column]))``, plus extras."""
        y, xp, count = self.admittance, namespace(voltage), self.admittance.size
        entry, equation, unknown = slots
        row, column = y.rows[entry], y.columns[entry]
        diagonal = (entry >= 0) & (row == column)
        voltage, changes = voltage.astype(dtype), case.changes.astype(dtype)
        inverse = materialise(lambda: inverse_magnitude(voltage), xp)
        # The change of voltage for a unit step in angle (divided by j), and then in magnitude.
        dv = materialise(lambda: xp.concatenate([voltage, voltage * inverse], axis=1), xp)

        def terms(pick: Any, g: Any, b: Any) -> Float[Array, "slot pop"]:
            e, f = take_both(dv, unknown[pick] * count + column[pick])
            real, imag = take_both(dv, count + row[pick])
            return real * (g * e - b * f) + imag * (g * f + b * e)

        phase = (1j ** (1 + equation - unknown))[:, None]
        tapped = np.flatnonzero((entry >= count) & (y.change_row[entry] >= 0))

        def varying() -> Float[Array, "4*node+tapped+1 pop"]:
            """The extra terms of the diagonal blocks, and what taps add to the other blocks."""
            scheduled = self._scheduled(case, voltage)
            dy = take_both(changes, y.change_row[:count] % changes.shape[1])
            dy = xp.stack([dy[0], -dy[1]])
            by_angle = _times_j((mismatch.astype(dtype) + scheduled) * inverse - dy / inverse)
            g, b = take_both(changes, y.change_row[entry[tapped]])
            real, imag = pairs_of(phase[tapped]).astype(dtype)
            by_taps = terms(tapped, real * g - imag * b, real * b + imag * g)
            by_vm = scheduled * inverse**2 + dy
            if (slopes := self.schedule.slopes(case.added, 1 / inverse)) is not None:
                by_vm -= slopes * inverse
            return xp.concatenate([*by_angle, *by_vm, by_taps, xp.zeros_like(inverse[:1])])

        place = np.where(diagonal, (2 * unknown + equation) * count + row, 4 * count + len(tapped))
        place[tapped] = 4 * count + np.arange(len(tapped))
        fixed = pairs_of(phase * np.append(y.values, 0)[entry, None]).astype(dtype)
        values = terms(slice(None), *fixed) + take(materialise(varying, xp), place)
        if case.holds is None:
            return values
        is_held = take(case.holds, row) & ((entry >= 0) & (equation == 1))[:, None]
        return xp.where(is_held, (diagonal & (unknown == 1)).astype(dtype)[:, None], values)

    def _scheduled(self, case: Case, voltage: Pairs) -> Pairs:
        power = self.schedule.powers(case.added, voltage)
        return power if case.limit_q is None else power + ~_FIRST * case.limit_q.astype(power.dtype)


def rotated(
    voltage: Pairs, scale: Float[Array, "node pop"], angle: Float[Array, "node pop"]
) -> Pairs:
    """Rotate and scale a voltage. The Cayley transform keeps magnitudes without sine or cosine."""
    half = 0.5 * angle.astype(voltage.dtype)
    return scale / (1 + half * half) * ((1 - half * half) * voltage + 2 * half * _times_j(voltage))


def inverse_magnitude(voltage: Pairs) -> Float[Array, "node pop"]:
    return 1 / namespace(voltage).sqrt(voltage[0] * voltage[0] + voltage[1] * voltage[1])


def magnitude(value: Complex[Array, "..."]) -> Float[Array, "..."]:
    """``abs`` without its slow guard against overflow."""
    return namespace(value).sqrt(value.real * value.real + value.imag * value.imag)


def _times_j(value: Pairs) -> Pairs:
    return value[::-1] * np.where(_FIRST, -1, 1).astype(value.dtype)
