"""Three-bus pandapower nets, and pandapower's own loss."""

import copy
import functools

import pandapower as pp


@functools.cache
def _empty():
    return pp.create_empty_network()


def high_voltage():
    net = copy.deepcopy(_empty())
    pp.create_buses(net, 3, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.0)
    pp.create_line(net, 0, 1, 25, "149-AL1/24-ST1A 110.0")
    pp.create_line(net, 1, 2, 15, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, 1, 40, 15)
    return net


def medium_voltage(transformers=1):
    net = copy.deepcopy(_empty())
    pp.create_bus(net, 110, min_vm_pu=1.0, max_vm_pu=1.0)
    pp.create_buses(net, 2, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    for _ in range(transformers):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 6, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 2, 6, 3)
    return net


def loss_by_runpp(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-9, **options)
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def written(study, x):
    return pp.from_json_string(study.export(x)["best.json"], convert=True)
