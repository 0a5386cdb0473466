"""The unbalanced power flow of a tile of candidates.

The admittance matrix is factorised once for a state of the switches. All else that differs between
candidates is a current, and ``V = V0 + Y^-1 I(V)`` is iterated (the implicit Z-bus method). Each
candidate goes through its control rounds in that one loop, and is frozen once it ends or fails.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import scaled
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import row_sums, take
from jaxorpd_kernels.three_phase import controls, devices
from jaxorpd_kernels.three_phase.controls import Capacitors, Reading, Regulators
from jaxorpd_kernels.three_phase.devices import Series, Voltages, squared
from jaxorpd_kernels.three_phase.lu import Factors
from jaxorpd_kernels.three_phase.reduction import Reduction
from jaxorpd_kernels.three_phase.switched import LaneFactors, Switched
from jaxorpd_kernels.three_phase.tables import Configuration, Table, of_lanes

TOLERANCE = 1e-8  # pu, on the estimated distance to the solution
JITTER = 2e-7  # pu; round-off may keep an ungrounded section moving by this much for ever
_STALLS = 4  # After this many small steps that do not shrink, they count as such round-off.
MOST_ROUNDS = 100  # of control actions
_FOLD = 8  # rows that a CPU reduces at a time
# A candidate fails once its step is above 4 * 0.85^k after k iterations, so within about 120.
_FIRST_STEP, _SLOWEST = 4.0, 0.85


class Network(NamedTuple):
    """A feeder. Its last node is the earth. Tables have a first axis by configuration."""

    factors: Factors | Reduction | LaneFactors
    unloaded: Complex[Table, "*configuration node"]  # V0
    start: Complex[Table, "*configuration node"]
    base_volts: Float[np.ndarray, " node"]
    loss_pairs: Int[np.ndarray, "2 pair"]
    loss_weights: Float[Table, "*configuration pair"]  # the loss is the sum of w |Vi - Vj|^2
    branches: devices.Branches | None
    regulators: Regulators | None
    capacitors: Capacitors | None
    upqc_mode: devices.UpqcMode
    unearthed: bool  # some site returns its current on a neutral or another phase

    def configured(self, index: Configuration) -> "Network":
        pick = partial(of_lanes, index=index)
        regs, caps = self.regulators, self.capacitors
        if regs:
            admittance = regs.admittance.configured(index)
            regs = regs._replace(
                admittance=admittance, base_taps=pick(regs.base_taps), acts=pick(regs.acts)
            )
        if caps:
            currents = caps.line_currents.configured(index)
            caps = caps._replace(line_currents=currents, base_closed=pick(caps.base_closed))
        if branches := self.branches:
            branches = branches._replace(in_matrix=pick(branches.in_matrix))
        assert not isinstance(self.factors, LaneFactors)
        return self._replace(
            factors=self.factors.configured(index),
            unloaded=pick(self.unloaded),
            start=pick(self.start),
            loss_weights=pick(self.loss_weights),
            branches=branches,
            regulators=regs,
            capacitors=caps,
        )

    def switched(
        self,
        switches: Switched,
        is_open: Bool[Array, "switch tile"],
        locked: Bool[Array, "regulator tile"],
    ) -> "Network":
        """This configured network, with each lane's state of the switches factorised."""
        factors, sources = switches.factorised(is_open), switches.source_currents[:, None]
        more_loss = switches.loss_weights.sums(is_open, len(self.loss_weights))
        return self._replace(
            factors=factors,
            unloaded=factors.solve(jnp.broadcast_to(sources, (len(sources), is_open.shape[1]))),
            loss_weights=self.loss_weights + more_loss,
            regulators=self.regulators._replace(acts=~locked) if self.regulators else None,
        )


class Tile(NamedTuple):
    """A configured network, each lane's units, and where its controls start."""

    network: Network
    pv: devices.Pv
    upqc: devices.Upqc
    shunts: devices.Shunts
    taps: Float[Array, "regulator tile"]
    closed: Bool[Array, "capacitor tile"]
    load_scale: Float[Array, " tile"] | None = None


class Settings(NamedTuple):
    """The state of the regulators and the controlled capacitors."""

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


class State(NamedTuple):
    voltages: Voltages
    offset: Complex[Array, "port tile"]  # in series with tapped windings
    series: Series
    settings: Settings
    earlier: Settings  # as of the last round whose number is a power of two
    relays: Float[Array, "regulator tile"]
    step: Float[Array, " tile"]  # the last change of voltage, in pu
    allowed: Float[Array, " tile"]  # A step above this counts as divergence.
    stalls: Int[Array, " tile"]
    rounds: Int[Array, " tile"]
    active: Bool[Array, " tile"]
    converged: Bool[Array, " tile"]


def begin(tile: Tile) -> State:
    """The state to start from: the voltages of the configuration's base case."""
    network, lanes = tile.network, tile.taps.shape[1]
    ports = len(network.regulators.port_nodes) if network.regulators else 0
    settings = Settings(tile.taps, tile.closed, jnp.zeros_like(tile.closed))
    shape = tile.upqc.acts.shape
    gain = jnp.full(shape, devices.FIRST_GAIN, float)
    return State(
        voltages=jnp.broadcast_to(network.start, (len(network.base_volts), lanes)),
        offset=jnp.zeros((ports, lanes), complex),
        series=Series(jnp.zeros(shape, complex), jnp.zeros(shape), gain),
        settings=settings,
        earlier=settings,
        relays=jnp.zeros_like(tile.taps),
        step=jnp.full(lanes, jnp.inf, float),
        allowed=jnp.full(lanes, _FIRST_STEP, float),
        stalls=jnp.zeros(lanes, np.int32),
        rounds=jnp.zeros(lanes, np.int32),
        active=jnp.ones(lanes, bool),
        converged=jnp.zeros(lanes, bool),
    )


def finish(tile: Tile, end: State) -> Flow:
    network, v, boost = tile.network, end.voltages, end.series.boost
    pairs, weights = network.loss_pairs, network.loss_weights
    loss = _folded(jnp.add, materialise(lambda: squared(devices.across(v, pairs)) * weights))
    if network.regulators:
        loss += controls.tap_loss(network.regulators, v, end.offset)
    if len(boost):
        loss += devices.upqc_loss(tile.upqc, v, boost)
    converged = end.converged & jnp.isfinite(loss)
    return Flow(v, loss, end.settings.taps, end.settings.closed, boost, converged)


def iterate(tile: Tile, old: State) -> State:
    """One fixed-point iteration for the active lanes, and a control round for those ready."""
    network = tile.network
    currents, offset, series = _injections(tile, old)
    v = network.unloaded + network.factors.solve(currents)
    change = squared(v - old.voltages) * network.base_volts[:, None] ** -2.0
    step = jnp.sqrt(_folded(jnp.maximum, change))
    accepted = old.active & (step >= 0)  # Not NaN. Waiting for `step` lets XLA update in place.
    v, offset, series = jax.tree.map(
        partial(jnp.where, accepted), (v, offset, series), (old.voltages, old.offset, old.series)
    )
    # The distance left is about step * r / (1 - r) when steps shrink by r. Take twice that.
    shrink = jnp.minimum(step / old.step, 0.9)
    distance = step * jnp.maximum(2 * shrink / (1 - shrink), 0.25)
    stalled = (step <= JITTER) & (step >= old.step)
    stalls = old.stalls + stalled
    solved = (distance <= TOLERANCE) | (stalled & ((step <= TOLERANCE) | (stalls >= _STALLS)))
    state = old._replace(voltages=v, offset=offset, series=series)
    state, moved = _control(network, state, solved, jnp.maximum(step, distance))
    finished = old.active & solved & ~moved
    hunting = moved & (_same(state.settings, old.earlier) | (old.rounds + 1 >= MOST_ROUNDS))
    rounds = old.rounds + moved
    remember = moved & (rounds & (rounds - 1) == 0)  # Brent's cycle detection
    earlier = [jnp.where(remember, *pair) for pair in zip(state.settings, old.earlier, strict=True)]
    return state._replace(
        earlier=Settings(*earlier),
        step=jnp.where(moved, jnp.inf, step),
        allowed=jnp.where(moved, _FIRST_STEP, old.allowed * _SLOWEST),
        stalls=jnp.where(moved, 0, stalls),
        rounds=rounds,
        active=old.active & ~finished & ~hunting & (step <= old.allowed),
        converged=old.converged | finished,
    )


def _injections(tile: Tile, state: State) -> tuple[Voltages, Array, Series]:
    """The current into each node, and the next series voltages of regulators and UPQCs."""
    network, pv, upqc, shunts, _, _, load_scale = tile
    v, offset, series = state.voltages, state.offset, state.series
    taps, closed, _ = state.settings
    parts: list[tuple[np.ndarray, Array]] = []  # a row of nodes for each sign, and the currents
    if network.branches:
        currents = materialise(partial(devices.branch_currents, network.branches, v, load_scale))
        parts.append((network.branches.nodes[::-1], currents))
    if regs := network.regulators:
        offset, currents = materialise(partial(controls.tap_step, regs, taps, v, offset))
        parts.append((regs.port_nodes[None], currents))
    if caps := network.capacitors:
        currents = controls.capacitor_currents(caps, closed, v)
        parts.append((caps.port_nodes[None], currents))
    total = sum((_by_node(*part, len(v)) for part in parts), jnp.zeros_like(v))
    of_units = devices.pv_currents(pv, v, network.unearthed) if len(pv.watts) else []
    if len(shunts.siemens):
        of_units += devices.shunt_currents(shunts, v, network.unearthed)
    if len(upqc.acts):
        series, more = devices.upqc_currents(upqc, network.upqc_mode, v, series)
        of_units += more
    return devices.add_injections(total, of_units), offset, series


def _by_node(
    nodes: Int[np.ndarray, "sign item"], currents: Complex[Array, "item tile"], count: int
) -> Voltages:
    """Add currents at the first row of nodes, and take them from the second."""
    side, item = np.nonzero(nodes != count - 1)
    signs, items = np.append(1.0 - 2 * side, 0.0), np.append(item, 0)
    return row_sums(
        nodes[side, item], count, lambda k: scaled(take(currents, items[k]), signs[k][:, None])
    )


def _control(
    network: Network, state: State, solved: Bool[Array, " tile"], error: Float[Array, " tile"]
) -> tuple[State, Bool[Array, " tile"]]:
    """One control round: in each lane that is ready, the controls with the least delay act."""
    regs, caps, (taps, closed, has_opened) = network.regulators, network.capacitors, state.settings
    ready, wanted, relays = solved, taps, state.relays
    tap_delays, bank_delays = jnp.full(taps.shape, jnp.inf), jnp.full(closed.shape, jnp.inf)
    if caps:
        bank_delays = controls.switching_delays(caps, closed, has_opened, state.voltages)
    if regs:
        reading = materialise(
            partial(controls.read_relays, regs, taps, state.voltages, state.offset)
        )
        relays = reading.compensated
        wanted, tap_delays = controls.wanted_taps(regs, taps, reading)
        # Taps need not wait for convergence if the remaining error cannot change their move.
        margin = 2 * jnp.maximum(error * regs.target, jnp.abs(relays - state.relays))
        sure = jnp.ones_like(solved)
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


def _folded(join: Callable[[Array, Array], Array], rows: Float[Array, "row tile"]) -> Array:
    """The sum or the maximum of rows. XLA's tall reductions are several times slower on a CPU."""
    if placement.accelerator_memory() is not None:  # A GPU would fuse the slabs and run serially.
        return rows.sum(axis=0) if join is jnp.add else rows.max(axis=0)
    while len(rows) > _FOLD:
        height = len(rows) // _FOLD
        slabs = [rows[k * height : (k + 1) * height] for k in range(_FOLD)]
        rows = jnp.concatenate([reduce(join, slabs), rows[_FOLD * height :]])
    return reduce(join, rows)


def _same(one: Settings, other: Settings) -> Bool[Array, " tile"]:
    banks = (one.closed == other.closed) & (one.has_opened == other.has_opened)
    return (jnp.abs(one.taps - other.taps) < controls.SAME_TAP).all(axis=0) & banks.all(axis=0)
