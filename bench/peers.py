"""Other tools' power flows on a study's candidates. Each returns the bus voltages."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Inexact

from jaxorpd.grid.dispatch import TapControl, VoltageControl
from jaxorpd.grid.matpower import columns as c
from jaxorpd.grid.study import DispatchStudy

TOLERANCE = 1e-8  # pu, as in our own solver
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

    @classmethod
    def of(cls, study: DispatchStudy, x: Float[np.ndarray, "pop control"]) -> "Variants":
        tables = study.dispatch.source.tables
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
        for each, values in zip(study.dispatch.controls, x.T, strict=True):
            if isinstance(each, VoltageControl):
                vg[:, gen[:, c.GEN_BUS] == each.node] = values[:, None]
            elif isinstance(each, TapControl):
                ratio[:, each.branch] = values
            else:
                bs[:, each.node] = values
        # A tool makes a shunt, or a transformer, only where the case has one.
        bus[:, c.BS] = np.where(np.ptp(bs, axis=0) > 0, bs[0], bus[:, c.BS])
        branch[:, c.TAP] = np.where(np.ptp(ratio, axis=0) > 0, ratio[0], branch[:, c.TAP])
        return cls(tables.base_mva, bus, gen, branch, vg, ratio, bs)

    @property
    def case(self) -> dict:
        tables = {"bus": self.bus.copy(), "gen": self.gen.copy(), "branch": self.branch.copy()}
        return {"version": "2", "baseMVA": self.base_mva, **tables}

    @property
    def start(self) -> np.ndarray:
        return self.bus[:, c.VM] * np.exp(1j * np.deg2rad(self.bus[:, c.VA]))


def p3s(v: Variants) -> Runner:
    """Its batch solver. Building each candidate's admittances is left out of its time."""
    from p3s.nr_klu import Solver

    count, branch = len(v.bus), v.branch
    f, t = branch[:, [c.F_BUS, c.T_BUS]].astype(int).T
    series = (1 / (branch[:, c.BR_R] + 1j * branch[:, c.BR_X]))[:, None]
    own = series + 0.5j * branch[:, [c.BR_B]]
    tap = v.ratio.T * np.exp(1j * np.deg2rad(branch[:, [c.SHIFT]]))
    shunt = (v.bus[:, [c.GS]] + 1j * v.bs.T) / v.base_mva
    terms = np.vstack(
        [own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own + 0 * tap, shunt]
    )
    rows, columns = np.r_[f, f, t, t, :count], np.r_[f, t, f, t, :count]
    keys, entry = np.unique(rows * count + columns, return_inverse=True)
    values = sp.csr_matrix((np.ones(len(entry)), (entry, np.arange(len(entry))))) @ terms
    indptr = np.searchsorted(keys // count, np.arange(count + 1))

    at = v.gen[:, c.GEN_BUS].astype(int)
    power = -(v.bus[:, c.PD] + 1j * v.bus[:, c.QD])
    np.add.at(power, at, v.gen[:, c.PG] + 1j * v.gen[:, c.QG])
    start = np.tile(v.start[:, None], len(v.vg))
    start[at] = start[at] / abs(start[at]) * v.vg.T
    pv, pq = (np.flatnonzero(v.bus[:, c.BUS_TYPE] == kind) for kind in (2, 1))
    solver = Solver(indptr, keys % count, values[:, 0], pv, pq)
    arguments = (
        abs(values),
        np.angle(values),
        power / v.base_mva,
        start,
        np.zeros(start.shape, np.uint8),
    )

    def run() -> np.ndarray:
        out = solver.solve_batch_contingency(*arguments, 20, TOLERANCE, 1, line_search=False)
        return out["V"].T

    return run


def lightsim2grid(v: Variants) -> Runner:
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.network import init_from_matpower

    case = v.case
    for table, numbers in (
        ("bus", [c.BUS_I]),
        ("gen", [c.GEN_BUS]),
        ("branch", [c.F_BUS, c.T_BUS]),
    ):
        case[table][:, numbers] += 1
    grid = init_from_matpower(case)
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
