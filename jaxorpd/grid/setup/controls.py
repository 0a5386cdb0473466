"""Chooses a study's controls among those that its network offers."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxorpd.grid.case import Case, Offer, some
from jaxorpd.grid.dispatch import (
    Device,
    ShuntControl,
    SourceControl,
    TapControl,
    VoltageControl,
)
from jaxorpd.grid.kinds.controls.source import EVERY_SOURCE, NoRange, source_range
from jaxorpd.grid.network import Nodes
from jaxorpd.grid.setup.limits import USUAL_BAND
from jaxorpd.grid.setup.study_file import DEFAULT_CONTROLS, ControlRange
from jaxorpd.problem.controls import Control
from jaxorpd.support.errors import notify, unknown_name
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.text import plain_punctuation

_MOST_STEPS = 1e9
_WHOLE_KINDS = (*DEFAULT_CONTROLS, EVERY_SOURCE)


def choose_controls(
    case: Case, nodes: Nodes, entries: dict[str, ControlRange], file: SettingsFile
) -> tuple[Device, ...]:
    """Controls come in the order of first mention. A named entry refines its kind's `*` entry."""
    keys: dict[str, str] = {}
    for key in entries:
        if keys.setdefault(plain_name(key), key) != key:
            raise file.error(["controls", key], "it is given twice")
    names = [name for plain, key in keys.items() for name in _names(case, plain, key, file, [key])]
    followers = _followers(case, entries, keys, file)
    following = {name for group in followers.values() for name in group}
    controls, unlimited = [], {}
    for name in dict.fromkeys(name for name in names if name not in following):
        layers, asked = _layers(name, keys), asked_of(name, entries, keys)
        group = [name, *followers.get(name, ())] if asked["use"] else []
        try:
            controls += _ganged([_control(each, case.offers[each], nodes, asked) for each in group])
        except ValueError as error:
            problem = file.error(["controls", layers[-1]], str(error))
            if name in keys or not isinstance(error, NoRange):
                raise problem from None
            unlimited[name] = problem
    if unlimited and not any(isinstance(each, SourceControl) for each in controls):
        raise next(iter(unlimited.values()))
    if unlimited:
        notify(
            f"{EVERY_SOURCE} leaves out {some(unlimited)}, for lack of Q limits. "
            "To move them too, give a power_factor, or a min and max"
        )
    return tuple(controls)


def asked_of(name: str, entries: dict[str, ControlRange], keys: dict[str, str]) -> dict[str, Any]:
    """All that a study says of one control. ``keys`` are those of the entries, by plain name."""
    asked: dict[str, Any] = {}
    for key in _layers(name, keys):
        asked |= entries[key].model_dump(exclude_none=True)
    return asked


def _layers(name: str, keys: dict[str, str]) -> list[str]:
    return [keys[each] for each in (name.partition(":")[0] + ":*", name) if each in keys]


def named_controls(entries: dict[str, ControlRange]) -> frozenset[str]:
    groups = ((key, *(entry.followers or ())) for key, entry in entries.items() if entry.use)
    return frozenset(plain_name(key) for group in groups for key in group)


def plain_name(key: str) -> str:
    return "".join(plain_punctuation(key).lower().split())


def _names(case: Case, name: str, key: str, file: SettingsFile, at: list[str]) -> list[str]:
    if name in _WHOLE_KINDS:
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
        problem = str(unknown_name("control", key, [*_WHOLE_KINDS, *usual_first]))
    raise file.error(["controls", *at], problem)


def _followers(
    case: Case, entries: dict[str, ControlRange], keys: dict[str, str], file: SettingsFile
) -> dict[str, list[str]]:
    """The taps that each named tap takes with it."""
    leader_of: dict[str, str] = {}
    groups: dict[str, list[str]] = {}
    for leader, key in keys.items():
        for written in (entries[key].use and entries[key].followers) or ():
            name, problem = plain_name(written), ""
            if not all(each.startswith("tap:") and each != "tap:*" for each in (leader, name)):
                problem = 'it joins named taps, as in "tap:trafo.0" = { with = ["tap:trafo.1"] }'
            elif name in keys and entries[keys[name]].use:
                problem = f"{name} has an entry of its own, so it cannot follow {leader}"
            elif name in leader_of:
                problem = f"{name} already follows {leader_of[name]}"
            if problem:
                raise file.error(["controls", key, "with"], problem)
            leader_of[name] = leader
            groups.setdefault(leader, []).extend(_names(case, name, written, file, [key, "with"]))
    return groups


def _ganged(taps: list[Device]) -> list[Device]:
    """One control for all, over the range that they share."""
    if len(taps) < 2:
        return taps
    names = some(each.control.name for each in taps)
    lower, upper = max(t.control.lower for t in taps), min(t.control.upper for t in taps)
    if lower > upper:
        raise ValueError(f"{names} have no value in common")
    if len({each.control.initial for each in taps}) > 1:
        first = taps[0].control
        notify(f"{names} differ as given, and all start from {first.name} at {first.initial:g}")
    leader, *followers = (
        replace(each, control=replace(each.control, lower=lower, upper=upper))
        for each in taps
        if isinstance(each, TapControl)
    )
    return [replace(leader, followers=tuple(followers))]


def _control(name: str, offer: Offer, nodes: Nodes, asked: dict[str, Any]) -> Device:
    as_given = offer.place(Control(name, offer.initial, offer.initial))
    if isinstance(as_given, SourceControl):
        asked = asked | dict(zip(("min", "max"), source_range(name, offer, asked), strict=True))
    elif "power_factor" in asked:
        raise ValueError(f"{name} takes no power_factor, which is for a source under q:")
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
