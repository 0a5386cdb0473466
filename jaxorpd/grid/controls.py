"""Chooses a study's controls among those that its network offers."""

import math
from typing import Any

import numpy as np

from jaxorpd.grid.case import Case, Offer
from jaxorpd.grid.dispatch import GridControl, ShuntControl, TapControl, VoltageControl
from jaxorpd.grid.limits import USUAL_BAND
from jaxorpd.grid.network import Nodes
from jaxorpd.grid.study_file import DEFAULT_CONTROLS, ControlRange
from jaxorpd.problem.controls import Control
from jaxorpd.support.errors import unknown_name
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.text import plain_punctuation

_MOST_STEPS = 1e9


def choose_controls(
    case: Case, nodes: Nodes, entries: dict[str, ControlRange], file: SettingsFile
) -> tuple[GridControl, ...]:
    """Controls come in the order of first mention. A named entry refines its kind's `*` entry."""
    keys: dict[str, str] = {}
    for key in entries:
        if keys.setdefault(plain_name(key), key) != key:
            raise file.error(["controls", key], "it is given twice")
    names = [name for plain, key in keys.items() for name in _names(case, plain, key, file)]
    controls = []
    for name in dict.fromkeys(names):
        layers = [keys[each] for each in (name.partition(":")[0] + ":*", name) if each in keys]
        asked: dict[str, Any] = {}
        for key in layers:
            asked |= entries[key].model_dump(exclude_none=True)
        if asked["use"]:
            try:
                controls.append(_control(name, case.offers[name], nodes, asked))
            except ValueError as error:
                raise file.error(["controls", layers[-1]], str(error)) from None
    if not controls:
        raise file.error(["controls"], "the study has no controls")
    return tuple(controls)


def named_controls(entries: dict[str, ControlRange]) -> frozenset[str]:
    return frozenset(plain_name(key) for key, entry in entries.items() if entry.use)


def plain_name(key: str) -> str:
    return "".join(plain_punctuation(key).lower().split())


def _names(case: Case, name: str, key: str, file: SettingsFile) -> list[str]:
    if name in DEFAULT_CONTROLS:
        kind = name.removesuffix("*")
        return [n for n, offer in case.offers.items() if offer.by_default and n.startswith(kind)]
    if name in case.offers:
        return [name]
    start, _, end = name.removeprefix("tap:").partition("-")
    if name in case.refusals:
        problem = case.refusals[name]
    elif f"tap:{end}-{start}" in case.offers:
        problem = f"the network has this branch as {end}-{start}, and its tap is at bus {end}"
    else:
        usual_first = sorted(case.offers, key=lambda each: not case.offers[each].by_default)
        problem = str(unknown_name("control", key, [*DEFAULT_CONTROLS, *usual_first]))
    raise file.error(["controls", key], problem)


def _control(name: str, offer: Offer, nodes: Nodes, asked: dict[str, Any]) -> GridControl:
    as_given = offer.place(Control(name, offer.initial, offer.initial))
    if isinstance(as_given, VoltageControl):
        lower, upper = _voltage_range(nodes, as_given.node, offer.initial)
        if offer.lower is not None and not {"min", "max"} & set(asked):
            lower = upper = min(max(offer.lower, lower), upper)
    else:
        lower, upper = offer.lower or 0.0, offer.upper or 0.0
    if offer.whole_steps and offer.lower is None and not {"min", "max"} <= set(asked):
        raise ValueError(f"the network gives no range for {name}, so give its min and max position")
    is_new = isinstance(as_given, ShuntControl) and not offer.by_default
    if is_new and lower == upper and not {"min", "max"} & set(asked):
        raise ValueError(f"{name} is a new shunt, so give its max (or min, for a reactor) in Mvar")
    lower, upper = asked.get("min", lower), asked.get("max", upper)
    step = asked.get("step", offer.step)
    if lower > upper:
        raise ValueError(f"{name} has min {lower:g} above max {upper:g}")
    if step and (step > (upper - lower) * (1 + 1e-9) > 0 or upper - lower > _MOST_STEPS * step):
        raise ValueError(f"a step of {step:g} does not suit {name}, from {lower:g} to {upper:g}")
    if offer.whole_steps:
        _check_positions(name, offer, lower, upper, step)
    elif isinstance(as_given, VoltageControl | TapControl) and not 0 < lower <= upper <= 10:
        raise ValueError(f"{name} is in pu, so it cannot range from {lower:g} to {upper:g}")
    if isinstance(as_given, TapControl):
        for end in (lower, upper):
            if (as_given.offset + as_given.slope * end).real <= 0:
                raise ValueError(f"{name} has no positive ratio at position {end:g}")
    return offer.place(Control(name, lower, upper, offer.initial, step, offer.unit))


def _voltage_range(nodes: Nodes, node: int, set_point: float) -> tuple[float, float]:
    """The bus's own limits. A search needs a range even where they are as good as none."""
    lower, upper = float(nodes.vm_min[node]), float(nodes.vm_max[node])
    if not lower > 0:
        lower = min(USUAL_BAND[0], set_point, upper if upper > 0 else np.inf)
    if not upper < 2:
        upper = max(USUAL_BAND[1], set_point, lower)
    return lower, upper


def _check_positions(name: str, offer: Offer, lower: float, upper: float, step: float) -> None:
    first = math.floor(lower) if offer.lower is None else offer.lower
    last = upper if offer.upper is None else offer.upper
    if lower < first or upper > last:
        raise ValueError(
            f"{name} is a position from {first:g} to {last:g}, "
            f"so it cannot range from {lower:g} to {upper:g}"
        )
    if step and (step % 1 or (lower - first) % 1):
        raise ValueError(f"{name} is a position, so its min and step must be whole numbers")
