"""The lines that tell a user what a planning study varies and which limits it has."""

import numpy as np

from jaxorpd.conditions.entries import described
from jaxorpd.feeder.circuit import GROUND
from jaxorpd.feeder.kinds import LIMITS, UNITS
from jaxorpd.feeder.planning.limits import FlowLimits, VoltageBand
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.settings import ALL_LINES, MARKED, LimitSettings
from jaxorpd.support.text import listed, plural

_MOST_BANDS = 3


def summarise(planning: Planning, limits: FlowLimits) -> tuple[str, ...]:
    circuit, settings = planning.circuit, planning.settings
    lines = [f"Feeder: {circuit.given_nodes} nodes, {circuit.load_kw:.6g} kW of load"]
    for kind in UNITS:
        number, least, most, step, buses = settings.new_units(kind)
        steps = f" in steps of {step:g}" if step else ""
        if number:
            lines.append(
                f"{kind.heading}: up to {number} of {least:g}-{most:g} {kind.unit}{steps} at "
                f"{len(buses)} possible buses{kind.remark.format(settings)}"
            )
    if graph := planning.zone_graph:
        lines.append(
            f"Switches: {len(graph.names)} on loops, with {graph.radial.count} open in "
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
        lines.append(described([each.name for each in settings.conditions], planning.weights))
    lines += [*_references(planning, limits.band), f"Voltage limits: {_bands(planning, limits)}"]
    return (*lines, *_options(planning))


def _options(planning: Planning) -> list[str]:
    """The optional limits that are in force, and the options that the study does not use."""
    circuit, settings = planning.circuit, planning.settings
    values = {kind.key: getattr(settings.limits, kind.key) for kind in LIMITS.values()}
    limited = [
        f"{name.replace('_', ' ')} up to {values[kind.key]:g} {kind.label.unit}"
        for name, kind in LIMITS.items()
        if values[kind.key] is not None
    ]
    has_ties, extras = not all(map(circuit.is_closed, circuit.switches)), []
    if has_ties and not (planning.switches or settings.scenario):
        extras.append(f'switching, by switches = "{MARKED}" or "{ALL_LINES}"')
    if not settings.capacitors.count:
        extras.append("new capacitors, by [capacitors]")
    if unset := [key for key, value in values.items() if value is None]:
        extras.append(f"more limits, by {', '.join(unset)} under [limits]")
    headed = {"Other limits": limited, "A study could turn on": extras}
    return [f"{heading}: {'; '.join(parts)}" for heading, parts in headed.items() if parts]


def _nodes(count: int | np.integer) -> str:
    return f"{count} {plural('node', int(count))}"


def _references(planning: Planning, band: VoltageBand) -> list[str]:
    """A line on what voltages are measured against, unless that is the earth everywhere."""
    circuit = planning.circuit
    references = circuit.service.reference[band.nodes]
    to_phase = circuit.is_phase[references]
    counts = {"neutral": np.sum(~to_phase & (references != GROUND)), "phase": np.sum(to_phase)}
    parts = [f"phase to {other} at {_nodes(count)}" for other, count in counts.items() if count]
    rest = ", and to earth at the others" if (references == GROUND).any() else ""
    return [f"Voltages are {' and '.join(parts)}{rest}"] if parts else []


def _bands(planning: Planning, limits: FlowLimits) -> str:
    """The voltage band, or each different one with the conditions that have it."""
    settings, numbers = planning.settings, planning.condition_numbers
    if not limits.enforces_voltage:
        return "none"
    bands = [limits.at(k).band for k in numbers]
    texts = [_band(settings.limits_in(k), band) for k, band in zip(numbers, bands, strict=True)]
    if len(set(texts)) == 1:
        return texts[0]
    names: dict[str, list[str]] = {}
    for text, condition in zip(texts, settings.conditions, strict=True):
        names.setdefault(text, []).append(condition.name)
    parts = [f"in {listed(conditions, 3)}, {text}" for text, conditions in names.items()]
    if len(parts) > _MOST_BANDS:
        least, most = min(b.lower.min() for b in bands), max(b.upper.max() for b in bands)
        parts[_MOST_BANDS:] = [f"over all conditions, as far as {least:g}-{most:g} pu"]
    return "; ".join(parts)


def _band(limits: LimitSettings, band: VoltageBand) -> str:
    lower, upper = limits.stated_band
    text = f"{lower:g}-{upper:g} pu"
    if widened := np.count_nonzero((band.lower < lower) | (band.upper > upper)):
        widest = f"{band.lower.min():g}-{band.upper.max():g} pu"
        text += f", widened at {_nodes(widened)} starting outside, as far as {widest}"
    return text
