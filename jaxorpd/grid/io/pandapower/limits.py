"""Reads the limits on a pandapower net's sources and loads, and lists those not checked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxorpd.grid.case import RATING_MARGIN, few_of
from jaxorpd.grid.io.pandapower.checks import MODELLED, flags, numbers
from jaxorpd.grid.io.pandapower.document import CURVE_TABLE
from jaxorpd.grid.io.pandapower.solved import Solved
from jaxorpd.grid.network import FixedOutput
from jaxorpd.support.errors import InputError, notify

Mask = Bool[np.ndarray, " element"]

_POWER_LIMITS = {"min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"}
_VOLTAGE_LIMITS = {"min_vm_pu", "max_vm_pu"}
# The columns min_... and max_... that are enforced, reported, or listed as not used.
_KNOWN_LIMITS = {
    "bus": _VOLTAGE_LIMITS,
    "ext_grid": _POWER_LIMITS | _VOLTAGE_LIMITS,
    "gen": _POWER_LIMITS | _VOLTAGE_LIMITS,
    "sgen": _POWER_LIMITS,
    "load": _POWER_LIMITS,
    "storage": _POWER_LIMITS | {"min_e_mwh", "max_e_mwh"},
    "shunt": {"max_step"},
    "line": {"max_i_ka", "max_loading_percent"},
    "trafo": {"max_loading_percent"},
    "trafo3w": {"max_loading_percent"},
}


def q_limits(
    net: Any, name: str, origin: str, mw: Float[np.ndarray, " element"] | None = None
) -> Float[np.ndarray, "2 element"]:
    """Qmin and Qmax in Mvar. As in runpp, a capability curve, read at p_mw, takes precedence."""
    table = net[name]
    limits = _limits(table, "q_mvar")
    ids = numbers(table, "id_q_capability_characteristic")
    power = numbers(table, "p_mw") if mw is None else mw
    curves = net.get(CURVE_TABLE, table.iloc[:0])
    columns = ("p_mw", "q_min_mvar", "q_max_mvar")
    points = np.column_stack([numbers(curves, column) for column in columns])
    curve_of_point = numbers(curves, "id_q_capability_curve")
    has_curve = flags(table, "in_service") & flags(table, "reactive_capability_curve")
    for row in np.flatnonzero(has_curve):
        curve = points[curve_of_point == ids[row]]
        if not len(curve) or not np.isfinite(curve).all() or (curve[:, 1] > curve[:, 2]).any():
            raise InputError(
                f"{origin}: {name}.{table.index[row]} has reactive_capability_curve set, "
                f"but {CURVE_TABLE} holds no usable curve for it"
            )
        p, *bounds = curve[np.argsort(curve[:, 0], kind="stable")].T
        limits[:, row] = [np.interp(power[row], p, bound) for bound in bounds]
    return limits


def sgens_within_q_limits(
    net: Any, origin: str, mw: Float[np.ndarray, " sgen"]
) -> dict[int, dict[str, float]]:
    """The cells that clip each sgen's Q to its limits, as runpp does with enforce_q_lims."""
    given = numbers(net.sgen, "q_mvar")
    clipped = np.clip(given, *q_limits(net, "sgen", origin, mw))
    moved = flags(net.sgen, "in_service") & (clipped != given)
    return {net.sgen.index[row]: {"q_mvar": float(clipped[row])} for row in np.flatnonzero(moved)}


def fixed_outputs(solved: Solved, net: Any, origin: str) -> Iterator[FixedOutput]:
    """The limited or controllable P and Q of sgens, storage and loads. ``net`` is the user's."""
    for name, direction in (("sgen", "g"), ("storage", "d"), ("load", "d")):
        table, results = solved.net[name], solved.net[f"res_{name}"]
        nodes, on = solved.nodes(table.bus).tolist(), is_live(solved, name)
        mw, scaling = numbers(results, "p_mw").tolist(), numbers(table, "scaling")
        mva = np.where(numbers(table, "sn_mva") > 0, numbers(table, "sn_mva"), np.inf).tolist()
        for what, column, limits in (
            (f"p{direction}", "p_mw", _limits(table, "p_mw")),
            (f"q{direction}", "q_mvar", q_limits(net, name, origin)),
        ):
            figures = np.column_stack([numbers(results, column), *limits]).tolist()
            is_source = column == "q_mvar" and name != "load"
            for row in np.flatnonzero(on & (np.isfinite(limits).any(axis=0) | is_source)):
                element = f"{name}.{solved.ids[name][row]}"
                output = FixedOutput(what, element, nodes[row], *figures[row])
                # With a scaling of 0, q_mvar has no effect and so cannot be a control.
                if is_source and scaling[row]:
                    output = output._replace(is_source=True, active=mw[row], rating=mva[row])
                yield output


def unchecked(solved: Solved, net: Any, origin: str) -> Iterator[str]:
    """Name the net's limits that jaxorpd does not check, with a notice for each."""

    def report(name: str, rows: Mask, column: str, why: str) -> Iterator[str]:
        if rows.any():
            notify(f"{origin}: {_named(net, name, rows)}: {column} {why}")
            yield f"{column} of {_named(net, name, rows, 3)}"

    for name in MODELLED:
        on = flags(net[name], "closed" if name == "switch" else "in_service")
        for column in map(str, net[name]):
            if column.startswith(("min_", "max_")) and column not in _KNOWN_LIMITS.get(name, ()):
                given = on & np.isfinite(numbers(net[name], column))
                yield from report(name, given, column, "is not checked")
    is_branch = (net.switch.et == "b").to_numpy() & (numbers(net.switch, "z_ohm") > 0)
    rated = flags(net.switch, "closed") & (numbers(net.switch, "in_ka") > 0)
    why = "is not checked on a switch without an impedance"
    yield from report("switch", rated & ~is_branch, "in_ka", why)
    for name in ("gen", "sgen", "storage"):
        results = solved.net[f"res_{name}"]
        q = numbers(results, "q_mvar")
        if name == "gen":
            q = np.abs(q_limits(net, name, origin)).max(axis=0)
        rating = numbers(net[name], "sn_mva")
        beyond = (np.hypot(numbers(results, "p_mw"), q) > rating * RATING_MARGIN) & (rating > 0)
        why = "is no limit, as in pandapower, and the output may exceed it"
        yield from report(name, is_live(solved, name) & beyond, "sn_mva", why)
    steps = is_live(solved, "shunt") & (numbers(net.shunt, "step") > numbers(net.shunt, "max_step"))
    yield from report("shunt", steps, "max_step", "is below step, so step ends the range")
    at = solved.net.load.bus.to_numpy(int)
    in_island = flags(solved.net.bus, "in_service")[at] & (solved.nodes(at) < 0)
    if (cut_off := flags(net.load, "in_service") & in_island).any():
        yield f"the voltage of {_named(net, 'load', cut_off, 3)}, which no slack supplies"


def unused(net: Any) -> Iterator[str]:
    """Name the data that have no bearing on one operating point, or only on pandapower's OPF."""
    if (flags(net.storage, "in_service") & flags(net.storage, "max_e_mwh")).any():
        yield "limits on stored energy"
    if flags(net.impedance, "in_service").any():
        yield "an impedance's sn_mva as a rating"
    if len(net.poly_cost) or len(net.pwl_cost):
        yield "costs"


def _limits(table: Any, column: str) -> Float[np.ndarray, "2 element"]:
    lower, upper = numbers(table, f"min_{column}", -np.inf), numbers(table, f"max_{column}", np.inf)
    return np.array([lower, upper])


def is_live(solved: Solved, name: str) -> Mask:
    return flags(solved.net[name], "in_service") & (solved.nodes(solved.net[name].bus) >= 0)


def _named(net: Any, name: str, rows: Mask, most: int = 8) -> str:
    return few_of((f"{name}.{index}" for index in net[name].index[rows]), most)
