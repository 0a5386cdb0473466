"""The currents of loads and of new units, in volts and amperes. Candidates are the last axis."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.arrays import scaled
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.three_phase.tables import Table

MOST_BOOST = 0.1  # pu, of a UPQC's series converter
PV_BAND = (0.9, 1.1)  # pu; outside it a PV unit is a constant admittance, as in OpenDSS
FIRST_GAIN, _LEAST_GAIN = 4.0, 0.1  # The gain starts above 1, so two overshoots are free.
_TINY = 1e-30  # keeps a dead node's 0 V out of a divisor
_MERGED_PORTS = 30  # in one batch, in which each port is compared with every other

Voltages = Complex[Array, "node tile"]  # the last row is the earth
Terminals = Int[Array, "2 unit phase tile"]  # the two nodes that each phase of a unit joins
ByConductor = Complex[Array, "unit conductor tile"]


class Branches(NamedTuple):
    """Loads between two nodes. Each draws ``(a + b/u + c/u^2) U``, where ``u = |U| / volts``."""

    nodes: Int[np.ndarray, "2 branch"]
    volts: Float[np.ndarray, " branch"]
    edges: Float[np.ndarray, "3 branch"]  # the bounds between the four regions of u
    law: Complex[np.ndarray, "4 3 branch"]  # a, b and c in each region
    exponential: Complex[np.ndarray, " branch"]  # in the third region adds (g u^m + j b u^n) U
    exponents: Float[np.ndarray, "2 branch"]
    cut_off: Float[np.ndarray, " branch"]  # u at which the load fades out; 0 if it never does
    follows: Bool[np.ndarray, "2 branch"]  # whether P, and Q above region 1, follow load_scale
    in_matrix: Complex[Table, "*configuration 2 branch"]  # Y holds y U + z conj(U) of the load


class Pv(NamedTuple):
    """PV units. Each has up to three phases; one that is missing joins the earth to itself."""

    nodes: Terminals
    volts: Float[Array, "unit 1 tile"]
    watts: Float[Array, "unit 1 tile"]  # per phase


class Shunts(NamedTuple):
    """New capacitors, which are connected as PV units are."""

    nodes: Terminals
    siemens: Float[Array, "unit 1 tile"]  # per phase


class Upqc(NamedTuple):
    """UPQCs at the near end of a line. A line's ports are its near and then its far conductors."""

    nodes: Int[Array, "unit port tile"]
    neutral: Int[Array, "unit neutral tile"]  # one at the near end, or none if all use the earth
    admittance: Complex[Array, "unit port port tile"]
    acts: Bool[Array, "unit conductor tile"]
    volts: Float[Array, "unit 1 tile"]
    rating: Float[Array, "unit 1 tile"]  # VA per phase, of each converter


class UpqcMode(NamedTuple):
    series: bool  # holds the voltage
    shunt: bool  # corrects the power factor
    reference: float  # pu


class Series(NamedTuple):
    """The state of the UPQCs' series converters, which is iterated towards their control law."""

    boost: ByConductor
    gap: Float[Array, "unit conductor tile"]  # the voltage error one iteration ago
    gain: Float[Array, "unit conductor tile"]  # the share of the gap to close, if below 1


class Injection(NamedTuple):
    """Currents into nodes that differ by candidate. No node but the earth repeats in a unit."""

    nodes: Int[Array, "unit port tile"]
    currents: Complex[Array, "unit port tile"]


def squared(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return z.real * z.real + z.imag * z.imag


def across(v: Voltages, nodes: Int[np.ndarray, "2 *shape"]) -> Complex[Array, "*shape tile"]:
    first, second = (take(v, each.ravel()) for each in nodes)
    earthed = (nodes[1] == len(v) - 1).all()
    return (first if earthed else first - second).reshape(*nodes.shape[1:], -1)


def voltages_at(v: Voltages, nodes: Int[Array, "*shape tile"]) -> Complex[Array, "*shape tile"]:
    """The voltages at nodes that differ by candidate."""
    return v.at[nodes, np.arange(v.shape[1])].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def add_injections(total: Voltages, injections: Sequence[Injection]) -> Voltages:
    """Add the currents to ``total``, one to a node at a time, so that sums have a fixed order."""
    earth, lanes = len(total) - 1, np.arange(total.shape[1])
    batches = [
        batch
        for nodes, currents in injections
        for batch in zip(nodes, jnp.where(nodes == earth, 0, currents), strict=True)
    ]
    if batches and placement.accelerator_memory() is not None:  # Each scatter costs a launch.
        batches = list(_merged(*map(jnp.concatenate, zip(*batches, strict=True))))
    for nodes, currents in batches:
        total = total.at[nodes, lanes].add(
            currents, mode="promise_in_bounds", wrap_negative_indices=False
        )
    return total


def _merged(
    nodes: Int[Array, "port tile"], currents: Complex[Array, "port tile"]
) -> Iterator[tuple[Array, Array]]:
    """Batches of ports, in which the first port at a node carries that node's whole current."""
    nodes, currents = materialise(lambda: (nodes, currents))
    for first in range(0, len(nodes), _MERGED_PORTS):
        at, amps = (each[first : first + _MERGED_PORTS] for each in (nodes, currents))
        same = at[:, None] == at
        repeated = (same & ~np.tri(len(at), dtype=bool)[..., None]).any(axis=0)
        yield at, jnp.where(same & ~repeated, amps[:, None], 0).sum(axis=0)


def branch_currents(
    branches: Branches, v: Voltages, load_scale: Float[Array, " tile"] | None
) -> Complex[Array, "branch tile"]:
    """The current that each load draws beyond the part that the admittance matrix holds."""
    voltage = across(v, branches.nodes)
    # XLA vectorises the roots and selections only if they are kept apart from complex arithmetic.
    u2 = materialise(lambda: jnp.maximum(squared(voltage) * branches.volts[:, None] ** -2.0, _TINY))
    g, b = materialise(lambda: _admittances(branches, u2, load_scale))
    y, z = branches.in_matrix
    return (lax.complex(g, b) - y) * voltage - z * voltage.conj()


def _admittances(
    branches: Branches, u2: Float[Array, "branch tile"], load_scale: Float[Array, " tile"] | None
) -> tuple[Array, Array]:
    inverse = jnp.sqrt(u2) / u2  # XLA would turn 1 / sqrt into a slower rsqrt
    low, least, most = (u2 > edge[:, None] ** 2 for edge in branches.edges)

    def admittance(law: Float[np.ndarray, "4 3 branch"]) -> Array:
        def region(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Array | np.ndarray:
            slope = b + c * inverse if c.any() else b
            return a + slope * inverse if c.any() or b.any() else a

        first, second, third, fourth = (region(*each) for each in law[..., None])
        return jnp.where(least, jnp.where(most, fourth, third), jnp.where(low, second, first))

    g, b = admittance(branches.law.real), admittance(branches.law.imag)
    if branches.exponential.any():
        powers = jnp.exp(branches.exponents[..., None] / 2 * jnp.log(u2)) * (least & ~most)
        g += branches.exponential.real[:, None] * powers[0]
        b += branches.exponential.imag[:, None] * powers[1]
    if branches.cut_off.any():
        cut_off = branches.cut_off[:, None]
        fading = (1 + jnp.tanh(500 * (u2 * inverse - cut_off))) / 2
        g, b = (part * jnp.where(low & (cut_off > 0), fading, 1.0) for part in (g, b))
    if load_scale is not None:
        active, reactive = branches.follows[..., None]
        g *= jnp.where(active, load_scale, 1.0)
        b *= jnp.where(jnp.where(low, reactive, active), load_scale, 1.0)
    return g, b


def pv_currents(pv: Pv, v: Voltages, unearthed: bool) -> list[Injection]:
    voltage = _unit_voltages(v, pv.nodes, unearthed)
    least, most = (np.square(edge) * pv.volts**2 for edge in PV_BAND)
    currents = scaled(voltage, pv.watts / jnp.clip(squared(voltage), least, most))
    return _unit_injections(pv.nodes, currents, unearthed)


def shunt_currents(shunts: Shunts, v: Voltages, unearthed: bool) -> list[Injection]:
    currents = scaled(-1j * _unit_voltages(v, shunts.nodes, unearthed), shunts.siemens)
    return _unit_injections(shunts.nodes, currents, unearthed)


def _unit_voltages(v: Voltages, nodes: Terminals, unearthed: bool) -> Array:
    voltage = voltages_at(v, nodes[0])
    return voltage - voltages_at(v, nodes[1]) if unearthed else voltage


def _unit_injections(
    nodes: Terminals, currents: Complex[Array, "unit phase tile"], unearthed: bool
) -> list[Injection]:
    out = Injection(nodes[0], currents)
    if not unearthed:
        return [out]
    # The currents return phase by phase, since phases may share a neutral.
    back, amps = (each.reshape(-1, 1, each.shape[-1]) for each in (nodes[1], currents))
    return [out, Injection(back, -amps)]


def upqc_currents(
    upqc: Upqc, mode: UpqcMode, v: Voltages, series: Series
) -> tuple[Series, list[Injection]]:
    """The next series voltages, and the currents to inject. ``v`` was solved with ``series``."""
    boost, count = series.boost, series.boost.shape[1]
    ends = materialise(lambda: voltages_at(v, upqc.nodes) + _padded(boost))
    near = ends[:, :count] - boost
    if upqc.neutral.size:
        near -= voltages_at(v, upqc.neutral)
    current = _times(upqc.admittance[:, :count], ends)
    near_squared = jnp.maximum(squared(near), _TINY)
    if mode.series:
        vm = jnp.sqrt(near_squared)
        amps = jnp.sqrt(jnp.maximum(squared(current), _TINY))
        boost_limit = jnp.minimum(MOST_BOOST * upqc.volts, upqc.rating / amps)
        wanted = jnp.clip(mode.reference * upqc.volts - vm, -boost_limit, boost_limit)
        present = (boost * near.conj()).real / vm
        gap = jnp.where(upqc.acts, wanted - present, 0.0)
        gain, change = relaxed_step(jnp, series.gain, series.gap, gap)
        boost = scaled(near, (present + change) / vm)
        series = Series(boost, gap, gain)
    watts = (boost * current.conj()).real  # the shunt converter draws what the series one gives
    var_limit = jnp.sqrt(jnp.maximum(upqc.rating**2 - watts**2, 0.0))
    var = jnp.clip((near * current.conj()).imag, -var_limit, var_limit)
    var = jnp.where(upqc.acts & mode.shunt, var, 0.0)
    shunt = scaled(lax.complex(watts, var) * near, -1 / near_squared)
    currents = _padded(shunt) - _times(upqc.admittance[:, :, :count], boost)
    injections = [Injection(upqc.nodes, currents)]
    if upqc.neutral.size:
        injections.append(Injection(upqc.neutral, -shunt.sum(axis=1, keepdims=True)))
    return series, injections


def relaxed_step(xp: Any, gain: Any, earlier_gap: Any, gap: Any) -> tuple[Any, Any]:
    """The next gain, and the step to take. An overshoot halves the gain."""
    overshot = gap * earlier_gap < -(earlier_gap**2) / 2
    gain = xp.clip(gain * xp.where(overshot, 0.5, 1.2), _LEAST_GAIN, FIRST_GAIN)
    return gain, gap * xp.minimum(gain, 1)


def upqc_loss(upqc: Upqc, v: Voltages, boost: ByConductor) -> Float[Array, " tile"]:
    """The lines' loss beyond the loss that their end voltages alone would give."""
    ends = 2 * voltages_at(v, upqc.nodes) + _padded(boost)
    flow = _times(upqc.admittance[:, : boost.shape[1]].real, ends)
    return (boost.conj() * flow).real.sum(axis=(0, 1))


def _times(
    matrix: Array, vector: Complex[Array, "unit column tile"]
) -> Complex[Array, "unit row tile"]:
    terms = [matrix[:, :, k] * vector[:, None, k] for k in range(vector.shape[1])]
    return sum(terms[1:], terms[0])


def _padded(near: ByConductor) -> Complex[Array, "unit port tile"]:
    return jnp.pad(near, ((0, 0), (0, near.shape[1]), (0, 0)))
