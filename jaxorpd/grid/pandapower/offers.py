"""The controls that a pandapower net offers."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxorpd.grid.case import Offer, some
from jaxorpd.grid.dispatch import ShuntControl, TapControl, VoltageControl
from jaxorpd.grid.network import Network
from jaxorpd.grid.pandapower.checks import flags, numbers
from jaxorpd.grid.pandapower.solved import Solved
from jaxorpd.support.errors import notify

# A control's name, and its offer or the reason why it is none.
_Offers = Iterator[tuple[str, Offer | str]]
_IDLE, _NO_TAP = "it is out of service or not supplied", "it has no tap changer"
_NO_RANGE = "it has no tap_min and tap_max"


def offers_and_refusals(
    solved: Solved, network: Network
) -> tuple[dict[str, Offer], dict[str, str]]:
    stepped = dict([*_taps(solved, network, "trafo"), *_taps(solved, network, "trafo3w")])
    stepped |= _shunts(solved)
    held: dict[str, list[str]] = {}
    for name, offer in stepped.items():
        if isinstance(offer, str) and offer not in (_IDLE, _NO_TAP):
            held.setdefault(offer, []).append(name)
        elif isinstance(offer, Offer) and offer.lower is None:
            held.setdefault(_NO_RANGE, []).append(name)
    for reason, names in held.items():
        notify(f"not a default control, as {reason}: {some(names)}")
    every = dict(_voltages(solved, network)) | stepped | dict(_new_shunts(network))
    return (
        {name: each for name, each in every.items() if isinstance(each, Offer)},
        {
            name: f"{name} is no control: {why}"
            for name, why in every.items()
            if isinstance(why, str)
        },
    )


def is_bank(shunt: Any) -> Any:
    """A shunt of several steps keeps to them. One of a single step may take any size."""
    return np.fmax(numbers(shunt, "max_step"), numbers(shunt, "step")) > 1


def _voltages(solved: Solved, network: Network) -> _Offers:
    set_points = [*numbers(solved.net.ext_grid, "vm_pu"), *numbers(solved.net.gen, "vm_pu")]
    generators, holder = network.generators, dict[int, str]()
    # Extended wards come last and are left out: their inner voltage is part of an equivalent.
    for element, node, vm in zip(
        generators.ids, generators.node.tolist(), set_points, strict=False
    ):
        name = f"vg:{element}"
        if node < 0:
            yield name, _IDLE
        elif holder.setdefault(node, name) != name:
            yield name, f"it shares its bus, whose voltage is {holder[node]}"
        else:
            yield name, Offer(partial(VoltageControl, node=node), float(vm), "pu")


def _taps(solved: Solved, network: Network, name: str) -> _Offers:
    table = solved.net[name]
    branch_of = {each: row for row, each in enumerate(network.branches.ids)}
    columns = ("pos", "neutral", "min", "max", "step_percent", "step_degree")
    figures = np.column_stack([numbers(table, f"tap_{each}") for each in columns]).tolist()
    kinds, sides = (
        table.get(f"tap_{each}", [None] * len(table)) for each in ("changer_type", "side")
    )
    from_table, at_star = flags(table, "tap_dependency_table"), flags(table, "tap_at_star_point")
    for row, (index, kind, side) in enumerate(zip(solved.ids[name], kinds, sides, strict=True)):
        element, control = f"{name}.{index}", f"tap:{name}.{index}"
        position, neutral, lower, upper, percent, degrees = figures[row]
        branch = branch_of.get(f"{element}.{side}" if name == "trafo3w" else element)
        if branch is None or str(side) not in ("hv", "lv", "mv" if name == "trafo3w" else "hv"):
            yield control, _NO_TAP
        elif network.branches.nodes[branch, 0] < 0:
            yield control, _IDLE
        elif from_table[row]:
            yield control, "its ratio and impedance come from a characteristic table"
        elif str(kind) == "Ideal":
            yield control, "it is an ideal phase shifter"
        elif not np.isfinite([neutral, percent]).all() or percent == 0:
            yield control, _NO_TAP
        elif str(kind) not in ("Ratio", "Symmetrical"):
            yield control, "pandapower ignores a tap whose tap_changer_type is not set"
        elif at_star[row]:
            yield control, "its tap is at the star point"
        else:
            slope = percent / 100 * np.exp(1j * np.deg2rad(np.nan_to_num(degrees)))
            place = partial(
                TapControl,
                branch=branch,
                end=int(side != "hv"),
                offset=complex(1 - slope * neutral),
                slope=complex(slope),
            )
            known = bool(np.isfinite([lower, upper]).all())
            first, last = sorted((lower, upper)) if known else (None, None)
            initial = position if np.isfinite(position) else neutral
            yield (
                control,
                Offer(place, initial, "position", first, last, 1.0, known, whole_steps=True),
            )
    for row in np.flatnonzero(np.isfinite(numbers(table, "tap2_pos"))).tolist():
        yield f"tap2:{name}.{solved.ids[name][row]}", "it is a second tap changer"


def _shunts(solved: Solved) -> _Offers:
    """The value is in Mvar at the shunt's rated voltage, positive for a capacitor."""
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
            yield name, _IDLE
        elif from_table[row]:
            yield name, "its steps come from a characteristic table"
        else:
            stepped = banks[row] and mvar[row] != 0
            conductance = mw[row] / mvar[row] if stepped else 0.0
            admittance = complex(per_unit[row] * (conductance + 1j))
            yield (
                name,
                Offer(
                    place=partial(ShuntControl, node=node, admittance=admittance),
                    initial=float(mvar[row] * step[row]) + 0.0,
                    unit="Mvar",
                    lower=min(0.0, float(size[row])),
                    upper=max(0.0, float(size[row])),
                    step=float(abs(mvar[row])) if stepped else 0.0,
                    by_default=bool(size[row]),
                ),
            )


def _new_shunts(network: Network) -> _Offers:
    for bus, node in zip(network.buses.ids, network.buses.node.tolist(), strict=True):
        place = partial(ShuntControl, node=node, admittance=1j / network.base_mva)
        offer = Offer(place, 0.0, "Mvar", 0.0, 0.0, by_default=False)
        yield f"qc:bus.{bus}", offer if node >= 0 else _IDLE
