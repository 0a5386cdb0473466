"""The currents of loads and of new units, in volts and amperes. Candidates are the last axis."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxorpd_kernels import placement
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import take
from jaxorpd_kernels.three_phase.tables import Table

MOST_BOOST = 0.1  # pu, of a UPQC's series converter
PV_BAND = (0.9, 1.1)  # pu; outside it a PV unit is a constant admittance, as in OpenDSS
FIRST_PACE, _LEAST_PACE = 4.0, 0.1  # so the first two overshoots, which are usual, cost nothing
_TINY = 1e-30  # keeps a dead node's 0 V out of a divisor
_MERGED_PORTS = 30  # each is compared with each

Voltages = Complex[Array, "node tile"]  # the last row is the earth


class Branches(NamedTuple):
    """Two-node loads that draw ``(a + b/u + c/u^2) U`` at ``u = |U| / volts``."""

    nodes: Int[np.ndarray, "2 branch"]
    volts: Float[np.ndarray, " branch"]
    edges: Float[np.ndarray, "3 branch"]  # of the four regions of u
    law: Complex[np.ndarray, "4 3 branch"]
    exponential: Complex[np.ndarray, " branch"]  # in the third region adds (g u^m + j b u^n) U
    exponents: Float[np.ndarray, "2 branch"]
    cut_off: Float[np.ndarray, " branch"]  # u at which the load fades out; 0 if it never does
    follows: Bool[np.ndarray, "2 branch"]  # whether P, and Q above the first region, scale
    in_matrix: Complex[Table, "*configuration 2 branch"]  # y and z of y U + z conj(U)


class Pv(NamedTuple):
    """PV units. Each has up to three phases; one that is missing joins the earth to itself."""

    nodes: Int[Array, "2 unit phase tile"]
    volts: Float[Array, "unit 1 tile"]
    watts: Float[Array, "unit 1 tile"]  # per phase


class Shunts(NamedTuple):
    """New capacitors, which are connected as PV units are."""

    nodes: Int[Array, "2 unit phase tile"]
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
    """The series converters, on their way to what their control law asks for."""

    boost: Complex[Array, "unit conductor tile"]
    gap: Float[Array, "unit conductor tile"]  # volts that were missing one iteration ago
    pace: Float[Array, "unit conductor tile"]  # the share of a gap to close, if below 1


class Injection(NamedTuple):
    """Currents into each candidate's own nodes. Those of one unit differ, or are the earth."""

    nodes: Int[Array, "unit port tile"]
    currents: Complex[Array, "unit port tile"]


def squared(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return z.real * z.real + z.imag * z.imag


def scaled(z: Complex[Array, "*shape"], by: Float[Array | np.ndarray, "..."]) -> Array:
    """``z * by`` without the two wasted products of a complex multiplication."""
    return lax.complex(z.real * by, z.imag * by)


def across(v: Voltages, nodes: Int[np.ndarray, "2 *shape"]) -> Complex[Array, "*shape tile"]:
    first, second = (take(v, each.ravel()) for each in nodes)
    earthed = (nodes[1] == len(v) - 1).all()
    return (first if earthed else first - second).reshape(*nodes.shape[1:], -1)


def own_rows(v: Voltages, nodes: Int[Array, "*shape tile"]) -> Complex[Array, "*shape tile"]:
    """Each candidate's voltages at nodes of its own choice."""
    return v.at[nodes, np.arange(v.shape[1])].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def add_injections(total: Voltages, injections: Sequence[Injection]) -> Voltages:
    """No node gets two currents at once, so that sums have a fixed order on any device."""
    earth, lanes = len(total) - 1, np.arange(total.shape[1])
    batches = [
        batch
        for nodes, currents in injections
        for batch in zip(nodes, jnp.where(nodes == earth, 0, currents), strict=True)
    ]
    if batches and placement.accelerator_memory() is not None:  # where each scatter is a launch
        batches = list(_merged(*map(jnp.concatenate, zip(*batches, strict=True))))
    for nodes, currents in batches:
        total = total.at[nodes, lanes].add(
            currents, mode="promise_in_bounds", wrap_negative_indices=False
        )
    return total


def _merged(
    nodes: Int[Array, "port tile"], currents: Complex[Array, "port tile"]
) -> Iterator[tuple[Array, Array]]:
    """Batches of ports, in which the first port at a node has the current of all that are there."""
    nodes, currents = materialise(lambda: (nodes, currents))
    for first in range(0, len(nodes), _MERGED_PORTS):
        at, amps = (each[first : first + _MERGED_PORTS] for each in (nodes, currents))
        same = at[:, None] == at
        repeated = (same & ~np.tri(len(at), dtype=bool)[..., None]).any(axis=0)
        yield at, jnp.where(same & ~repeated, amps[:, None], 0).sum(axis=0)


def branch_currents(
    branches: Branches, v: Voltages, load_scale: Float[Array, " tile"] | None
) -> Complex[Array, "branch tile"]:
    """What each branch draws beyond what the matrix holds."""
    voltage = across(v, branches.nodes)
    # Apart from the complex arithmetic, XLA takes the roots and branches a vector at a time.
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
    voltage = _across_own(v, pv.nodes, unearthed)
    least, most = (np.square(edge) * pv.volts**2 for edge in PV_BAND)
    currents = scaled(voltage, pv.watts / jnp.clip(squared(voltage), least, most))
    return _between_own(pv.nodes, currents, unearthed)


def shunt_currents(shunts: Shunts, v: Voltages, unearthed: bool) -> list[Injection]:
    currents = scaled(-1j * _across_own(v, shunts.nodes, unearthed), shunts.siemens)
    return _between_own(shunts.nodes, currents, unearthed)


def _across_own(v: Voltages, nodes: Int[Array, "2 unit phase tile"], unearthed: bool) -> Array:
    voltage = own_rows(v, nodes[0])
    return voltage - own_rows(v, nodes[1]) if unearthed else voltage


def _between_own(
    nodes: Int[Array, "2 unit phase tile"],
    currents: Complex[Array, "unit phase tile"],
    unearthed: bool,
) -> list[Injection]:
    out = Injection(nodes[0], currents)
    if not unearthed:
        return [out]
    # Phase by phase, as they may share a neutral.
    back, amps = (each.reshape(-1, 1, each.shape[-1]) for each in (nodes[1], currents))
    return [out, Injection(back, -amps)]


def upqc_currents(
    upqc: Upqc, mode: UpqcMode, v: Voltages, series: Series
) -> tuple[Series, list[Injection]]:
    """The next series voltages and their currents; ``series`` made ``v``."""
    boost, count = series.boost, series.boost.shape[1]
    ends = materialise(lambda: own_rows(v, upqc.nodes) + _padded(boost))
    near = ends[:, :count] - boost
    if upqc.neutral.size:
        near -= own_rows(v, upqc.neutral)
    current = _times(upqc.admittance[:, :count], ends)
    near_squared = jnp.maximum(squared(near), _TINY)
    if mode.series:
        size = jnp.sqrt(near_squared)
        amps = jnp.sqrt(jnp.maximum(squared(current), _TINY))
        most = jnp.minimum(MOST_BOOST * upqc.volts, upqc.rating / amps)
        wanted = jnp.clip(mode.reference * upqc.volts - size, -most, most)
        present = (boost * near.conj()).real / size
        gap = jnp.where(upqc.acts, wanted - present, 0.0)
        pace, change = paced(jnp, series.pace, series.gap, gap)
        boost = scaled(near, (present + change) / size)
        series = Series(boost, gap, pace)
    watts = (boost * current.conj()).real  # the shunt converter draws what the series one gives
    spare = jnp.sqrt(jnp.maximum(upqc.rating**2 - watts**2, 0.0))
    var = jnp.clip((near * current.conj()).imag, -spare, spare)
    var = jnp.where(upqc.acts & mode.shunt, var, 0.0)
    shunt = scaled(lax.complex(watts, var) * near, -1 / near_squared)
    currents = _padded(shunt) - _times(upqc.admittance[:, :, :count], boost)
    injections = [Injection(upqc.nodes, currents)]
    if upqc.neutral.size:
        injections.append(Injection(upqc.neutral, -shunt.sum(axis=1, keepdims=True)))
    return series, injections


def paced(xp: Any, pace: Any, earlier_gap: Any, gap: Any) -> tuple[Any, Any]:
    """The next pace, and the part of a gap to close. A converter that overshoots slows down."""
    overshot = gap * earlier_gap < -(earlier_gap**2) / 2
    pace = xp.clip(pace * xp.where(overshot, 0.5, 1.2), _LEAST_PACE, FIRST_PACE)
    return pace, gap * xp.minimum(pace, 1)


def upqc_loss(
    upqc: Upqc, v: Voltages, boost: Complex[Array, "unit conductor tile"]
) -> Float[Array, " tile"]:
    """What the lines lose beyond what their end voltages alone would give."""
    ends = 2 * own_rows(v, upqc.nodes) + _padded(boost)
    flow = _times(upqc.admittance[:, : boost.shape[1]].real, ends)
    return (boost.conj() * flow).real.sum(axis=(0, 1))


def _times(
    matrix: Array, vector: Complex[Array, "unit column tile"]
) -> Complex[Array, "unit row tile"]:
    terms = [matrix[:, :, k] * vector[:, None, k] for k in range(vector.shape[1])]
    return sum(terms[1:], terms[0])


def _padded(near: Complex[Array, "unit conductor tile"]) -> Complex[Array, "unit port tile"]:
    return jnp.pad(near, ((0, 0), (0, near.shape[1]), (0, 0)))
