"""Checks a study's `[[conditions]]`, and solves the feeder as given in each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxorpd.conditions.entries import Entry, checked_weights
from jaxorpd.feeder.opendss.base_cases import solved_at_loads
from jaxorpd.feeder.planning.plans import Conditions, Planning
from jaxorpd.feeder.settings import FeederCondition, FeederFile
from jaxorpd.support.settings_file import SettingsFile

_MOST_VOLTAGES = 10_000_000  # nodes times conditions; with their limits, that is about 1 GB


def with_conditions(
    planning: Planning, entries: Sequence[Entry[FeederCondition]], file: SettingsFile
) -> Planning:
    weights, circuit = checked_weights(entries, file), planning.circuit
    if len(entries) > (most := _MOST_VOLTAGES // len(circuit.nodes)):
        problem = f"{len(entries):,} conditions are over this feeder's limit of {most:,}"
        raise file.error([], problem)
    keys = [e.keys.model_copy(update={"name": e.name, "file": "", "sheet": None}) for e in entries]
    settings = planning.settings.model_copy(update={"conditions": tuple(keys)})
    for number, each in enumerate(entries, 1):
        _check_band(each, settings, number)

    given, scales = planning.configurations[planning.given], [each.load_scale for each in keys]
    others = sorted(set(scales) - {1.0})
    solved = solved_at_loads(circuit, given, planning.frozen, others)
    if unsolved := others[len(solved) :]:
        raise entries[scales.index(unsolved[0])].error(
            ["load_scale"],
            f"at {unsolved[0]:g} times its load the feeder as given does not converge in OpenDSS, "
            "or its controls never settle",
        )
    solved[1.0] = given.voltages, given.tolerance
    with_given = [1.0, *scales]
    voltages, tolerance = map(np.array, zip(*(solved[s] for s in with_given), strict=True))
    usual = planning.weather
    weather = [usual if k.irradiance is None else usual.with_sun(k.irradiance) for k in keys]
    conditions = Conditions(weights, np.array(with_given), (usual, *weather), voltages, tolerance)
    return replace(planning, settings=settings, conditions=conditions)


def _check_band(entry: Entry[FeederCondition], settings: FeederFile, number: int) -> None:
    if entry.keys.vm_min is None and entry.keys.vm_max is None:
        return
    key = ["vm_max" if entry.keys.vm_min is None else "vm_min"]
    if not settings.limits.voltage:
        raise entry.error(key, "it cannot hold, since limits.voltage is false")
    lower, upper = settings.limits_in(number).stated_band
    if lower >= upper:
        raise entry.error(key, f"the band from {lower:g} to {upper:g} pu is empty")


def refuse_element(_heading: str) -> str:
    """Refuse a table column that names an element, as a grid's conditions may."""
    raise ValueError("A feeder takes name, weight, load_scale, irradiance, vm_min and vm_max")
