"""Other tools' power flows on a study's candidates. Each returns the bus voltages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Complex, Float, Inexact

from bench.common import race
from jaxorpd.grid.dispatch.device import by_field
from jaxorpd.grid.dispatch.siting import DG
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.kinds.controls import TapControl, VoltageControl
from jaxorpd.grid.study import DispatchStudy

TOLERANCE = 1e-8  # pu, as in our own solver
_LEAST_SOLVED = 0.99  # a quick method may give up on the few flows that are close to collapse
Runner = Callable[[], Inexact[np.ndarray, "pop bus"]]


@dataclass
class Variants:
    """A MATPOWER case with buses numbered by row, and what each candidate changes in it."""

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    vg: Float[np.ndarray, "pop gen"]
    ratio: Float[np.ndarray, "pop branch"]
    bs: Float[np.ndarray, "pop bus"]
    load: Complex[np.ndarray, "pop bus"]  # MVA, less what new generators give
    pg: Float[np.ndarray, "pop gen"]
    closed: Bool[np.ndarray, "pop branch"]

    @classmethod
    def of(cls, study: DispatchStudy, x: Float[np.ndarray, "pop control"]) -> "Variants":
        tables = study.dispatch.file.tables
        bus, gen, branch = tables.bus.copy(), tables.gen.copy(), tables.branch.copy()
        gen[:, c.GEN_BUS] = tables.bus_rows(gen[:, c.GEN_BUS])
        for end in (c.F_BUS, c.T_BUS):
            branch[:, end] = tables.bus_rows(branch[:, end])
        bus[:, c.BUS_I] = np.arange(len(bus))
        bus[:, c.BASE_KV] = 100  # pandapower then keeps each tap at the from end
        solved = study.power_flow()
        bus[:, c.VM], bus[:, c.VA] = solved.vm, solved.va_deg
        ratio = np.where(branch[:, c.TAP] == 0, 1, branch[:, c.TAP])
        vg, ratio, bs = (np.tile(a, (len(x), 1)) for a in (gen[:, c.VG], ratio, bus[:, c.BS]))
        for each, values in zip(study.dispatch.devices, x.T, strict=False):
            if isinstance(each, VoltageControl):
                vg[:, gen[:, c.GEN_BUS] == each.node] = values[:, None]
            elif isinstance(each, TapControl):
                ratio[:, each.branch] = values
            else:
                bs[:, each.node] = values
        given = bus[:, c.PD] + 1j * bus[:, c.QD], gen[:, c.PG], branch[:, c.BR_STATUS] > 0
        load, pg, closed = (np.tile(each, (len(x), 1)) for each in given)
        siting = study.dispatch.siting
        for k, row in enumerate(x if siting.controls else ()):
            edits = siting.edits(row, study.controls, study.dispatch.network)
            units, opened = by_field(edits, "new_unit", "open")
            for unit in units.values():
                if unit.kind == DG:
                    load[k, study.buses.index(unit.bus)] -= unit.mw + 1j * unit.mvar
                else:
                    bs[k, study.buses.index(unit.bus)] += unit.mvar
            if switching := siting.switching:
                closed[k, switching.branches] = ~np.isin(switching.radial.names, list(opened))
        # A tool makes a shunt, or a transformer, only where the case has one.
        bus[:, c.BS] = np.where(np.ptp(bs, axis=0) > 0, bs[0], bus[:, c.BS])
        branch[:, c.TAP] = np.where(np.ptp(ratio, axis=0) > 0, ratio[0], branch[:, c.TAP])
        return cls(tables.base_mva, bus, gen, branch, vg, ratio, bs, load, pg, closed)

    def in_conditions(
        self, scales: Float[np.ndarray, " condition"], closed: Bool[np.ndarray, "condition branch"]
    ) -> "Variants":
        """Each candidate in every condition in turn. A scale is of the loads and of generation."""
        names, count = ("vg", "ratio", "bs", "load", "pg", "closed"), len(self.vg)
        own = {name: getattr(self, name).repeat(len(scales), axis=0) for name in names}
        for name in ("load", "pg"):
            own[name] *= np.tile(scales, count)[:, None]
        own["closed"] &= np.tile(closed, (count, 1))
        return replace(self, **own)

    @property
    def case(self) -> dict:
        tables = {"bus": self.bus.copy(), "gen": self.gen.copy(), "branch": self.branch.copy()}
        return {"version": "2", "baseMVA": self.base_mva, **tables}

    @property
    def start(self) -> np.ndarray:
        return self.bus[:, c.VM] * np.exp(1j * np.deg2rad(self.bus[:, c.VA]))


def p3s(v: Variants, iterations: int = 20) -> Runner:
    """Its batch solvers. Building each candidate's admittances is left out of its time."""
    from p3s.nr_klu import Solver

    count, branch = len(v.bus), v.branch
    f, t = branch[:, [c.F_BUS, c.T_BUS]].astype(int).T
    series = v.closed.T / (branch[:, [c.BR_R]] + 1j * branch[:, [c.BR_X]])
    own = series + 0.5j * branch[:, [c.BR_B]] * v.closed.T
    tap = v.ratio.T * np.exp(1j * np.deg2rad(branch[:, [c.SHIFT]]))
    shunt = (v.bus[:, [c.GS]] + 1j * v.bs.T) / v.base_mva
    terms = np.vstack([own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own, shunt])
    rows, columns = np.r_[f, f, t, t, :count], np.r_[f, t, f, t, :count]
    used = terms.any(axis=1) | (rows == columns)
    keys, entry = np.unique((rows * count + columns)[used], return_inverse=True)
    values = sp.csr_matrix((np.ones(len(entry)), (entry, np.arange(len(entry))))) @ terms[used]
    indptr = np.searchsorted(keys // count, np.arange(count + 1))

    at = v.gen[:, c.GEN_BUS].astype(int)
    power = -v.load.T / v.base_mva
    np.add.at(power, at, (v.pg + 1j * v.gen[:, c.QG]).T / v.base_mva)
    start = np.tile(v.start[:, None], len(v.vg))
    start[at] = start[at] / abs(start[at]) * v.vg.T
    pv, pq = (np.flatnonzero(v.bus[:, c.BUS_TYPE] == kind) for kind in (2, 1))
    solver = Solver(indptr, keys % count, values[:, 0], pv, pq)
    effort = iterations, TOLERANCE, 1, False  # one thread, and no line search

    if (power == power[:, :1]).all():
        pins = np.zeros(start.shape, np.uint8)
        arguments = abs(values), np.angle(values), power[:, 0], start, pins
        return lambda: _voltages(solver.solve_batch_contingency(*arguments, *effort))

    # The other batch takes many injections, but only one set of admittances.
    batches = [
        (values[:, some[0]].copy(), power[:, some].copy(), start[:, some].copy())
        for some in alike(values.T)
    ]

    def run() -> np.ndarray:
        solved = []
        for admittances, *arguments in batches:
            solver.update_Y(admittances)
            solved.append(_voltages(solver.solve_batch(*arguments, *effort)))
        return np.concatenate(solved)

    return run


def _voltages(out: dict[str, np.ndarray]) -> Complex[np.ndarray, "pop bus"]:
    out["V"][:, out["converged"] == 0] = np.nan
    return out["V"].T


def alike(rows: np.ndarray) -> list[np.ndarray]:
    """The numbers of each run of equal rows."""
    return np.split(np.arange(len(rows)), 1 + np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)))


def _lightsim_grid(case: dict) -> Any:
    from lightsim2grid.network import init_from_matpower

    for table, numbers in (
        ("bus", [c.BUS_I]),
        ("gen", [c.GEN_BUS]),
        ("branch", [c.F_BUS, c.T_BUS]),
    ):
        case[table][:, numbers] += 1
    return init_from_matpower(case)


def lightsim2grid(v: Variants) -> Runner:
    from lightsim2grid.algorithm import AlgorithmType

    grid = _lightsim_grid(v.case)
    grid.change_algorithm(AlgorithmType.NRSing_KLU)
    grid.deactivate_result_computation()
    transformers = np.flatnonzero((v.branch[:, c.TAP] != 0) | (v.branch[:, c.SHIFT] != 0))
    shunts = np.array([shunt.bus_id for shunt in grid.get_shunts()], int)
    changes = [
        (grid.change_v_gen, v.vg),
        (grid.change_ratio_trafo, v.ratio[:, transformers]),
        (grid.change_q_shunt, -v.bs[:, shunts]),
    ]
    varying = [
        (change, int(k), values[:, k].tolist())
        for change, values in changes
        for k in np.flatnonzero(np.ptp(values, axis=0))
    ]
    start = v.start

    def run() -> np.ndarray:
        solved = []
        for candidate in range(len(v.vg)):
            for change, element, values in varying:
                change(element, values[candidate])
            solved.append(grid.ac_pf(start.copy(), 20, TOLERANCE * v.base_mva))
        return np.array(solved)

    return run


def _lightsim_batch(v: Variants, method: str, iterations: int, begin: str) -> Runner:
    """A batch for each setting of the taps and shunts. Setting them up is left out of its time."""
    from lightsim2grid import lightsim2grid_cpp as cpp

    is_transformer = (v.branch[:, c.TAP] != 0) | (v.branch[:, c.SHIFT] != 0)
    is_loaded, start, batches = v.load.any(axis=0), v.start, []
    switches = np.ptp(v.closed.astype(int), axis=0).any()
    for some in alike(np.hstack([v.ratio, v.bs, v.vg])):
        case = v.case
        case["bus"][:, c.BS], case["gen"][:, c.VG] = v.bs[some[0]], v.vg[some[0]]
        case["bus"][is_loaded & (v.bus[:, c.PD] == 0), c.PD] = 1e-12  # so that it makes a load
        case["branch"][:, c.TAP] = v.ratio[some[0]] * is_transformer
        grid = _lightsim_grid(case)
        grid.change_algorithm(getattr(cpp.AlgorithmType, method.removesuffix(" chord")))
        kind = cpp.ScenarioSweepCPP if switches else cpp.InjectionSweepCPP
        batch = (cpp.TimeSeriesCPP if begin == "flow before" else kind)(grid)
        batch.init_from_n_powerflow = begin == "own base case"
        batch.change_algorithm(grid.get_algo_type())
        if method.endswith(" chord"):
            config = batch.get_algo_config()
            scaling, _, *rest = config.int_params
            config.int_params = [scaling, int(cpp.RefactorPolicyType.Chord), *rest]
            batch.set_algo_config(config)
        load = v.load[np.ix_(some, [each.bus_id for each in grid.get_loads()])]
        batch.modify_load_p(load.real.copy())
        batch.modify_load_q(load.imag.copy())
        batch.modify_gen_p(v.pg[some])
        if switches:
            batch.set_contingency_lines(~v.closed[np.ix_(some, ~is_transformer)])
            batch.set_contingency_trafos(~v.closed[np.ix_(some, is_transformer)])
        batches.append((grid, batch))

    def run() -> np.ndarray:
        solved = []
        for _, batch in batches:
            batch.compute(start.copy(), iterations, TOLERANCE * v.base_mva)
            solved.append(batch.get_voltages()[:, : len(start)])
        return np.concatenate(solved)

    return run


def lightsim2grid_methods(v: Variants) -> dict[str, Runner]:
    """Newton, Newton with its first factors, and the fast decoupled methods, from each start."""
    most = {"NRSing_KLU": 8, "NRSing_KLU chord": 50, "FDPF_XB_KLU": 50, "FDPF_BX_KLU": 50}
    is_series = (v.closed == v.closed[0]).all()
    starts = "base case", "flow before" if is_series else "own base case"
    return {
        f"{method}, from the {start}": _lightsim_batch(v, method, most[method], start)
        for method in most
        for start in starts
    }


def power_grid_model(v: Variants, method: str, iterations: int) -> Runner:
    """Its batch calculation, for one source and lines. Its tolerance is on the voltage's change."""
    import power_grid_model as pgm

    def parts(kind: str, first: int, count: int, **columns: Any) -> np.ndarray:
        array = pgm.initialize_array("input", kind, count)
        for name, column in (columns | {"id": first + np.arange(count)}).items():
            array[name] = column
        return array

    buses, branch, volts = len(v.bus), v.branch, 1e5
    ohms, closed = volts**2 / (1e6 * v.base_mva), v.closed.astype(np.int8)
    ends = {"from_node": branch[:, c.F_BUS], "to_node": branch[:, c.T_BUS]}
    ends |= {"from_status": closed[0], "to_status": closed[0]}
    line = {"r1": branch[:, c.BR_R] * ohms, "x1": branch[:, c.BR_X] * ohms, "tan1": 0}
    line["c1"] = branch[:, c.BR_B] / ohms / (2 * np.pi * 50)
    watts = {"p_specified": 1e6 * v.load.real, "q_specified": 1e6 * v.load.imag}
    loads = {name: values[0] for name, values in watts.items()}
    source = {"node": v.gen[0, c.GEN_BUS], "status": 1, "u_ref": v.vg[0, 0], "sk": 1e30}
    model = pgm.PowerGridModel(
        {
            "node": parts("node", 0, buses, u_rated=volts),
            "sym_load": parts(
                "sym_load", buses, buses, node=range(buses), status=1, type=0, **loads
            ),
            "source": parts("source", 2 * buses, 1, **source),
            "line": parts("line", 2 * buses + 1, len(branch), **ends, **line),
        }
    )
    if (closed != closed[0]).any():
        updates = {"line": {"from_status": closed, "to_status": closed}}
    else:
        updates = {"sym_load": watts}

    def run() -> np.ndarray:
        out = model.calculate_power_flow(
            error_tolerance=TOLERANCE,
            max_iterations=iterations,
            calculation_method=method,
            update_data=updates,
            output_component_types={"node": ["u_pu"]},
            continue_on_batch_error=True,
        )["node"]["u_pu"]
        if model.batch_error:
            out[model.batch_error.failed_scenarios] = np.nan
        return out

    return run


def pandapower(v: Variants) -> Runner:
    import pandapower as pp
    from pandapower.converter.pypower import from_ppc

    net = from_ppc(v.case)
    branches, generators = (net._from_ppc_lookups[kind] for kind in ("branch", "gen"))
    rows = np.flatnonzero(branches.element_type == "trafo")
    net.trafo["tap_pos"] = net.trafo["tap_neutral"]
    pp.runpp(net, trafo_model="pi")

    def run() -> np.ndarray:
        solved = []
        for vg, ratio, bs in zip(v.vg, v.ratio, v.bs, strict=True):
            for table in ("gen", "ext_grid"):
                net[table]["vm_pu"] = vg[generators.element_type == table]
            net.trafo["vn_hv_kv"] = 100 * ratio[rows]
            net.shunt["q_mvar"] = -bs[net.shunt.bus]
            pp.runpp(net, trafo_model="pi", init="results", tolerance_mva=TOLERANCE)
            solved.append(net.res_bus.vm_pu.to_numpy(copy=True))
        return np.array(solved)

    return run


def quickest(
    methods: Mapping[str, Runner], vm: Float[np.ndarray, "pop bus"], agreement: float
) -> tuple[str, float]:
    """A tool's quickest method that solves what we do, and its largest gap from ``vm``."""
    ours, found = np.isfinite(vm).all(axis=1), []
    for method, run in methods.items():
        theirs = np.abs(run())
        solved = theirs.min(axis=1) > 0  # a failed flow is NaN or zero
        gap = np.abs(theirs - vm)[solved].max(initial=0)
        if not gap < agreement:  # NaN if it solves a flow that we do not
            raise SystemExit(f"{method}: the voltages do not agree: {gap}")
        if solved.sum() >= _LEAST_SOLVED * ours.sum():
            found.append((race({method: run}, repeats=1)[method], method, float(gap)))
    if not found:
        raise SystemExit(f"none of {list(methods)} solves these flows")
    return min(found)[1:]
