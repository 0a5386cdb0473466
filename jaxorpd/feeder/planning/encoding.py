"""How a plan is laid out as a vector of controls."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.planning.plans import Planning, Plans
from jaxorpd.problem.controls import Control, Unit, loop_controls
from jaxorpd.problem.point import SWITCHES
from jaxorpd.problem.radial import switch_numbers
from jaxorpd.support.errors import InputError
from jaxorpd_kernels.arrays import namespace


def controls_of(planning: Planning) -> tuple[Control, ...]:
    """The size and bus of each PV unit, UPQC and capacitor, then the switches. Sizes start at 0."""
    circuit, settings, controls = planning.circuit, planning.settings, []
    pv, upqc, cap = settings.pv, settings.upqc, settings.capacitors
    pv_buses, cap_buses = (
        [site.bus for site in sites] for sites in (planning.pv_sites, planning.capacitor_sites)
    )
    for kind, count, least, most, step, unit, buses in (
        ("pv", pv.count, pv.min_kw, pv.max_kw, 0.0, "kW", pv_buses),
        ("upqc", upqc.count, upqc.min_kvar, upqc.max_kvar, 0.0, "kvar", planning.upqc_buses),
        ("cap", cap.count, cap.min_kvar, cap.max_kvar, cap.step, "kvar", cap_buses),
    ):
        names = [circuit.bus_name(bus) for bus in buses]
        for k in range(1, count + 1):
            size = Control(f"{kind}{k}:{unit.lower()}", least or 0.0, most or 0.0, 0.0, step, unit)
            controls += [size, Control.categorical(f"{kind}{k}:bus", names)]
    if planning.switching:
        controls += loop_controls(planning.switching.radial)
    elif planning.switches:
        cases = planning.configurations
        choices = tuple(tuple(map(circuit.element_name, each.open)) for each in cases)
        # A feeder that is meshed as given keeps that state as a choice beyond the range.
        last = sum(each.radial for each in cases) - 1
        controls.append(Control(SWITCHES, 0, last, planning.given, step=1, choices=choices))
    return tuple(controls)


def decode(xp: Any, planning: Planning, x: Float[Any, "pop control"]) -> Plans:
    """With ``xp`` NumPy or jax.numpy. An index that is not valid counts as the nearest that is."""
    x = xp.where(xp.isfinite(x), x, 0.0)

    def index(values: Any, count: int) -> Any:
        return xp.round(xp.clip(values, 0, max(count - 1, 0))).astype(np.int32)

    pv, upqc, capacitors, switches = fleets(planning, x)
    configuration = index(x[:, -1], len(planning.configurations))
    bus = index(upqc[:, 1::2], len(planning.upqc_buses))
    if switching := planning.switching:
        is_open = switching.radial.are_open(switches.T).T
        entered = switching.entered(is_open.T).T
        zones = np.array([switching.zone_of[each] for each in planning.upqc_buses], int)
        upqc_way = xp.take_along_axis(entered, xp.asarray(zones)[bus], axis=1) if bus.size else bus
        regulator_way = entered[:, switching.regulator_zones]
    else:
        is_open = xp.asarray(planning.are_open)[configuration]
        upqc_way = regulator_way = configuration[:, None]
    line = xp.asarray(planning.upqc_line_of)[upqc_way, bus]
    same = line[:, :, None] == line[:, None]
    kvar = (same * xp.maximum(upqc[:, None, ::2], 0)).sum(axis=2)
    is_repeated = (same & np.tri(bus.shape[1], k=-1, dtype=bool)).any(axis=2)
    return Plans(
        configuration=configuration,
        is_open=is_open,
        locked=xp.asarray(planning.locks)[regulator_way, np.arange(planning.locks.shape[1])],
        pv_kw=xp.maximum(pv[:, ::2], 0),
        pv_site=index(pv[:, 1::2], len(planning.pv_sites)),
        upqc_kvar=xp.where(is_repeated, 0.0, kvar),
        upqc_line=line,
        capacitor_kvar=xp.maximum(capacitors[:, ::2], 0),
        capacitor_site=index(capacitors[:, 1::2], len(planning.capacitor_sites)),
    )


def fleets(planning: Planning, x: Float[Any, "pop control"]) -> list[Any]:
    """The columns of the PV units, the UPQCs, the capacitors and the switches."""
    return namespace(x).split(x, 2 * np.cumsum(_counts(planning)), axis=1)


def units_of(planning: Planning) -> tuple[Unit, ...]:
    return tuple(Unit(2 * k, 2 * k + 1) for k in range(sum(_counts(planning))))


def _counts(planning: Planning) -> list[int]:
    settings = planning.settings
    return [settings.pv.count, settings.upqc.count, settings.capacitors.count]


def configuration_index(planning: Planning, control: Control, value: Any) -> int:
    """A configuration by its open switches, in any order."""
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
