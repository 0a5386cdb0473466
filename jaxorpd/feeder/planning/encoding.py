"""How a plan is laid out as a vector of controls."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.kinds import OBJECTIVES, UNITS, PlanFigures
from jaxorpd.feeder.planning.plans import Planning, Plans
from jaxorpd.problem.controls import Control, Unit, loop_controls
from jaxorpd.problem.point import SWITCHES
from jaxorpd.problem.radial import switch_numbers
from jaxorpd.support.errors import InputError
from jaxorpd_kernels.arrays import namespace

Vectors = Float[Any, "pop control"]  # a candidate in each row, in NumPy or JAX


def controls_of(planning: Planning) -> tuple[Control, ...]:
    """The size and bus of each PV unit, UPQC and capacitor, then the switches. Sizes start at 0."""
    circuit, controls = planning.circuit, []
    for kind in UNITS:
        number, least, most, step, buses = planning.settings.new_units(kind)
        names = [circuit.bus_name(bus) for bus in buses]
        for unit in (f"{kind.prefix}{k}" for k in range(1, number + 1)):
            size = Control(f"{unit}:{kind.unit.lower()}", least, most, 0.0, step, kind.unit)
            controls += [size, Control.categorical(f"{unit}:bus", names)]
    if planning.zone_graph:
        controls += loop_controls(planning.zone_graph.radial)
    elif planning.switches:
        states = planning.configurations
        choices = tuple(tuple(map(circuit.element_name, each.open)) for each in states)
        # A feeder that is meshed as given keeps that state as a choice beyond the range.
        last = sum(each.radial for each in states) - 1
        controls.append(Control(SWITCHES, 0, last, planning.given, step=1, choices=choices))
    return tuple(controls)


def decode(planning: Planning, x: Vectors) -> Plans:
    """The candidates' plans, in NumPy or JAX. An index that is not valid counts as the nearest."""
    xp, upqc_buses = namespace(x), planning.settings.upqc.buses or ()
    x = xp.where(xp.isfinite(x), x, 0.0)

    def index(values: Any, count: int) -> Any:
        return xp.round(xp.clip(values, 0, max(count - 1, 0))).astype(np.int32)

    pv, upqc, capacitors, switches = _columns(planning, x)
    configuration = index(x[:, -1], len(planning.configurations))
    bus = index(upqc[:, 1::2], len(upqc_buses))
    if graph := planning.zone_graph:
        is_open = graph.radial.are_open(switches.T).T
        entries = graph.feeding_entries(is_open.T).T
        zones = np.array([graph.zone_of[each] for each in upqc_buses], int)
        upqc_row = xp.take_along_axis(entries, xp.asarray(zones)[bus], axis=1) if bus.size else bus
        lock_row = entries[:, graph.regulator_zones]
    else:
        is_open = xp.asarray(planning.are_open)[configuration]
        upqc_row = lock_row = configuration[:, None]
    line = xp.asarray(planning.upqc_line_of)[upqc_row, bus]
    same = line[:, :, None] == line[:, None]
    kvar = (same * xp.maximum(upqc[:, None, ::2], 0)).sum(axis=2)
    is_repeated = (same & np.tri(bus.shape[1], k=-1, dtype=bool)).any(axis=2)
    return Plans(
        configuration=configuration,
        is_open=is_open,
        locked=xp.asarray(planning.locks)[lock_row, np.arange(planning.locks.shape[1])],
        pv_kw=xp.maximum(pv[:, ::2], 0),
        pv_site=index(pv[:, 1::2], len(planning.pv_sites)),
        upqc_kvar=xp.where(is_repeated, 0.0, kvar),
        upqc_line=line,
        capacitor_kvar=xp.maximum(capacitors[:, ::2], 0),
        capacitor_site=index(capacitors[:, 1::2], len(planning.capacitor_sites)),
    )


def plan_costs(planning: Planning, x: Vectors, plans: Plans) -> dict[str, Any]:
    """Every objective that depends on the plans alone."""
    # UPQCs on one line act as one, but each is bought at its own size.
    upqc_kvar = namespace(x).maximum(_columns(planning, x)[1][:, ::2], 0)
    moved = (plans.is_open != planning.are_open[planning.given]).sum(axis=1)
    sizes = plans.pv_kw, upqc_kvar, plans.capacitor_kvar
    figures = PlanFigures(*sizes, moved, planning.settings.cost)
    return {name: kind.of_plan(figures) for name, kind in OBJECTIVES.items() if kind.of_plan}


def _columns(planning: Planning, x: Vectors) -> list[Any]:
    """The columns of the PV units, the UPQCs, the capacitors and the switches."""
    return namespace(x).split(x, 2 * np.cumsum(planning.settings.unit_counts), axis=1)


def units_of(planning: Planning) -> tuple[Unit, ...]:
    return tuple(Unit(2 * k, 2 * k + 1) for k in range(sum(planning.settings.unit_counts)))


def configuration_index(planning: Planning, control: Control, value: Any) -> int:
    """The index of the configuration with these switches open, named in any order."""
    known = planning.switches
    by_name = {each: k for k, name in enumerate(known) for each in (name, name.partition(".")[2])}
    shown = [planning.circuit.element_name(name) for name in known]
    opened = {known[k] for k in switch_numbers(value, by_name, shown)}
    for k, configuration in enumerate(planning.configurations):
        if opened == set(configuration.open):
            return k
    valid = [" ".join(each) or "none" for each in control.choices[: control.levels]]
    raise InputError(
        f"with {' and '.join(map(planning.circuit.element_name, sorted(opened))) or 'no switch'} "
        f"open, the feeder is not radial or not fully supplied. Valid sets of open switches: "
        f"{'; '.join(valid[:10])}{'; ...' if len(valid) > 10 else ''}."
    )


def line_name(written: str) -> str:
    return "line." + written.strip().lower().removeprefix("line.")
