"""The lines that tell a user what a planning study varies and what it holds to."""

import numpy as np

from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.planning.voltage_limits import USUAL_BAND, Band


def summarise(planning: Planning, band: Band) -> tuple[str, ...]:
    circuit, settings = planning.circuit, planning.settings
    pv, upqc = settings.pv, settings.upqc
    lines = [f"Feeder: {circuit.given_nodes} nodes, {circuit.load_kw:.6g} kW of load"]
    if pv.count:
        lines.append(
            f"PV: {pv.count} of {pv.min_kw:g}-{pv.max_kw:g} kW at {len(planning.pv_sites)} "
            f"possible buses, over {settings.weather_samples} weather samples"
        )
    if upqc.count:
        lines.append(
            f"UPQCs: {upqc.count} of {upqc.min_kvar:g}-{upqc.max_kvar:g} kvar at "
            f"{len(planning.upqc_buses)} possible buses, in mode {upqc.mode}"
        )
    if settings.switches:
        radial = sum(each.radial for each in planning.configurations)
        names = ", ".join(map(circuit.element_name, settings.switches))
        lines.append(f"Switches: {names}; {radial} radial and fully supplied configurations")
    if circuit.regulators or planning.configurations[0].base.banks:
        state = "are frozen at the base case" if planning.frozen else "act on every plan"
        lines.append(f"Regulators and capacitor controls {state}")
    return (*lines, _limits(planning, band))


def _limits(planning: Planning, band: Band) -> str:
    limits = planning.settings.limits
    if not limits.voltage:
        return "Voltage limits: none"
    lower = USUAL_BAND[0] if limits.vm_min is None else limits.vm_min
    upper = USUAL_BAND[1] if limits.vm_max is None else limits.vm_max
    widened = np.count_nonzero((band.lower < lower) | (band.upper > upper))
    remark = f", widened at {widened} nodes that start outside" if widened else ""
    return f"Voltage limits: {lower:g}-{upper:g} pu{remark}"
