"""How a plan is laid out as a vector of controls."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.planning.plans import Planning, Plans
from jaxorpd.problem.controls import Control, Unit
from jaxorpd.problem.point import SWITCHES
from jaxorpd.support.errors import InputError, unknown_name


def controls_of(planning: Planning) -> tuple[Control, ...]:
    """Each PV unit's size and bus, then each UPQC's, then the switches. Sizes start at 0."""
    circuit, pv, upqc = planning.circuit, planning.settings.pv, planning.settings.upqc
    controls = []
    for kind, count, least, most, unit, buses in (
        ("pv", pv.count, pv.min_kw, pv.max_kw, "kW", [site.bus for site in planning.pv_sites]),
        ("upqc", upqc.count, upqc.min_kvar, upqc.max_kvar, "kvar", planning.upqc_buses),
    ):
        names = [circuit.bus_name(bus) for bus in buses]
        for k in range(1, count + 1):
            size = Control(f"{kind}{k}:{unit.lower()}", least or 0.0, most or 0.0, 0.0, unit=unit)
            controls += [size, Control.categorical(f"{kind}{k}:bus", names)]
    if planning.settings.switches:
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

    pv, upqc = 2 * planning.settings.pv.count, 2 * planning.settings.upqc.count
    configuration = index(x[:, -1], len(planning.configurations))
    bus = index(x[:, pv + 1 : pv + upqc : 2], len(planning.upqc_buses))
    line = xp.asarray(planning.upqc_line_of)[configuration[:, None], bus]
    same = line[:, :, None] == line[:, None]
    kvar = (same * xp.maximum(x[:, None, pv : pv + upqc : 2], 0)).sum(axis=2)
    return Plans(
        configuration=configuration,
        pv_kw=xp.maximum(x[:, :pv:2], 0),
        pv_site=index(x[:, 1:pv:2], len(planning.pv_sites)),
        upqc_kvar=xp.where((same & np.tri(upqc // 2, k=-1, dtype=bool)).any(axis=2), 0.0, kvar),
        upqc_line=line,
    )


def units_of(planning: Planning) -> tuple[Unit, ...]:
    count = planning.settings.pv.count + planning.settings.upqc.count
    return tuple(Unit(2 * k, 2 * k + 1) for k in range(count))


def configuration_index(planning: Planning, control: Control, value: Any) -> int:
    """A configuration by its open switches, in any order."""
    listed = value if isinstance(value, list | tuple | set | frozenset) else [value]
    known = planning.settings.switches or ()
    opened = set()
    for name in (word for each in listed for word in re.findall(r"[^\s,;+|]+", str(each))):
        if line_name(name) not in known:
            raise unknown_name("switch", name, map(planning.circuit.element_name, known))
        opened.add(line_name(name))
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
