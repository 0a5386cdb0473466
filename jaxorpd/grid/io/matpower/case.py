"""Turns a MATPOWER case into a network, and puts a result back into it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxorpd.grid.case import (
    SAME_VOLTAGE,
    Adjustments,
    Case,
    Injection,
    SwitchOffer,
    few_of,
    islands,
)
from jaxorpd.grid.dispatch.device import Edit, Offer, by_field
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower import limits
from jaxorpd.grid.io.matpower.checks import Tables, checked_tables
from jaxorpd.grid.io.matpower.script import CaseData
from jaxorpd.grid.io.matpower.siting import with_switches_closed, with_units
from jaxorpd.grid.io.matpower.writer import case_text
from jaxorpd.grid.io.start import carry_phase_shifts
from jaxorpd.grid.kinds.controls import ShuntControl, TapControl, VoltageControl
from jaxorpd.grid.network import PQ, PV, SLACK, Branches, Buses, Generators, Network, Nodes
from jaxorpd.problem.study import Table
from jaxorpd.support.errors import InputError, notify
from jaxorpd_kernels.sparse.rows import rank_within

TAP_RANGE = (0.9, 1.1)


@dataclass(frozen=True)
class MatpowerFile:
    """The ``NetworkFile`` of a MATPOWER case."""

    tables: Tables
    labels: Mapping[str, Table]

    def coordinates(self) -> Mapping[int | str, tuple[float, float]]:
        return {}  # the format has none

    def export(
        self, edits: Sequence[Edit], vm: list[float], va_deg: list[float], qg: list[float]
    ) -> dict[str, str]:
        tables = self.tables
        bus, gen, branch = tables.bus.copy(), tables.gen.copy(), tables.branch.copy()
        branch_row = {name: row for row, name in enumerate(_branch_names(tables))}
        set_points, taps, shunts, sources, units, opened = by_field(
            edits, "vm", "tap", "shunt", "q", "new_unit", "open"
        )
        for number, value in set_points.items():
            gen[gen[:, c.GEN_BUS] == int(number), c.VG] = value
        for number, mvar in shunts.items():
            bus[bus[:, c.BUS_I] == int(number), c.BS] = mvar
        for number, mvar in sources.items():
            here = tables.gen_on & (gen[:, c.GEN_BUS] == int(number))
            shared = np.array(qg)[here]
            is_known = len(shared) > 1 and np.isfinite(shared).all()
            gen[here, c.QG] = shared if is_known else mvar / len(shared)
        branch[[branch_row[name] for name in taps], c.TAP] = list(taps.values())
        branch[[branch_row[name] for name in opened], c.BR_STATUS] = 0
        voltage = np.array([vm, va_deg], float).T
        solved = np.isfinite(voltage).all(axis=1) & tables.bus_on
        bus[np.ix_(solved, [c.VM, c.VA])] = voltage[solved]
        # A generator that was switched to PQ gets the voltage that it really held.
        at = tables.bus_rows(gen[:, c.GEN_BUS])
        moved = np.abs(voltage[at, 0] - gen[:, c.VG]) > SAME_VOLTAGE
        moved &= solved[at] & tables.gen_on & (bus[at, c.BUS_TYPE] != PQ)
        gen[moved, c.VG] = voltage[at[moved], 0]
        fields = tables.data.fields | {"bus": bus, "gen": gen, "branch": branch}
        fields = with_units(fields, units, tables.base_mva) if units else fields
        comment = ["The case with the settings found by jaxorpd.", *tables.data.header]
        return {"best.m": case_text("best", fields, comment)}


def matpower_case(data: CaseData, name: str, adjustments: Adjustments) -> Case:
    tables, switches = checked_tables(data), tuple[SwitchOffer, ...]()
    names, has_ties = _branch_names(tables), not tables.branch[:, c.BR_STATUS].all()
    if adjustments.switches:
        tables, switches = with_switches_closed(tables, names, adjustments.switches)
    tables = _with_slacks(tables)
    tables.bus[:, [c.PD, c.QD]] *= adjustments.load_scale
    tables = replace(tables, gen=tables.gen.copy())
    tables.gen[:, c.PG] *= adjustments.gen_scale
    unchecked = tuple(limits.unchecked(tables))
    limits.notify_of_fillers(tables)
    q_limits = limits.q_limits(tables)
    if adjustments.clip_q:  # On PQ buses, as runpf does when it enforces Q limits.
        fixed = tables.gen_on & (_kinds(tables)[tables.bus_rows(tables.gen[:, c.GEN_BUS])] == PQ)
        tables.gen[fixed, c.QG] = np.clip(tables.gen[:, c.QG], *q_limits)[fixed]
    node = np.where(tables.bus_on, np.cumsum(tables.bus_on) - 1, -1)
    network = Network(
        base_mva=tables.base_mva,
        nodes=_nodes(tables),
        buses=Buses(tuple(tables.bus[:, c.BUS_I].astype(int).tolist()), node),
        generators=_generators(tables, node, q_limits),
        branches=_branches(tables, node),
    )
    network = carry_phase_shifts(network, np.deg2rad(tables.branch[:, c.SHIFT]))
    offers, refusals = _offers(tables, network, names)
    file = MatpowerFile(tables, _labels(tables, network))
    return Case(
        *(name, network, file, offers, refusals, names, ()),
        unused=tuple(limits.unused(tables)),
        unchecked=unchecked,
        switches=switches,
        has_ties=has_ties,
        injections=partial(_injections, tables, network),
    )


def _injections(tables: Tables, network: Network) -> Iterator[Injection]:
    base, generators = network.base_mva, network.generators
    for bus, node in zip(network.buses.ids, network.buses.node.tolist(), strict=True):
        if node >= 0:
            yield Injection(str(bus), "load", node, complex(base * network.nodes.load[node]))
    buses, has_curve = tables.gen[:, c.GEN_BUS].astype(int), limits.has_curve(tables).tolist()
    units, ranks = Counter(buses.tolist()), rank_within(buses) + 1
    for row in np.flatnonzero(generators.node >= 0).tolist():
        name = f"{buses[row]}#{ranks[row]}" if units[buses[row]] > 1 else str(buses[row])
        node, power = int(generators.node[row]), complex(base * generators.power[row])
        yield Injection(name, "gen", node, power, row, has_curve=has_curve[row])


def _kinds(tables: Tables) -> Int[np.ndarray, " bus"]:
    """Each bus's type. One with no generator in service is PQ, whatever the file says."""
    generating = np.isin(tables.bus[:, c.BUS_I], tables.gen[tables.gen_on, c.GEN_BUS])
    return np.where(generating, tables.bus[:, c.BUS_TYPE], PQ).astype(int)


def _with_slacks(tables: Tables) -> Tables:
    """A copy in which every island has a slack bus with a generator."""
    bus, kind = tables.bus.copy(), _kinds(tables)
    island = islands(len(bus), tables.bus_rows(tables.branch[tables.branch_on, :2]))
    if not tables.bus_on.any():
        raise InputError(f"{tables.data.origin}: every bus is isolated (type 4)")
    has_type_3 = (bus[:, c.BUS_TYPE] == SLACK).any()
    for label in np.setdiff1d(island[tables.bus_on], island[kind == SLACK]):
        members = island == label
        idle, deputies = members & (bus[:, c.BUS_TYPE] == SLACK), members & (kind == PV)
        if not idle.any() and (has_type_3 or not deputies.any()):
            numbers = bus[members, c.BUS_I].astype(int)
            problem = (
                f"is in an island with no slack bus (buses {few_of(numbers)})"
                if members.sum() > 1
                else "has no branch in service and is no slack bus; type 4 leaves it out"
            )
            tables.refuse("bus", members, problem)
        if not deputies.any():
            tables.refuse("bus", idle, "is the slack bus, but has no generator in service")
        bus[idle, c.BUS_TYPE], bus[deputies.argmax(), c.BUS_TYPE] = PQ, SLACK
        reason = (
            f"slack bus {bus[idle.argmax(), c.BUS_I]:.0f} has no generator in service"
            if has_type_3
            else "no bus is of type 3"
        )
        notify(f"{reason}, so bus {bus[deputies.argmax(), c.BUS_I]:.0f} is the slack")
    return replace(tables, bus=bus)


def _nodes(tables: Tables) -> Nodes:
    on, base = tables.bus_on, tables.base_mva
    bus = tables.bus[on]
    vm_min, vm_max = limits.voltage_limits(tables)[:, on]
    return Nodes(
        kind=_kinds(tables)[on],
        load=(bus[:, c.PD] + 1j * bus[:, c.QD]) / base,
        shunt=(bus[:, c.GS] + 1j * bus[:, c.BS]) / base,
        start=_magnitudes(tables)[on] * np.exp(1j * np.deg2rad(bus[:, c.VA])),
        vm_min=vm_min,
        vm_max=vm_max,
    )


def _magnitudes(tables: Tables) -> Float[np.ndarray, " bus"]:
    """The stored voltages, with the generators' set-points where they hold one."""
    at, set_point = tables.bus_rows(tables.gen[:, c.GEN_BUS]), tables.gen[:, c.VG]
    holding = tables.gen_on & (_kinds(tables)[at] != PQ)
    tables.refuse("gen", holding & (set_point <= 0), "has Vg = {Vg}, which must be positive")
    vm = np.where(tables.bus[:, c.VM] > 0, tables.bus[:, c.VM], 1.0)
    for row in np.flatnonzero(holding):
        vm[at[row]] = set_point[row]
    overruled = holding & (np.abs(set_point - vm[at]) > SAME_VOLTAGE)
    if overruled.any():
        buses = np.unique(tables.gen[overruled, c.GEN_BUS]).astype(int)
        notify(
            f"the generators at bus {few_of(buses)} have conflicting voltage set-points; "
            "the last one counts, as in MATPOWER"
        )
    return vm


def _generators(
    tables: Tables, node: Int[np.ndarray, " bus"], q_limits: Float[np.ndarray, "2 gen"]
) -> Generators:
    gen, on, base = tables.gen, tables.gen_on, tables.base_mva
    q_min, q_max = q_limits / base
    p_min, p_max = limits.power_limits(tables, c.PMIN, c.PMAX) / base
    power = np.where(on[:, None], gen[:, [c.PG, c.QG]], 0.0) / base
    return Generators(
        ids=tuple(range(1, len(gen) + 1)),
        node=np.where(on, node[tables.bus_rows(gen[:, c.GEN_BUS])], -1),
        power=power[:, 0] + 1j * power[:, 1],
        q_min=q_min,
        q_max=q_max,
        p_min=p_min,
        p_max=p_max,
    )


def _branches(tables: Tables, node: Int[np.ndarray, " bus"]) -> Branches:
    branch, on = tables.branch, tables.branch_on
    live = branch[on]
    admittance = np.zeros((len(branch), 2, 2), complex)
    impedance = branch[:, c.BR_R] + 1j * branch[:, c.BR_X]
    series = 1 / impedance[on]
    own = series + (_conductance(tables)[on] + 1j * live[:, c.BR_B]) / 2
    tap = _ratios(tables)[on] * np.exp(1j * np.deg2rad(live[:, c.SHIFT]))
    two_port: Complex[np.ndarray, "2 2 branch"] = np.array(
        [[own / np.abs(tap) ** 2, -series / tap.conj()], [-series / tap, own]]
    )
    admittance[on] = np.moveaxis(two_port, -1, 0)
    rating = limits.ratings(tables) / tables.base_mva
    return Branches(
        ids=tuple(range(1, len(branch) + 1)),
        nodes=np.where(on[:, None], node[tables.bus_rows(branch[:, :2])], -1),
        admittance=admittance,
        impedance=impedance,
        rating=np.column_stack([rating, rating]),
        rated_by_current=np.zeros(len(branch), bool),
        angle_limits=limits.angle_limits(tables),
    )


def _conductance(tables: Tables) -> Float[np.ndarray, " branch"]:
    """Iron losses, which pandapower's converters put in a field of their own."""
    origin, count = tables.data.origin, len(tables.branch)
    values = np.ravel(tables.data.fields.get("branch_g", np.zeros(count)))
    if values.dtype != float or len(values) != count or not np.isfinite(values).all():
        raise InputError(f"{origin}: branch_g must hold one number for each branch")
    if values.any():
        notify(f"{origin}: the iron losses in branch_g count here, but not in MATPOWER or PYPOWER")
    return values


def _ratios(tables: Tables) -> Float[np.ndarray, " branch"]:
    return np.where(tables.branch[:, c.TAP] == 0, 1.0, tables.branch[:, c.TAP])


def _branch_names(tables: Tables) -> tuple[str, ...]:
    names, seen = [], Counter[str]()
    for start, end in tables.branch[:, :2].astype(int).tolist():
        name = f"{start}-{end}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return tuple(names)


def _offers(
    tables: Tables, network: Network, branch_names: tuple[str, ...]
) -> tuple[dict[str, Offer], dict[str, str]]:
    voltages, taps, shunts, refusals = {}, {}, {}, dict[str, str]()
    at = tables.bus_rows(tables.gen[tables.gen_on, c.GEN_BUS]).tolist()
    set_point = dict(zip(at, tables.gen[tables.gen_on, c.VG].tolist(), strict=True))
    buses = zip(network.buses.ids, network.buses.node.tolist(), strict=True)
    for row, (bus, node) in enumerate(buses):
        if node < 0:
            refusals |= {f"{kind}:{bus}": f"bus {bus} is isolated" for kind in ("vg", "qc", "q")}
            continue
        if network.nodes.kind[node] == PQ:
            refusals[f"vg:{bus}"] = f"no generator in service holds the voltage of bus {bus}"
            if row not in set_point:
                refusals[f"q:{bus}"] = f"bus {bus} has no generator in service; a shunt is qc:{bus}"
        else:
            refusals[f"q:{bus}"] = f"bus {bus} holds its voltage, so its Q follows from vg:{bus}"
            voltages[f"vg:{bus}"] = Offer(partial(VoltageControl, node=node), set_point[row], "pu")
        size = float(tables.bus[row, c.BS])
        make = partial(ShuntControl, node=node, admittance=1j / network.base_mva)
        lower, upper = min(size, 0.0), max(size, 0.0)
        shunts[f"qc:{bus}"] = Offer(make, size, "Mvar", lower, upper, by_default=size != 0)
    branches = zip(branch_names, _ratios(tables).tolist(), tables.branch_on, strict=True)
    for row, (name, ratio, on) in enumerate(branches):
        if on:
            lower, upper = min(TAP_RANGE[0], ratio), max(TAP_RANGE[1], ratio)
            make_tap = partial(TapControl, branch=row)
            taps[f"tap:{name}"] = Offer(make_tap, ratio, "pu", lower, upper, by_default=ratio != 1)
        else:
            refusals[f"tap:{name}"] = f"branch {name} is out of service"
    return voltages | taps | shunts, refusals


def _labels(tables: Tables, network: Network) -> dict[str, Table]:
    buses: Table = {"bus": list(network.buses.ids)}
    names = np.ravel(tables.data.fields.get("bus_name", ()))
    if len(names) == len(tables.bus):
        buses["name"] = [str(name) for name in names]
    gen_bus = tables.gen[:, c.GEN_BUS].astype(int).tolist()
    from_bus, to_bus = tables.branch[:, :2].T.astype(int).tolist()
    return {
        "buses": buses,
        "generators": {"generator": list(network.generators.ids), "bus": gen_bus},
        "branches": {"branch": list(network.branches.ids), "from_bus": from_bus, "to_bus": to_bus},
    }
