"""A solved network in the order and the units of the user's file."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxorpd.grid.dispatch import SourceControl
from jaxorpd.grid.flow.model import Model, State
from jaxorpd.grid.kinds.limits import branch_loads
from jaxorpd.grid.network import PQ, SLACK, Network
from jaxorpd_kernels.arrays import namespace
from jaxorpd_kernels.balanced.equations import magnitude
from jaxorpd_kernels.sparse.rows import of_variant, rank_within, take

_UNLIMITED = 1e4  # pu; stands in for an infinite Q limit when a node's Q is shared out


class PowerFlow(NamedTuple):
    """NaN at a bus that is not energised, and everywhere if the candidate did not converge."""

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


def power_flow_of(model: Model, state: State, lindex: Float[Array, "load pop"]) -> PowerFlow:
    """One tile, with the candidates still last."""
    network, base = model.network, model.network.base_mva
    xp, bus_node = namespace(state.x), network.buses.node
    by_node = _pick(lindex, _positions(model.load_nodes, len(network.nodes.kind)), 0.0)
    branch_row = _positions(model.live_branches, len(network.branches.ids))
    at_from, at_to = (
        _pick(power, branch_row, 0.0) * base
        for power in model.equations.admittance.branch_powers(state.x, state.voltage)
    )
    ratings = model.by_variant(lambda each: each.branches.rating[model.live_branches].T.ravel())
    rating = of_variant(ratings, state.x)
    share = branch_loads(model, state) / rating
    (start, end), limits = xp.split(share, 2), namespace(rating).split(rating < np.inf, 2)
    percent = xp.where(limits[0] | limits[1], 100 * xp.maximum(start, end), np.nan)
    fields = (
        _pick(magnitude(state.voltage), bus_node, np.nan),
        _pick(xp.angle(state.voltage, deg=True), bus_node, np.nan),
        _pick(by_node, bus_node, np.nan),
        *(base * output for output in _generation(model, state)),
        *(at_from.real, at_from.imag, at_to.real, at_to.imag),
        _pick(percent, branch_row, np.nan),
    )
    return PowerFlow._make(
        [*(xp.where(state.converged, field, np.nan) for field in fields), state.converged]
    )


def _generation(model: Model, state: State) -> list[Float[Array, "gen pop"]]:
    """As in MATPOWER: a slack's first unit balances P, and units share Q by their ranges."""
    generators = model.network.generators
    node, live = generators.node, generators.node >= 0
    kind = model.network.nodes.kind[node]
    surplus = _pick(state.surplus, node, 0.0)
    balances = (kind == SLACK) & (rank_within(node) == 0)

    control = np.full(len(model.network.nodes.kind), -1)
    for k, each in model.dispatch.devices:
        if isinstance(each, SourceControl) and each.of_generators:
            control[each.node] = k
    fixed, total = (kind == PQ) & (control[node] < 0), surplus.imag
    if (control >= 0).any():
        total = total + _pick(state.x, control[node], 0.0) / model.network.base_mva

    def q_line(variant: Network) -> Float[np.ndarray, "2 gen"]:
        """Each unit's Q is an offset, and a share of its node's."""
        units, on = variant.generators, variant.generators.node >= 0
        low, high = (np.clip(q, -_UNLIMITED, _UNLIMITED) for q in (units.q_min, units.q_max))
        span = high - low + 1e-12  # units with no range at all share equally
        share = span / np.where(on, model.node_sums(span, variant)[node], 1.0)
        offset = low - share * model.node_sums(low, variant)[node]
        return on * np.where(fixed, [units.power.imag, 0 * span], [offset, share])

    offset, share = (of_variant(each, state.x) for each in model.by_variant(q_line))
    return [
        (live * generators.power.real)[:, None] + balances[:, None] * surplus.real,
        offset + share * total,
    ]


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
