"""Upper bounds on a radial network's voltages: a start for Newton, or proof that no flow exists.

In the branch flow model (Baran and Wu 1989), let M be the power at the middle of a branch, whose
loss z l is drawn half at each end, and let v be a squared voltage. Then every solution has

    v_from - v_to = 2 Re(conj(z) M)        l (v_from + v_to) = 2 |M|^2 + |z|^2 l^2 / 2

If no r or x is negative, too little loss gives too little outward flow and too high a voltage,
which give too little loss again. So sweeps from l = 0 stay above every solution's voltages, and if
one falls below zero there is no solution. On a tree, one solve with the admittances gives M and v.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxorpd_kernels.arrays import Controls, Pairs, pairs_of
from jaxorpd_kernels.balanced.equations import Case, Equations, rotated
from jaxorpd_kernels.fusion import materialise
from jaxorpd_kernels.sparse.rows import row_sums, take, take_both
from jaxorpd_kernels.sparse.tape import factorise, substitute

_SWEEPS = 10  # More sweeps prove little more: the remaining cases are close to collapse.
_MARGIN = 0.99  # Each voltage drop is scaled by this, so that round-off cannot fake a collapse.

Branches = Float[Array, "branch pop"]


def has_voltage_bound(equations: Equations) -> bool:
    """Whether the bound applies: series impedances only, constant powers, sources at one angle."""
    y, is_source = equations.admittance, equations.unknowns == 0
    series = y.branch_values[:, 0, 0]
    return bool(
        np.allclose(y.branch_values, series[:, None, None] * [[1, -1], [-1, 1]], 1e-12, 0)
        and (series.real >= 0).all()
        and (series.imag <= 0).all()
        and (y.switches.change == -y.branch_values[y.switches.branch]).all()
        and not (y.shunt_values.any() or len(y.shunts.node) or len(y.taps.branch))
        and equations.schedule.shares is None
        and equations.holding is None
        and (equations.unknowns != 1).all()
        and np.ptp(np.angle(equations.start[is_source])) == 0
    )


def voltage_bound(
    equations: Equations, case: Case, x: Controls, dtype: DTypeLike
) -> tuple[Pairs, Bool[Array, " pop"]]:
    """Voltages at the bound, for Newton to start from, and which candidates may have a solution."""
    y, tape, is_source = equations.admittance, equations.tape, equations.unknowns == 0
    ends, series = y.branch_nodes.T, y.branch_values[:, 0, 0]
    matrix = materialise(lambda: y.blocks(case.changes, tape.matrix).astype(dtype))
    factors = factorise(tape, matrix)
    closed = (1 - y.are_open(x)).astype(dtype)
    set_points = equations.magnitudes(x, equations.start)
    v_source = take(set_points, np.flatnonzero(is_source)).max(axis=0).astype(dtype)
    shape = 2, y.size, x.shape[1]

    def drops(conjugated_loads: Pairs) -> Pairs:
        """The sum of z conj(M) on the path to each node."""
        return materialise(lambda: substitute(tape, factors, conjugated_loads))

    def flows(drop: Pairs) -> tuple[Branches, Branches]:
        """P and Q towards each branch's to end."""
        g, b = pairs_of(series[:, None]).astype(dtype)
        real, imag = map(jnp.subtract, take_both(drop, ends[1]), take_both(drop, ends[0]))
        return g * real - b * imag, -(g * imag + b * real)

    outward = None  # with loads alone, every flow is outward
    if case.added is not None or (pairs_of(equations.schedule.as_given)[:, ~is_source] > 0).any():
        outward = materialise(lambda: closed * jnp.sign(flows(drops(jnp.ones(shape, dtype)))[0]))
    injected = equations.schedule.powers(case.added, jnp.ones(shape, dtype))
    loads = jnp.stack([-injected[0], injected[1]])
    rows = np.r_[ends.ravel(), y.size + ends.ravel()]
    branch = np.append(np.tile(np.arange(len(series)), 4), 0)
    half_z = np.append(pairs_of(np.tile(0.5 / series.conj(), 2)), 0).astype(dtype)
    half_abs_z = np.abs(0.5 / series[:, None]).astype(dtype)

    def sweep(_: Array, state: tuple[Branches, Pairs, Array]) -> tuple[Branches, Pairs, Array]:
        last_squares, drop, collapsed = state

        def square_currents() -> Branches:
            p, q = (
                closed * each if outward is None else jnp.maximum(outward * each, 0)
                for each in flows(drop)
            )
            mean = v_source**2 - _MARGIN * (take(drop[0], ends[0]) + take(drop[0], ends[1]))
            return _MARGIN**2 * (p * p + q * q + (half_abs_z * last_squares) ** 2) / mean

        squares = materialise(square_currents)
        losses = row_sums(rows, 2 * y.size, lambda k: half_z[k, None] * take(squares, branch[k]))
        drop = drops(loads + losses.reshape(shape))
        return squares, drop, collapsed | (v_source**2 < 2 * _MARGIN * drop[0].max(axis=0))

    state = jnp.zeros_like(closed), jnp.zeros(shape, dtype), jnp.zeros(x.shape[1], bool)
    _, drop, collapsed = lax.fori_loop(0, _SWEEPS, sweep, state)
    drop = jnp.where(collapsed, 0, drop)
    vm = jnp.sqrt(v_source**2 - 2 * _MARGIN * drop[0])
    unit = pairs_of(np.exp(1j * np.angle(equations.start[is_source][:1, None])))
    start = rotated(unit, jnp.where(is_source[:, None], set_points, vm), -drop[1] / (vm * v_source))
    return start, ~collapsed | (closed.sum(axis=0) != np.sum(~is_source))  # The proof needs a tree.
