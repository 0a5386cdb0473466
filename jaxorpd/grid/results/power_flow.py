"""A solved network in the order and the units of the user's file."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxorpd.grid.flow.quantities import SolvedTile
from jaxorpd.grid.network import PQ, SLACK, Network
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.balanced.equations import magnitude
from jaxorpd_kernels.sparse.rows import of_variant, rank_within, row_sums, take

_UNLIMITED = 1e4  # pu; stands in for an infinite Q limit when a node's Q is shared out


class PowerFlow(NamedTuple):
    """Solved power flows. NaN marks a bus that is not energised, or a candidate that diverged."""

    vm: Float[Array, "pop bus"]  # pu
    va_deg: Float[Array, "pop bus"]
    lindex: Float[Array, "pop bus"]  # 0 at a bus that holds its voltage
    pg: Float[Array, "pop gen"]  # MW
    qg: Float[Array, "pop gen"]  # Mvar
    pf: Float[Array, "pop branch"]  # MW into the from end
    qf: Float[Array, "pop branch"]
    pt: Float[Array, "pop branch"]  # MW into the to end
    qt: Float[Array, "pop branch"]
    loading: Float[Array, "pop branch"]  # percent of the rating; NaN without one
    converged: Bool[Array, " pop"]


def power_flow_of(flow: SolvedTile) -> PowerFlow:
    """The results of one tile, with the candidates still on the last axis."""
    dispatch, network, base = flow.dispatch, flow.network, flow.network.base_mva
    xp, bus_node, live = flow.xp, network.buses.node, network.branches.live
    by_node = _pick(flow.lindex, _positions(dispatch.load_nodes, len(network.nodes.kind)), 0.0)
    branch_row = _positions(live, len(network.branches.ids))
    at_from, at_to = (_pick(power, branch_row, 0.0) * base for power in flow.branch_powers)
    ratings = dispatch.by_variant(lambda each: each.branches.rating[live].T.ravel())
    rating = of_variant(ratings, flow.x)
    share = flow.branch_loads / rating
    (start, end), limits = xp.split(share, 2), namespace(rating).split(rating < np.inf, 2)
    percent = xp.where(limits[0] | limits[1], 100 * xp.maximum(start, end), np.nan)
    fields = (
        _pick(magnitude(flow.voltage), bus_node, np.nan),
        _pick(xp.angle(flow.voltage, deg=True), bus_node, np.nan),
        _pick(by_node, bus_node, np.nan),
        *_generation(flow),
        *(at_from.real, at_from.imag, at_to.real, at_to.imag),
        _pick(percent, branch_row, np.nan),
    )
    solved = [xp.where(flow.converged, field, np.nan) for field in fields]
    return PowerFlow._make([*solved, flow.converged])


def _generation(flow: SolvedTile) -> tuple[Float[Array, "gen pop"], Float[Array, "gen pop"]]:
    """The MW and Mvar of each generator.

    As in MATPOWER, a slack's first unit balances P, and units share Q by their ranges.
    """
    network, inputs, base = flow.network, flow.dispatch.inputs, flow.network.base_mva
    node, scheduled = network.generators.node, network.generators.power.real
    kind, surplus = network.nodes.kind[node], _pick(flow.surplus, node, 0.0)
    balances = (kind == SLACK) & (rank_within(node) == 0)
    pg = base * (((node >= 0) * scheduled)[:, None] + balances[:, None] * surplus.real)
    row, generator, mw, given = inputs.generator_ps
    if len(row):  # `row_sums` needs a last term of zero
        row, mw, given = np.append(row, 0), np.append(mw, 0)[:, None], np.append(given, 0)[:, None]
        pg += row_sums(
            generator, len(node), lambda k: mw[k] * (take(flow.x, row[k]) - given[k]), flow.xp
        )

    q_row = inputs.generator_qs[node]
    fixed, total = (kind == PQ) & (q_row < 0), surplus.imag
    if (q_row >= 0).any():
        total = total + _pick(flow.x, q_row, 0.0) / base

    def q_line(variant: Network) -> Float[np.ndarray, "2 gen"]:
        """Each unit's Q as a line in its node's total Q: an offset and a slope."""
        units, on = variant.generators, variant.generators.node >= 0
        low, high = (np.clip(q, -_UNLIMITED, _UNLIMITED) for q in (units.q_min, units.q_max))
        span = high - low + 1e-12  # units with no range at all share equally
        share = span / np.where(on, variant.node_sums(span)[node], 1.0)
        offset = low - share * variant.node_sums(low)[node]
        return on * np.where(fixed, [units.power.imag, 0 * span], [offset, share])

    offset, share = (of_variant(each, flow.x) for each in flow.dispatch.by_variant(q_line))
    return pg, base * (offset + share * total)


def _positions(picked: Int[np.ndarray, " pick"], count: int) -> Int[np.ndarray, " count"]:
    position = np.full(count, -1)
    position[picked] = np.arange(len(picked))
    return position


def _pick(table: Array, rows: Int[np.ndarray, " pick"], missing: float) -> Array:
    """The given rows, with ``missing`` for row -1."""
    xp = namespace(table)
    if not len(table):
        return xp.full((len(rows), table.shape[1]), missing, table.dtype)
    return xp.where((rows >= 0)[:, None], take(table, np.maximum(rows, 0)), missing)
