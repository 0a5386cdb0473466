"""The lines that tell a user what a planning study varies and what it holds to."""

import numpy as np

from jaxorpd.conditions.entries import described
from jaxorpd.feeder.circuit import GROUND
from jaxorpd.feeder.planning.judging import Judge
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.planning.voltage_limits import Band, stated_band
from jaxorpd.feeder.settings import ALL_LINES, MARKED, OPTIONAL_LIMITS, LimitSettings
from jaxorpd.support.text import listed

_MOST_BANDS = 3


def summarise(planning: Planning, judge: Judge) -> tuple[str, ...]:
    circuit, settings = planning.circuit, planning.settings
    pv, upqc = settings.pv, settings.upqc
    lines = [f"Feeder: {circuit.given_nodes} nodes, {circuit.load_kw:.6g} kW of load"]
    if pv.count:
        lines.append(
            f"PV: up to {pv.count} of {pv.min_kw:g}-{pv.max_kw:g} kW at {len(planning.pv_sites)} "
            f"possible buses, over {settings.weather_samples} weather samples"
        )
    if upqc.count:
        lines.append(
            f"UPQCs: up to {upqc.count} of {upqc.min_kvar:g}-{upqc.max_kvar:g} kvar at "
            f"{len(planning.upqc_buses)} possible buses, in mode {upqc.mode}"
        )
    if (cap := settings.capacitors).count:
        steps = f" in steps of {cap.step:g}" * bool(cap.step)
        lines.append(
            f"Capacitors: up to {cap.count} of {cap.min_kvar:g}-{cap.max_kvar:g} kvar{steps} at "
            f"{len(planning.capacitor_sites)} possible buses"
        )
    if switching := planning.switching:
        lines.append(
            f"Switches: {len(switching.names)} on loops, with {switching.radial.count} open in "
            "every radial and fully supplied state"
        )
    elif planning.switches:
        radial = sum(each.radial for each in planning.configurations)
        names = ", ".join(map(circuit.element_name, planning.switches))
        lines.append(f"Switches: {names}; {radial} radial and fully supplied configurations")
    if circuit.regulators or planning.configurations[0].base.banks:
        state = "are frozen at the base case" if planning.frozen else "act on every plan"
        lines.append(f"Regulators and capacitor controls {state}")
    if planning.conditions:
        conditions = [each.name for each in settings.conditions]
        lines.append(described(conditions, planning.conditions.weights))
    return (*lines, *_measured(planning, judge.band), _limits(planning, judge), *_options(planning))


def _options(planning: Planning) -> list[str]:
    """The optional limits that are in force, and what else could be."""
    circuit, settings = planning.circuit, planning.settings
    values = {key: getattr(settings.limits, key) for key in OPTIONAL_LIMITS}
    limited = [
        f"{what} up to {values[key]:g} {unit}"
        for key, (what, unit) in OPTIONAL_LIMITS.items()
        if values[key] is not None
    ]
    extras = []
    if not (
        planning.switches or settings.scenario or all(map(circuit.is_closed, circuit.switches))
    ):
        extras.append(f'switching, by switches = "{MARKED}" or "{ALL_LINES}"')
    if not settings.capacitors.count:
        extras.append("new capacitors, by [capacitors]")
    if unset := [key for key, value in values.items() if value is None]:
        extras.append(f"more limits, by {', '.join(unset)} under [limits]")
    headed = {"Other limits": limited, "A study could turn on": extras}
    return [f"{heading}: {'; '.join(parts)}" for heading, parts in headed.items() if parts]


def _nodes(count: int | np.integer) -> str:
    return f"{count} node{'s' * int(count != 1)}"


def _measured(planning: Planning, band: Band) -> list[str]:
    circuit = planning.circuit
    references = circuit.service.reference[band.nodes]
    to_phase = circuit.is_phase[references]
    counts = {"neutral": np.sum(~to_phase & (references != GROUND)), "phase": np.sum(to_phase)}
    parts = [f"phase to {other} at {_nodes(count)}" for other, count in counts.items() if count]
    rest = ", and to earth at the others" if (references == GROUND).any() else ""
    return [f"Voltages are {' and '.join(parts)}{rest}"] if parts else []


def _limits(planning: Planning, judge: Judge) -> str:
    settings = planning.settings
    if not settings.limits.voltage:
        return "Voltage limits: none"
    if not settings.conditions:
        return f"Voltage limits: {_band(settings.limits, judge.band)}"
    names: dict[str, list[str]] = {}
    for k, each in enumerate(settings.conditions, 1):
        names.setdefault(_band(settings.limits_in(k), judge.at(k).band), []).append(each.name)
    parts = [f"in {listed(own, 3)}, {band}" for band, own in names.items()]
    if parts[_MOST_BANDS:]:
        bands = [judge.at(k).band for k in range(1, len(settings.conditions) + 1)]
        least, most = min(b.lower.min() for b in bands), max(b.upper.max() for b in bands)
        parts[_MOST_BANDS:] = [f"over all conditions, as far as {least:g}-{most:g} pu"]
    return f"Voltage limits: {'; '.join(parts if parts[1:] else names)}"


def _band(limits: LimitSettings, band: Band) -> str:
    lower, upper = stated_band(limits)
    widened = np.count_nonzero((band.lower < lower) | (band.upper > upper))
    if not widened:
        return f"{lower:g}-{upper:g} pu"
    return (
        f"{lower:g}-{upper:g} pu, widened at {_nodes(widened)} starting outside, "
        f"as far as {band.lower.min():g}-{band.upper.max():g} pu"
    )
