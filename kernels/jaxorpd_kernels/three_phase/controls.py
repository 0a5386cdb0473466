"""Regulators and capacitor controls by the rules of OpenDSS's static mode.

The admittance matrix holds each configuration's base case. A tap that differs from it becomes a
voltage in series with the winding, and a capacitor that differs becomes a current.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels.arrays import scaled
from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.three_phase.devices import Voltages, across, squared
from jaxorpd_kernels.three_phase.tables import Configuration, Table, of_lanes

VOLTAGE, CURRENT, KVAR, POWER_FACTOR = range(4)  # the signal that a capacitor control measures
MAX, MIN, MEAN = range(3)  # how a control picks among phases
SAME_TAP = 1e-9


class Rows(NamedTuple):
    """A sparse matrix with the same number of entries in each row."""

    columns: Int[np.ndarray, "entry row"]
    values: Complex[Table, "*configuration entry row"]

    def configured(self, index: Configuration) -> "Rows":
        return self._replace(values=of_lanes(self.values, index))

    def __matmul__(self, x: Complex[Array, "column tile"]) -> Complex[Array, "row tile"]:
        terms = [self.values[k] * take(x, at) for k, at in enumerate(self.columns)]
        return sum(terms[1:], terms[0])


class Regulators(NamedTuple):
    """Regulators. Ports are the conductors of their transformers. Short lists of phases repeat."""

    port_nodes: Int[np.ndarray, " port"]
    port_owner: Int[np.ndarray, " port"]
    port_tapped: Bool[np.ndarray, " port"]
    admittance: Rows  # between ports, at the base taps
    base_taps: Float[Table, "*configuration regulator"]
    acts: Bool[Table, "*configuration regulator"]
    sensed: Int[np.ndarray, "2 regulator phase"]
    local: Int[np.ndarray, "2 regulator phase"]
    sensed_port: Int[np.ndarray, "regulator phase"]
    steps: Int[np.ndarray, "regulator need"]  # the taps that it moves, by the number that it needs
    # The rest are columns, [regulator, 1].
    picks_least: np.ndarray
    sensed_ratio: np.ndarray
    pt_ratio: np.ndarray
    compensator: np.ndarray
    drop_per_amp: np.ndarray
    target: np.ndarray
    band: np.ndarray
    limit: np.ndarray
    taps_per_volt: np.ndarray  # negative if the tap is on another winding than the measured one
    tap_step: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    delay: np.ndarray
    inverse_time: np.ndarray


class Capacitors(NamedTuple):
    """Controlled capacitor banks. Ports are the conductors of all these banks."""

    port_nodes: Int[np.ndarray, " port"]
    port_owner: Int[np.ndarray, " port"]
    admittance: Rows  # from nodes to ports, when switched in; the same in every configuration
    base_closed: Bool[Table, "*configuration capacitor"]
    sensed: Int[np.ndarray, "2 capacitor phase"]
    sensed_used: Bool[np.ndarray, "capacitor phase"]
    line_nodes: Int[np.ndarray, "capacitor conductor"]
    line_used: Bool[np.ndarray, "capacitor conductor"]
    line_currents: Rows  # from nodes to the conductors of the monitored terminals
    # The rest are columns, [capacitor, 1].
    kind: np.ndarray
    voltage_pick: np.ndarray
    current_pick: np.ndarray
    on: np.ndarray
    off: np.ndarray
    least_var: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    on_delay: np.ndarray
    off_delay: np.ndarray
    dead_time: np.ndarray


class Reading(NamedTuple):
    """The volts on each regulator's relay, with line-drop compensation and without."""

    compensated: Float[Array, "regulator tile"]
    local: Float[Array, "regulator tile"]


Ports = Complex[Array, "port tile"]
Taps = Float[Array, "regulator tile"]
Banks = Bool[Array, "capacitor tile"]


def tap_step(regs: Regulators, taps: Taps, v: Voltages, offset: Ports) -> tuple[Ports, Ports]:
    """The next series voltages and the currents to inject. ``v`` was solved with ``offset``."""
    ratio = _ratio(regs, taps)
    inside = take(v, regs.port_nodes) + offset
    offset = scaled(inside, 1 - ratio)
    return offset, scaled(regs.admittance @ inside, 1 - 1 / ratio) - regs.admittance @ offset


def tap_loss(regs: Regulators, v: Voltages, offset: Ports) -> Float[Array, " tile"]:
    """The transformers' loss beyond the loss at their base taps."""
    conductance = regs.admittance._replace(values=regs.admittance.values.real)
    flow = conductance @ (2 * take(v, regs.port_nodes) + offset)
    return (offset.conj() * flow).real.sum(axis=0)


def read_relays(regs: Regulators, taps: Taps, v: Voltages, offset: Ports) -> Reading:
    entering = regs.admittance @ (take(v, regs.port_nodes) + offset)
    entering = scaled(entering, 1 / _ratio(regs, taps))
    currents = take(entering, regs.sensed_port.ravel()).reshape(*regs.sensed_port.shape, -1)
    phases = across(v, regs.sensed), across(v, regs.local), currents
    picked = [each[:, 0] for each in phases]
    for k in range(1, regs.sensed.shape[2]):
        more = squared(phases[0][:, k]) - squared(picked[0])
        better = jnp.where(regs.picks_least, more < 0, more > 0)
        picked = [
            jnp.where(better, new[:, k], old) for new, old in zip(phases, picked, strict=True)
        ]
    sensed, local, current = picked
    compensated = _abs(scaled(sensed, 1 / regs.sensed_ratio) + regs.compensator * current)
    if regs.drop_per_amp.any():
        compensated = jnp.abs(compensated - regs.drop_per_amp * _abs(current))
    return Reading(compensated, _abs(local) / regs.pt_ratio)


def wanted_taps(regs: Regulators, taps: Taps, reading: Reading) -> tuple[Taps, Taps]:
    """The tap that each regulator would move to, and its delay, which is infinite if it stays."""
    error = regs.target - reading.compensated
    too_high = reading.local > regs.limit
    boost = jnp.where(too_high, regs.limit - reading.local, error)
    need = jnp.where(too_high | (jnp.abs(error) > regs.band / 2), boost * regs.taps_per_volt, 0.0)
    count = jnp.round(jnp.abs(jnp.nan_to_num(need)).clip(max=regs.steps.shape[1] - 1))
    steps = jnp.take_along_axis(regs.steps, count.astype(np.int32), 1, mode="promise_in_bounds")
    wanted = jnp.clip(taps + jnp.sign(need) * steps * regs.tap_step, regs.lowest, regs.highest)
    headroom = jnp.where(need > 0, regs.highest - taps, taps - regs.lowest)
    moves = regs.acts & (steps > 0) & (headroom > SAME_TAP)
    speed_up = jnp.where(regs.inverse_time, jnp.minimum(10.0, 2 * jnp.abs(error) / regs.band), 1.0)
    return jnp.where(moves, wanted, taps), jnp.where(moves, regs.delay / speed_up, jnp.inf)


def capacitor_currents(caps: Capacitors, closed: Banks, v: Voltages) -> Ports:
    removed = caps.base_closed.astype(float) - closed
    admittance = caps.admittance._replace(values=caps.admittance.values[..., None])
    return scaled(admittance @ v, take(removed, caps.port_owner))


def switching_delays(
    caps: Capacitors, closed: Banks, has_opened: Banks, v: Voltages
) -> Float[Array, "capacitor tile"]:
    """The delay before each bank would be switched, which is infinite if it stays."""
    shape = (*caps.line_nodes.shape, -1)
    currents = (caps.line_currents @ v).reshape(shape)
    power = (take(v, caps.line_nodes.ravel()).reshape(shape) * currents.conj()).sum(axis=1)
    volts = _pick(_abs(across(v, caps.sensed)), caps.sensed_used, caps.voltage_pick)
    amps = _pick(_abs(currents), caps.line_used, caps.current_pick)
    factor = jnp.where(power == 0, 1.0, jnp.abs(power.real) / _abs(power))
    factor = jnp.where(power.imag < 0, 2 - factor, factor)
    kinds = [caps.kind == kind for kind in (VOLTAGE, CURRENT, KVAR)]
    signal = jnp.select(kinds, [volts, amps, power.imag], factor)
    sign = np.where(kinds[1] | kinds[2], 1.0, -1.0)  # positive if a high signal closes the bank
    worthwhile = (caps.kind != POWER_FACTOR) | (power.imag > caps.least_var)
    closes = (volts < caps.lowest) | ((sign * (signal - caps.on) > 0) & worthwhile)
    opens = (volts > caps.highest) | (sign * (signal - caps.off) < 0)
    to_close = jnp.where(closes, caps.on_delay + has_opened * caps.dead_time, jnp.inf)
    return jnp.where(closed, jnp.where(opens, caps.off_delay, jnp.inf), to_close)


def _ratio(regs: Regulators, taps: Taps) -> Float[Array, "port tile"]:
    ratios = take(taps / regs.base_taps, regs.port_owner)
    return jnp.where(regs.port_tapped[:, None], ratios, 1.0)


def _abs(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.sqrt(squared(z))


def _pick(
    values: Float[Array, "control phase tile"],
    used: Bool[np.ndarray, "control phase"],
    how: np.ndarray,
) -> Float[Array, "control tile"]:
    mask = used[:, :, None]
    most, least = values.max(1, where=mask, initial=0), values.min(1, where=mask, initial=np.inf)
    return jnp.select([how == MAX, how == MIN], [most, least], values.mean(1, where=mask))
