"""Turns pandapower's solved model into a network under the user's own indices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Complex, Float, Int
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from jaxorpd.grid.case import few_of
from jaxorpd.grid.io.pandapower.checks import flags, numbers
from jaxorpd.grid.io.pandapower.solved import Solved
from jaxorpd.grid.network import PQ, SLACK, Branches, Buses, Generators, Network, Nodes
from jaxorpd.problem.study import Table
from jaxorpd.support.errors import InputError, notify

_SOURCES = ("ext_grid", "gen", "xward")
_NO_LIMIT = (0.0, 2.0)  # pu; what create_bus puts in the voltage limits that it is not given


class _BranchBlock(NamedTuple):
    """Consecutive branches of pandapower's model that come from one table."""

    table: str
    rows: np.ndarray
    buses: tuple[Any, ...]  # per end, rows of the bus table; None for an inner node
    rating_mva: tuple[Any, ...]  # per end, at the bus's nominal voltage
    winding: str = ""


def network_and_labels(
    solved: Solved, gen_q_limits: Float[np.ndarray, "2 gen"], origin: str
) -> tuple[Network, dict[str, Table]]:
    net = solved.net
    buses = Buses(tuple(solved.ids["bus"]), solved.nodes(net.bus.index))
    unsupplied = flags(net.bus, "in_service") & (buses.node < 0)
    if unsupplied.any():
        notify(
            f"{origin}: bus {few_of(np.array(buses.ids)[unsupplied])}: in an island with no slack, "
            "so left out with all that is connected there, as in pandapower"
        )
    if (flags(net.xward, "in_service") & flags(net.xward, "r_ohm")).any():
        notify(f"{origin}: the loss includes that in each xward's inner resistance")
    generators, generator_labels = _generators(solved, gen_q_limits)
    branches, branch_labels = _branches(solved)
    network = Network(float(net.sn_mva), _nodes(solved, origin), buses, generators, branches)
    bus_labels: Table = {"bus": list(buses.ids), "name": names_in(net.bus)}
    return network, {"buses": bus_labels, "generators": generator_labels, "branches": branch_labels}


def _nodes(solved: Solved, origin: str) -> Nodes:
    bus, base = solved.ppc["bus"][: solved.node_count].real, solved.net.sn_mva
    shunt = _shunts(solved)[: solved.node_count]
    stars = solved.inner_nodes("trafo3w")
    shunt[stars[stars >= 0]] = 0  # iron losses, which _branches counts
    vm_min, vm_max = _voltage_limits(solved, origin)
    kind = bus[:, idx_bus.BUS_TYPE].astype(int)
    return Nodes(
        kind=kind,
        load=(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / base,
        shunt=shunt,
        start=bus[:, idx_bus.VM] * np.exp(1j * np.deg2rad(bus[:, idx_bus.VA])),
        vm_min=vm_min,
        vm_max=vm_max,
        load_shares=load_shares(solved, kind),
    )


def load_shares(
    solved: Solved, kind: Int[np.ndarray, " node"]
) -> Float[np.ndarray, "2 2 node"] | None:
    """The shares of each node's load that are of constant current and of constant impedance.

    runpp applies the mean shares of a bus's loads to all its fixed powers, an sgen's too.
    In the powers that it reports for a generator, it takes the loads at that bus as at 1 pu.
    """
    bus = solved.ppc["bus"][: solved.node_count].real
    shares = bus.T[np.array([[idx_bus.CID_P, idx_bus.CID_Q], [idx_bus.CZD_P, idx_bus.CZD_Q]])]
    shares = np.where([kind != SLACK, kind == PQ], shares, 0.0)
    return shares if shares.any() else None


def _shunts(solved: Solved) -> Complex[np.ndarray, " node"]:
    bus = solved.ppc["bus"].real
    return (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / solved.net.sn_mva


def _voltage_limits(solved: Solved, origin: str) -> Float[np.ndarray, "2 node"]:
    """The tightest limits of a node's buses and generators. An inner node has none."""
    net = solved.net
    lower, upper = np.full(solved.node_count, -np.inf), np.full(solved.node_count, np.inf)
    bus_node = solved.nodes(net.bus.index)
    lower[bus_node[bus_node >= 0]] = upper[bus_node[bus_node >= 0]] = np.nan
    sources = [(table, solved.nodes(table.bus)) for table in (net.gen, net.ext_grid)]
    for table, node in ((net.bus, bus_node), *sources):
        on = flags(table, "in_service") & (node >= 0)
        low, high = numbers(table, "min_vm_pu")[on], numbers(table, "max_vm_pu")[on]
        np.fmax.at(lower, node[on], np.where(low > _NO_LIMIT[0], low, np.nan))
        np.fmin.at(upper, node[on], np.where((high > 0) & (high < _NO_LIMIT[1]), high, np.nan))
    if (lower > upper).any():
        buses = np.array(solved.ids["bus"])[bus_node == np.argmax(lower > upper)]
        raise InputError(f"{origin}: at bus {few_of(buses)}, a min_vm_pu is above a max_vm_pu")
    return np.array([lower, upper])


def _generators(
    solved: Solved, gen_q_limits: Float[np.ndarray, "2 gen"]
) -> tuple[Generators, Table]:
    net, base = solved.net, solved.net.sn_mva
    at = [solved.nodes(net.ext_grid.bus), solved.nodes(net.gen.bus), solved.inner_nodes("xward")]
    on = np.concatenate([flags(net[name], "in_service") for name in _SOURCES])
    node = np.where(on, np.concatenate(at), -1)

    def column(name: str, missing: float, prefix: str = "") -> Float[np.ndarray, " gen"]:
        tables = [net[prefix + each] for each in _SOURCES[:2]]
        inner = np.full(len(net.xward), missing)
        return np.concatenate([*(numbers(table, name, missing) for table in tables), inner]) / base

    labels: Table = {"element": [], "index": [], "name": [], "bus": []}
    for name in _SOURCES:
        labels["element"] += [name] * len(net[name])
        labels["index"] += solved.ids[name]
        labels["name"] += names_in(net[name])
        labels["bus"] += [solved.ids["bus"][row] for row in net[name].bus]
    q_limits = np.array([column("min_q_mvar", -np.inf), column("max_q_mvar", np.inf)])
    gens = slice(len(net.ext_grid), len(net.ext_grid) + len(net.gen))
    q_limits[:, gens] = gen_q_limits / base
    power = column("p_mw", 0.0, prefix="res_")
    if not solved.converged:  # a slack's result means nothing then
        power[: gens.start] = 0
        scheduled = numbers(net.gen, "p_mw") / base
        power[gens] = np.where(flags(net.gen, "slack"), scheduled, power[gens])
    generators = Generators(
        ids=tuple(map("{}.{}".format, labels["element"], labels["index"])),
        node=node,
        power=np.where(node >= 0, power, 0).astype(complex),
        q_min=q_limits[0],
        q_max=q_limits[1],
        p_min=column("min_p_mw", -np.inf),
        p_max=column("max_p_mw", np.inf),
    )
    return generators, labels


def _branches(solved: Solved) -> tuple[Branches, Table]:
    net, table = solved.net, solved.ppc["branch"].real
    on = solved.ppc["internal"]["branch_is"]
    admittance = np.zeros((len(table), 2, 2), complex)
    y_tt, y_ff, y_ft, y_tf = branch_vectors(table[on], on.sum())
    admittance[on] = np.moveaxis(np.array([[y_ff, y_ft], [y_tf, y_tt]]), -1, 0)
    for row, star in enumerate(solved.inner_nodes("trafo3w")):
        if star >= 0:
            branch = next(each for each in solved.windings(row) if on[each])
            star_end = int(branch == solved.windings(row)[0])
            admittance[branch, star_end, star_end] += _shunts(solved)[star]  # its iron losses
    rating, by_current = [np.zeros((0, 2))], []
    headings = ("element", "index", "winding", "name", "from_bus", "to_bus")
    labels: Table = {heading: [] for heading in headings}
    for block in _blocks(solved):
        count, elements = len(block.rows), net[block.table].iloc[block.rows]
        share = numbers(elements, "max_loading_percent", 0.0) / 100
        mva = np.column_stack([np.broadcast_to(end, count) for end in block.rating_mva])
        mva = mva * np.where(share > 0, share, 1.0)[:, None]
        rating.append(np.where(mva > 0, mva, np.inf) / net.sn_mva)
        by_current += [not (block.table.startswith("trafo") and _rates_power(net))] * count
        labels["element"] += [block.table] * count
        labels["index"] += [solved.ids[block.table][row] for row in block.rows]
        labels["winding"] += [block.winding or None] * count
        labels["name"] += names_in(elements)
        for end, rows in zip(("from_bus", "to_bus"), block.buses, strict=True):
            labels[end] += [None] * count if rows is None else [solved.ids["bus"][r] for r in rows]
    parts = zip(labels["element"], labels["index"], labels["winding"], strict=True)
    ends = table[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int)
    r = table[:, idx_brch.BR_R] + table[:, idx_brch.BR_R_ASYM]
    x = table[:, idx_brch.BR_X] + table[:, idx_brch.BR_X_ASYM]
    branches = Branches(
        ids=tuple(".".join(str(part) for part in each if part is not None) for each in parts),
        nodes=np.where(on[:, None], ends, -1),
        admittance=admittance,
        impedance=r + 1j * x,
        rating=np.concatenate(rating),
        rated_by_current=np.array(by_current, bool),
    )
    return branches, labels


def _rates_power(net: Any) -> bool:
    return net.user_pf_options.get("trafo_loading") == "power"


def _blocks(solved: Solved) -> Iterator[_BranchBlock]:
    """The blocks of branches, in pandapower's order."""
    net, kv = solved.net, numbers(solved.net.bus, "vn_kv")

    def winding(table: Any, mva: np.ndarray, side: str) -> np.ndarray:
        off_nominal = kv[table[f"{side}_bus"].to_numpy(int)] / numbers(table, f"vn_{side}_kv")
        return mva if _rates_power(net) else mva * off_nominal

    for name in net["_pd2ppc_lookups"]["branch"]:
        is_switch = name == "switch"
        table = net[name][net["_impedance_bb_switches"]] if is_switch else net[name]
        rows = table.index.to_numpy()
        derating = numbers(table, "df", 1) * numbers(table, "parallel", 1)
        if name in ("line", "switch"):
            ka = numbers(table, "in_ka") if is_switch else numbers(table, "max_i_ka") * derating
            ends = (table.bus, table.element) if is_switch else (table.from_bus, table.to_bus)
            rating = tuple(np.sqrt(3) * ka * kv[end.to_numpy(int)] for end in ends)
            yield _BranchBlock(name, rows, ends, rating)
        elif name == "trafo":
            mva = numbers(table, "sn_mva") * derating
            rating = winding(table, mva, "hv"), winding(table, mva, "lv")
            yield _BranchBlock(name, rows, (table.hv_bus, table.lv_bus), rating)
        elif name == "trafo3w":
            for side in ("hv", "mv", "lv"):
                order = 1 if side == "hv" else -1  # power flows from hv to the star point
                rating = winding(table, numbers(table, f"sn_{side}_mva"), side), np.inf
                buses = table[f"{side}_bus"], None
                yield _BranchBlock(name, rows, buses[::order], rating[::order], side)
        else:
            buses = (table.bus, None) if name == "xward" else (table.from_bus, table.to_bus)
            yield _BranchBlock(name, rows, buses, (np.inf, np.inf))


def names_in(table: Any) -> list[str | None]:
    names = table.get("name", [None] * len(table))
    return [None if gap else str(name) for name, gap in zip(names, pd.isna(names), strict=True)]
