"""Chooses a study's controls among those that its network offers."""

from dataclasses import replace
from typing import Any

from jaxorpd.grid.case import Case, few_of
from jaxorpd.grid.dispatch.device import ControlEntry, Device, Offer
from jaxorpd.grid.kinds.controls import CONTROLS, SourceControl, TapControl
from jaxorpd.grid.kinds.controls.source import NoRange
from jaxorpd.grid.network import Network
from jaxorpd.grid.setup.study_file import ControlRange
from jaxorpd.problem.controls import Control
from jaxorpd.problem.names import ControlName
from jaxorpd.support.errors import notify, unknown_name
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.text import plain_punctuation

_MOST_STEPS = 1e9
Entries = dict[str, ControlRange]  # the table [controls], by its keys as they are written


def choose_controls(case: Case, entries: Entries, file: SettingsFile) -> tuple[Device, ...]:
    """The controls in the order of first mention. The case's network has the study's limits."""
    keys: dict[str, str] = {}  # as written, by plain name
    for key in entries:
        if keys.setdefault(plain_name(key), key) != key:
            raise file.error(["controls", key], "it is given twice")
    names = [name for plain, key in keys.items() for name in _names(case, plain, key, file, [key])]
    followers = _followers(case, entries, keys, file)
    following = {name for group in followers.values() for name in group}
    devices, unlimited = [], {}
    for name in dict.fromkeys(name for name in names if name not in following):
        entry = entry_of(name, entries, keys)
        group = [name, *followers.get(name, ())] if entry["use"] else []
        try:
            devices += _ganged([_device(n, case.offers[n], entry, case.network) for n in group])
        except ValueError as error:
            problem = file.error(["controls", _keys_of(name, keys)[-1]], str(error))
            if name in keys or not isinstance(error, NoRange):
                raise problem from None
            unlimited[name] = problem
    if unlimited and not any(isinstance(each, SourceControl) for each in devices):
        raise next(iter(unlimited.values()))
    if unlimited:
        notify(
            f"q:* leaves out {few_of(unlimited)}, for lack of Q limits. "
            "To move them too, give a power_factor, or a min and max"
        )
    return tuple(devices)


def entry_of(name: str, entries: Entries, keys: dict[str, str]) -> dict[str, Any]:
    """All that a study says of one control. Its own entry refines the `*` entry of its kind."""
    entry: dict[str, Any] = {}
    for key in _keys_of(name, keys):
        entry |= entries[key].model_dump(exclude_none=True)
    return entry


def named_controls(entries: Entries) -> frozenset[str]:
    groups = ((key, *(entry.followers or ())) for key, entry in entries.items() if entry.use)
    return frozenset(plain_name(key) for group in groups for key in group)


def plain_name(key: str) -> str:
    """A name in lower case, without spaces or typographic dashes."""
    return "".join(plain_punctuation(key).lower().split())


def _keys_of(name: str, keys: dict[str, str]) -> list[str]:
    return [keys[each] for each in (f"{ControlName.parse(name).prefix}:*", name) if each in keys]


def _names(case: Case, name: str, key: str, file: SettingsFile, at: list[str]) -> list[str]:
    """The controls that one key stands for."""
    whole_kinds = [f"{kind.prefix}:*" for kind in CONTROLS]
    if name in whole_kinds:
        start = name.removesuffix("*")
        return [n for n, offer in case.offers.items() if offer.by_default and n.startswith(start)]
    if name in case.offers:
        return [name]
    start, _, end = name.removeprefix("tap:").partition("-")
    if name in case.refusals:
        problem = case.refusals[name]
    elif f"tap:{end}-{start}" in case.offers:
        problem = f"the network has this branch as {end}-{start}, and its tap is at bus {end}"
    else:
        usual_first = sorted(case.offers, key=lambda each: not case.offers[each].by_default)
        problem = str(unknown_name("control", key, [*whole_kinds, *usual_first]))
    raise file.error(["controls", *at], problem)


def _followers(
    case: Case, entries: Entries, keys: dict[str, str], file: SettingsFile
) -> dict[str, list[str]]:
    """The taps that each named tap takes with it."""
    leader_of: dict[str, str] = {}
    groups: dict[str, list[str]] = {}
    for leader, key in keys.items():
        for written in (entries[key].followers or ()) if entries[key].use else ():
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
    """One control for several taps, over the range that they share."""
    if len(taps) < 2:
        return taps
    names = few_of(each.control.name for each in taps)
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


def _device(name: str, offer: Offer, entry: ControlEntry, network: Network) -> Device:
    """The offered control, with the range and the step that the study gives it."""
    as_given = offer.make(Control(name, offer.initial, offer.initial))
    lower, upper = as_given.range_for(offer, entry, network)
    step = entry.get("step", offer.step)
    if lower > upper:
        raise ValueError(f"{name} has min {lower:g} above max {upper:g}")
    if step and (step > (upper - lower) * (1 + 1e-9) > 0 or upper - lower > _MOST_STEPS * step):
        raise ValueError(f"a step of {step:g} does not suit {name}, from {lower:g} to {upper:g}")
    device = offer.make(Control(name, lower, upper, offer.initial, step, offer.unit))
    device.check(offer)
    return device
