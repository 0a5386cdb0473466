"""A MATPOWER case with settings applied, solved by pandapower. It shares only our file reader."""

import copy
from types import SimpleNamespace

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc

from jaxorpd.grid.io.matpower import columns as c


def with_settings(case, settings):
    case = copy.deepcopy({key: case[key] for key in ("version", "baseMVA", "bus", "gen", "branch")})
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    for name, value in settings.items():
        kind, where = name.split(":")
        if kind == "vg":
            gen[gen[:, c.GEN_BUS] == int(where), c.VG] = value
        elif kind == "q":
            units = gen[:, c.GEN_BUS] == int(where)
            gen[units, c.QG] = value / units.sum()
        elif kind == "qc":
            bus[bus[:, c.BUS_I] == int(where), c.BS] = value
        else:
            ends, _, repeat = where.partition("#")
            rows = np.flatnonzero((branch[:, :2] == [int(n) for n in ends.split("-")]).all(axis=1))
            branch[rows[int(repeat or 1) - 1], c.TAP] = value
    return case


def solved(case, settings, **options):
    case = with_settings(case, settings)
    case["bus"][:, c.BASE_KV] = 100  # the converter then keeps each tap at the from end
    net = from_ppc(case)
    pp.runpp(net, trafo_model="pi", tolerance_mva=1e-10, numba=False, **options)
    vm, va_deg = net.res_bus.vm_pu.to_numpy(), net.res_bus.va_degree.to_numpy()
    is_load = case["bus"][:, c.BUS_TYPE] == 1
    y, v = net._ppc["internal"]["Ybus"].toarray(), vm * np.exp(1j * np.deg2rad(va_deg))
    f = -np.linalg.inv(y[is_load][:, is_load]) @ y[is_load][:, ~is_load]
    units = net._from_ppc_lookups["gen"].itertuples()
    outputs = np.array([net[f"res_{u.element_type}"].loc[u.element].iloc[:2] for u in units])
    return SimpleNamespace(
        vm=vm,
        va_deg=va_deg,
        is_load=is_load,
        pg=outputs[:, 0],
        qg=outputs[:, 1],
        loss=sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "impedance")),
        vd=np.abs(vm[is_load] - 1).sum(),
        lindex=np.abs(1 - f @ v[~is_load] / v[is_load]).max(),
    )
