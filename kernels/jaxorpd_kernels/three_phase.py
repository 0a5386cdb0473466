"""The unbalanced power flow of a tile of candidates that share one switch configuration.

The tile shares one factorised admittance matrix. All that differs between its candidates is a
current, and ``V = V0 + Y^-1 I(V)`` is iterated. Each candidate goes through its own control rounds
within that one loop, and keeps still once it has finished or failed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels import three_phase_controls as controls
from jaxorpd_kernels import three_phase_devices as devices
from jaxorpd_kernels.rows import row_sums, take
from jaxorpd_kernels.tape import substitute
from jaxorpd_kernels.tape_plan import Tape
from jaxorpd_kernels.three_phase_controls import Capacitors, Reading, Regulators, Table
from jaxorpd_kernels.three_phase_devices import Branches, Pv, Upqc, UpqcMode, Voltages, squared

TOLERANCE = 1e-8  # pu, on the estimated distance to the solution
JITTER = 2e-7  # pu; round-off may keep an ungrounded section moving by this much for ever
MOST_ROUNDS = 100
# A candidate fails once its step is above 4 * 0.85^k after k iterations, so within about 120.
_FIRST_STEP, _SLOWEST = 4.0, 0.85


class Network(NamedTuple):
    """A feeder. Its last node is the earth. Tables have a first axis by configuration."""

    tape: Tape
    factors: Float[Table, "*configuration slot"]
    unloaded: Complex[Table, "*configuration node"]  # V0
    start: Complex[Table, "*configuration node"]
    base_volts: Float[np.ndarray, " node"]
    loss_pairs: Int[np.ndarray, "2 pair"]
    loss_weights: Float[Table, "*configuration pair"]  # the loss is the sum of w |Vi - Vj|^2
    branches: Branches | None
    regulators: Regulators | None
    capacitors: Capacitors | None
    upqc_mode: UpqcMode
    pv_between_phases: bool  # some PV site is ungrounded

    def configured(self, index: Int[Array, ""]) -> "Network":
        def one(table: Table) -> Array:
            return lax.dynamic_index_in_dim(jnp.asarray(table), index, keepdims=False)

        regs, caps = self.regulators, self.capacitors
        if regs:
            admittance = regs.admittance._replace(values=one(regs.admittance.values))
            regs = regs._replace(
                admittance=admittance, base_taps=one(regs.base_taps), acts=one(regs.acts)
            )
        if caps:
            currents = caps.line_currents._replace(values=one(caps.line_currents.values))
            caps = caps._replace(line_currents=currents, base_closed=one(caps.base_closed))
        tables = ("factors", "unloaded", "start", "loss_weights")
        chosen = {name: one(getattr(self, name)) for name in tables}
        return self._replace(regulators=regs, capacitors=caps, **chosen)  # type: ignore[arg-type]


class Settings(NamedTuple):
    """The state of the controls."""

    taps: Float[Array, "regulator tile"]
    closed: Bool[Array, "capacitor tile"]
    has_opened: Bool[Array, "capacitor tile"]  # a bank waits out its dead time before it recloses


class Flow(NamedTuple):
    voltages: Voltages
    loss: Float[Array, " tile"]  # watts
    taps: Float[Array, "regulator tile"]
    closed: Bool[Array, "capacitor tile"]
    boost: Complex[Array, "unit conductor tile"]
    converged: Bool[Array, " tile"]


class _State(NamedTuple):
    voltages: Voltages
    offset: Complex[Array, "port tile"]  # in series with tapped windings
    boost: Complex[Array, "unit conductor tile"]
    settings: Settings
    earlier: Settings  # as of the last round whose number is a power of two
    relays: Float[Array, "regulator tile"]
    step: Float[Array, " tile"]  # the last change of voltage, in pu
    allowed: Float[Array, " tile"]
    rounds: Int[Array, " tile"]
    active: Bool[Array, " tile"]
    converged: Bool[Array, " tile"]


def solve(
    network: Network,
    pv: Pv,
    upqc: Upqc,
    taps: Float[Array, "regulator tile"],
    closed: Bool[Array, "capacitor tile"],
) -> Flow:
    """Solve a configured network, with the controls starting from ``taps`` and ``closed``."""
    tile, regs = taps.shape[1], network.regulators
    settings = Settings(taps, closed, jnp.zeros_like(closed))
    start = _State(
        voltages=jnp.broadcast_to(network.start[:, None], (len(network.base_volts), tile)),
        offset=jnp.zeros((len(regs.port_nodes) if regs else 0, tile), complex),
        boost=jnp.zeros(upqc.acts.shape, complex),
        settings=settings,
        earlier=settings,
        relays=jnp.zeros_like(taps),
        step=jnp.full(tile, jnp.inf),
        allowed=jnp.full(tile, _FIRST_STEP),
        rounds=jnp.zeros(tile, np.int32),
        active=jnp.ones(tile, bool),
        converged=jnp.zeros(tile, bool),
    )
    end = lax.while_loop(
        lambda state: state.active.any(), lambda state: _iterate(network, pv, upqc, state), start
    )
    v = end.voltages
    loss = network.loss_weights @ squared(devices.across(v, network.loss_pairs))
    if regs:
        loss += controls.tap_loss(regs, v, end.offset)
    if len(end.boost):
        loss += devices.upqc_loss(upqc, v, end.boost)
    return Flow(v, loss, end.settings.taps, end.settings.closed, end.boost, end.converged)


def _iterate(network: Network, pv: Pv, upqc: Upqc, old: _State) -> _State:
    currents, offset, boost = _injections(network, pv, upqc, old)
    v = network.unloaded[:, None] + substitute(network.tape, network.factors[:, None], currents)
    change = squared(v - old.voltages) * network.base_volts[:, None] ** -2.0
    step = jnp.sqrt(change.max(axis=0))
    v, offset, boost = (
        jnp.where(old.active, new, kept)
        for new, kept in ((v, old.voltages), (offset, old.offset), (boost, old.boost))
    )
    # The distance left is about step * r / (1 - r) when steps shrink by r. Take twice that.
    shrink = jnp.minimum(step / old.step, 0.9)
    distance = step * jnp.maximum(2 * shrink / (1 - shrink), 0.25)
    settled = (distance <= TOLERANCE) | ((step <= JITTER) & (step >= old.step))
    state = old._replace(voltages=v, offset=offset, boost=boost)
    state, moved = _control(network, state, settled, jnp.maximum(step, distance))
    finished = old.active & settled & ~moved
    hunting = moved & (_same(state.settings, old.earlier) | (old.rounds + 1 >= MOST_ROUNDS))
    rounds = old.rounds + moved
    remember = moved & (rounds & (rounds - 1) == 0)  # Brent's way to find a cycle
    earlier = [jnp.where(remember, *pair) for pair in zip(state.settings, old.earlier, strict=True)]
    return state._replace(
        earlier=Settings(*earlier),
        step=jnp.where(moved, jnp.inf, step),
        allowed=jnp.where(moved, _FIRST_STEP, old.allowed * _SLOWEST),
        rounds=rounds,
        active=old.active & ~finished & ~hunting & (step <= old.allowed),
        converged=old.converged | finished,
    )


def _injections(
    network: Network, pv: Pv, upqc: Upqc, state: _State
) -> tuple[Voltages, Array, Array]:
    """The current into each node, and the series voltages that it stands for."""
    v, offset, boost = state.voltages, state.offset, state.boost
    parts: list[tuple[np.ndarray, Array]] = []  # a row of nodes for each sign, and the currents
    if network.branches:
        parts.append((network.branches.nodes[::-1], devices.branch_currents(network.branches, v)))
    if regs := network.regulators:
        offset, currents = controls.tap_step(regs, state.settings.taps, v, offset)
        parts.append((regs.port_nodes[None], currents))
    if caps := network.capacitors:
        currents = controls.capacitor_currents(caps, state.settings.closed, v)
        parts.append((caps.port_nodes[None], currents))
    total = sum((_by_node(*part, len(v)) for part in parts), jnp.zeros_like(v))
    if len(pv.watts):
        total = devices.add_pv_currents(total, pv, v, network.pv_between_phases)
    if len(boost):
        boost, currents = devices.upqc_step(upqc, network.upqc_mode, v, boost)
        total = devices.add_own_rows(total, upqc.nodes, currents)
    return total, offset, boost


def _by_node(
    nodes: Int[np.ndarray, "sign item"], currents: Complex[Array, "item tile"], count: int
) -> Voltages:
    """Add currents at the first row of nodes, and take them from the second."""
    side, item = np.nonzero(nodes != count - 1)
    signs, items = np.append(1.0 - 2 * side, 0.0), np.append(item, 0)
    return row_sums(
        nodes[side, item],
        count,
        lambda k: devices.scaled(take(currents, items[k]), signs[k][:, None]),
    )


def _control(
    network: Network, state: _State, settled: Bool[Array, " tile"], doubt: Float[Array, " tile"]
) -> tuple[_State, Bool[Array, " tile"]]:
    """One round for the candidates that are ready: the controls with the least delay act."""
    regs, caps, (taps, closed, has_opened) = network.regulators, network.capacitors, state.settings
    ready, wanted, relays = settled, taps, state.relays
    tap_delays, bank_delays = jnp.zeros_like(taps), jnp.zeros(closed.shape)
    if caps:
        bank_delays = controls.switching_delays(caps, closed, has_opened, state.voltages)
    if regs:
        reading = controls.read_relays(regs, taps, state.voltages, state.offset)
        relays = reading.compensated
        wanted, tap_delays = controls.wanted_taps(regs, taps, reading)
        # Taps need not wait for a settled flow, if what is left of it cannot change their move.
        margin = 2 * jnp.maximum(doubt * regs.target, jnp.abs(relays - state.relays))
        sure = jnp.ones_like(settled)
        for shift in (margin, -margin):
            other = Reading(reading.compensated + shift, reading.local + shift)
            sure &= (controls.wanted_taps(regs, taps, other)[0] == wanted).all(axis=0)
        soonest_bank = np.minimum(caps.on_delay, caps.off_delay).min() if caps else np.inf
        if not regs.inverse_time.any():
            ready |= sure & jnp.isfinite(state.step) & (tap_delays.min(axis=0) < soonest_bank)
    soonest = jnp.concatenate([tap_delays, bank_delays]).min(axis=0, initial=jnp.inf)
    moved = state.active & ready & jnp.isfinite(soonest)
    switched = moved & (bank_delays == soonest)
    settings = Settings(
        jnp.where(moved & (tap_delays == soonest), wanted, taps),
        closed ^ switched,
        has_opened | (switched & closed),
    )
    return state._replace(settings=settings, relays=relays), moved


def _same(one: Settings, other: Settings) -> Bool[Array, " tile"]:
    banks = (one.closed == other.closed) & (one.has_opened == other.has_opened)
    return (jnp.abs(one.taps - other.taps) < controls.SAME_TAP).all(axis=0) & banks.all(axis=0)
