"""A MATPOWER case in one condition, solved and judged by PYPOWER alone."""

import copy
from types import SimpleNamespace

import numpy as np
from pypower.api import ext2int, makeYbus

from networks import runpf


def in_condition(case, controls, load_scale=1, gen_scale=1, out=(), pd=None, **_):
    case = copy.deepcopy(case)
    bus, gen, branch = case["bus"], case["gen"], case["branch"]

    def rows(name):
        ends = [int(end) for end in name.split("-")]
        return np.flatnonzero((branch[:, :2] == ends).all(axis=1))[0]

    for name, value in controls.items():
        kind, element = name.split(":")
        if kind == "vg":
            gen[gen[:, 0] == int(element), 5] = value
        elif kind == "qc":
            bus[bus[:, 0] == int(element), 5] = value
        else:
            branch[rows(element), 8] = value
    bus[:, 2:4] *= load_scale
    for number, mw in (pd or {}).items():
        bus[bus[:, 0] == number, 2] = mw
    for name in out:
        if name.startswith("gen:"):
            number, _, rank = name[4:].partition("#")
            units = np.flatnonzero(gen[:, 0] == int(number))
            gen[units[int(rank) - 1] if rank else units, 7] = 0
        else:
            branch[rows(name), 10] = 0
    bus[~np.isin(bus[:, 0], gen[gen[:, 7] > 0, 0]), 1] = 1
    scheduled = gen[gen[:, 7] > 0, 1].sum()
    gen[:, 1] *= bus[:, 2].sum() / scheduled if gen_scale == "balance" else gen_scale
    return case


def judged(case, vm_min=None, vm_max=None, **_):
    solved, loss = runpf(case)
    bus, gen = solved["bus"], solved["gen"]
    load, vm = bus[:, 1] == 1, bus[:, 7]
    inner = ext2int({name: solved[name] for name in ("version", "baseMVA", "bus", "gen", "branch")})
    y = makeYbus(inner["baseMVA"], inner["bus"], inner["branch"])[0].toarray()
    v = vm * np.exp(1j * np.deg2rad(bus[:, 8]))
    f = -np.linalg.solve(y[load][:, load], y[load][:, ~load])
    on = gen[gen[:, 7] > 0]
    q, q_max, q_min = (np.bincount(on[:, 0].astype(int), on[:, k]) for k in (2, 3, 4))
    beyond = {
        "vm_min": bus[load & (vm < (vm_min or bus[:, 12]) - 1e-4), 0],
        "vm_max": bus[load & (vm > (vm_max or bus[:, 11]) + 1e-4), 0],
        "qg_min": np.flatnonzero(q < q_min - 1e-2),
        "qg_max": np.flatnonzero(q > q_max + 1e-2),
    }
    lindex = np.abs(1 - f @ v[~load] / v[load]).max()
    return SimpleNamespace(
        objectives={"loss": loss, "vd": np.abs(vm[load] - 1).sum(), "lindex": lindex},
        broken={(what, int(at)) for what, places in beyond.items() for at in places},
        vm=vm,
        pg=gen[:, 1] * (gen[:, 7] > 0),
        qg=gen[:, 2] * (gen[:, 7] > 0),
    )


def in_each(case, controls, conditions):
    """A condition that `follows` another takes its values of the controls."""
    found = []
    for keys in conditions:
        suffix = "@" + keys.get("follows", keys["name"])
        own = {name.removesuffix(suffix): value for name, value in controls.items()}
        own = {name: value for name, value in own.items() if "@" not in name}
        found.append(judged(in_condition(case, own, **keys), **keys))
    return found
