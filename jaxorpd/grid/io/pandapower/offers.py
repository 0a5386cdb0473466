"""The controls that a pandapower net offers."""

from functools import partial
from typing import Any

import numpy as np

from jaxorpd.grid.case import few_of
from jaxorpd.grid.dispatch.device import Offer
from jaxorpd.grid.io.pandapower.checks import flags, numbers
from jaxorpd.grid.io.pandapower.solved import Solved
from jaxorpd.grid.io.pandapower.taps import IDLE, NO_TAP, Offers, taps
from jaxorpd.grid.kinds.controls import ShuntControl, VoltageControl
from jaxorpd.grid.network import Network
from jaxorpd.support.errors import notify

_NO_RANGE = "it has no tap_min and tap_max. Give its min and max position under [controls]"
_PINNED = (
    "it is marked controllable=False, or shares its bus with a gen that is. "
    "To move it all the same, name it under [controls]"
)
_EXT_GRID_REMARK = "A control despite controllable=False, which is the default of an ext_grid"


def offers_and_refusals(
    solved: Solved, network: Network
) -> tuple[dict[str, Offer], dict[str, str]]:
    every = dict(_voltages(solved, network))
    stepped = dict([*taps(solved, network, "trafo"), *taps(solved, network, "trafo3w")])
    stepped |= _shunts(solved)
    pinned = {n: o for n, o in every.items() if isinstance(o, Offer) and not o.by_default}
    if not any(isinstance(o, Offer) and o.by_default for o in (every | stepped).values()):
        # A study needs a control, even if only to be evaluated.
        every |= {n: o._replace(lower=o.initial, by_default=True) for n, o in pinned.items()}
        pinned = {}
    held = {_PINNED: list(pinned)}
    for name, offer in stepped.items():
        if isinstance(offer, str) and offer not in (IDLE, NO_TAP):
            held.setdefault(offer, []).append(name)
        elif isinstance(offer, Offer) and offer.lower is None:
            held.setdefault(_NO_RANGE, []).append(name)
    for reason, names in held.items():
        cause, _, remedy = reason.partition(". ")
        if names:
            notice = f"not a default control, as {cause}: {few_of(names)}"
            notify(f"{notice}. {remedy}" if remedy else notice)
    every |= stepped | dict(_new_shunts(network))
    offers = {name: each for name, each in every.items() if isinstance(each, Offer)}
    refusals = {n: f"{n} is no control: {why}" for n, why in every.items() if n not in offers}
    return offers, refusals


def is_bank(shunt: Any) -> Any:
    """Which shunts have several steps, and so keep to them. The others may take any size."""
    return np.fmax(numbers(shunt, "max_step"), numbers(shunt, "step")) > 1


def _voltages(solved: Solved, network: Network) -> Offers:
    set_points = [*numbers(solved.net.ext_grid, "vm_pu"), *numbers(solved.net.gen, "vm_pu")]
    generators, holder = network.generators, dict[int, str]()
    marked = [numbers(solved.net[name], "controllable") == 0 for name in ("ext_grid", "gen")]
    first_gen = len(solved.net.ext_grid)
    pinned = set(generators.node[first_gen:][np.flatnonzero(marked[1])].tolist())
    remarks = [_EXT_GRID_REMARK if each else "" for each in marked[0]] + [""] * len(marked[1])
    # Extended wards come last and are left out: their inner voltage is part of an equivalent.
    sources = zip(generators.ids, generators.node.tolist(), set_points, remarks, strict=False)
    for element, node, vm, remark in sources:
        name = f"vg:{element}"
        if node < 0:
            yield name, IDLE
        elif holder.setdefault(node, name) != name:
            yield name, f"it shares its bus, whose voltage is {holder[node]}"
        else:
            make = partial(VoltageControl, node=node)
            yield name, Offer(make, float(vm), "pu", by_default=node not in pinned, remark=remark)


def _shunts(solved: Solved) -> Offers:
    """The existing shunts, in Mvar at their rated voltage. A capacitor is positive."""
    table, base = solved.net.shunt, solved.net.sn_mva
    nodes = np.where(flags(table, "in_service"), solved.nodes(table.bus), -1).tolist()
    bus_kv = numbers(solved.net.bus, "vn_kv")[table.bus.to_numpy(int)]
    per_unit = (bus_kv / numbers(table, "vn_kv")) ** 2 / base
    mvar, mw, step = -numbers(table, "q_mvar"), numbers(table, "p_mw"), numbers(table, "step")
    size = mvar * np.fmax(numbers(table, "max_step", 1.0), step)
    banks, from_table = is_bank(table), flags(table, "step_dependency_table")
    for row, (index, node) in enumerate(zip(solved.ids["shunt"], nodes, strict=True)):
        name = f"qc:shunt.{index}"
        if node < 0:
            yield name, IDLE
        elif from_table[row]:
            yield name, "its steps come from a characteristic table"
        else:
            stepped = banks[row] and mvar[row] != 0
            conductance = mw[row] / mvar[row] if stepped else 0.0
            admittance = complex(per_unit[row] * (conductance + 1j))
            make = partial(ShuntControl, node=node, admittance=admittance)
            initial = float(mvar[row] * step[row]) + 0.0
            lower, upper = min(0.0, float(size[row])), max(0.0, float(size[row]))
            per_step = float(abs(mvar[row])) if stepped else 0.0
            offer = Offer(make, initial, "Mvar", lower, upper, per_step, by_default=bool(size[row]))
            yield name, offer


def _new_shunts(network: Network) -> Offers:
    for bus, node in zip(network.buses.ids, network.buses.node.tolist(), strict=True):
        make = partial(ShuntControl, node=node, admittance=1j / network.base_mva)
        offer = Offer(make, 0.0, "Mvar", 0.0, 0.0, by_default=False)
        yield f"qc:bus.{bus}", offer if node >= 0 else IDLE
