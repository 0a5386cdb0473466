"""The tap changers of a pandapower net: each is a control, or has a reason why it is none."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxorpd.grid.case import few_of
from jaxorpd.grid.dispatch.device import Offer
from jaxorpd.grid.io.pandapower.checks import flags, numbers
from jaxorpd.grid.io.pandapower.solved import Solved
from jaxorpd.grid.kinds.controls import TapControl
from jaxorpd.grid.network import Network
from jaxorpd.support.errors import notify

# A control's name, and its offer or the reason why it is none. A second sentence is the remedy.
Offers = Iterator[tuple[str, Offer | str]]
IDLE, NO_TAP = "it is out of service or not supplied", "it has no tap changer"
_NO_TYPE = (
    "pandapower ignores a tap whose tap_changer_type is not set. To make it a ratio tap, "
    'name it under [controls] in a study file, or set tap_changer_type to "Ratio"'
)


class _Tap(NamedTuple):
    """A transformer's columns ``tap_...``, with NaN for a number that it lacks."""

    changer_type: str
    side: str
    dependency_table: bool
    at_star_point: bool
    pos: float
    neutral: float
    min: float
    max: float
    step_percent: float
    step_degree: float


def taps(solved: Solved, network: Network, name: str) -> Offers:
    table = solved.net[name]
    branch_of = {each: row for row, each in enumerate(network.branches.ids)}
    outside = []
    for index, tap in zip(solved.ids[name], _read(table), strict=True):
        element, control = f"{name}.{index}", f"tap:{name}.{index}"
        branch = branch_of.get(f"{element}.{tap.side}", branch_of.get(f"{element}.hv"))
        branch = branch_of[element] if branch is None else branch
        is_idle = network.branches.nodes[branch, 0] < 0
        reason = IDLE if is_idle else _why_no_control(tap, name)
        yield control, reason or _offer(tap, branch)
        lowest, highest = (tap.max, tap.min) if tap.min > tap.max else (tap.min, tap.max)
        if not is_idle and (tap.pos < lowest or tap.pos > highest):
            outside.append(element)
    if outside:
        notify(f"tap_pos is outside tap_min to tap_max: {few_of(outside)}")
    for row in np.flatnonzero(np.isfinite(numbers(table, "tap2_pos"))).tolist():
        yield f"tap2:{name}.{solved.ids[name][row]}", "it is a second tap changer"


def as_ratio_taps(table: Any, name: str, named: Collection[str]) -> dict[int, dict[str, str]]:
    """The cells to change, so that the taps which a study names act, in pandapower too."""
    return {
        index: {"tap_changer_type": "Ratio"}
        for index, tap in zip(table.index, _read(table), strict=True)
        if f"tap:{name}.{index}" in named and _why_no_control(tap, name) == _NO_TYPE
    }


def _read(table: Any) -> list[_Tap]:
    names = [f"tap_{each}" for each in _Tap._fields]
    columns = [
        *([str(cell) for cell in table.get(each, [None] * len(table))] for each in names[:2]),
        *(flags(table, each).tolist() for each in names[2:4]),
        *(numbers(table, each).tolist() for each in names[4:]),
    ]
    return [_Tap._make(row) for row in zip(*columns, strict=True)]


def _why_no_control(tap: _Tap, name: str) -> str:
    """Why the tap cannot be a control, or nothing if it can."""
    has_side = tap.side in (("hv", "mv", "lv") if name == "trafo3w" else ("hv", "lv"))
    if has_side and tap.dependency_table:
        return "its ratio and impedance come from a characteristic table"
    if has_side and tap.changer_type == "Ideal":
        return "it is an ideal phase shifter"
    given = {
        "tap_side": has_side,
        "tap_neutral": np.isfinite(tap.neutral),
        "tap_step_percent": np.isfinite(tap.step_percent) and tap.step_percent != 0,
    }
    if missing := " and ".join(column for column, is_given in given.items() if not is_given):
        is_off_neutral = abs(tap.pos - np.nan_to_num(tap.neutral)) > 0
        if is_off_neutral or abs(tap.max - tap.min) > 0:
            return f"pandapower ignores the tap_pos of a tap without {missing}. Set {missing}"
        return NO_TAP
    if tap.changer_type not in ("Ratio", "Symmetrical") and not tap.at_star_point:
        return _NO_TYPE
    return "its tap is at the star point" if tap.at_star_point else ""


def _offer(tap: _Tap, branch: int) -> Offer:
    slope = tap.step_percent / 100 * np.exp(1j * np.deg2rad(np.nan_to_num(tap.step_degree)))
    end, offset = int(tap.side != "hv"), complex(1 - slope * tap.neutral)
    make = partial(TapControl, branch=branch, end=end, offset=offset, slope=complex(slope))
    known = bool(np.isfinite([tap.min, tap.max]).all())
    first, last = sorted((tap.min, tap.max)) if known else (None, None)
    initial = tap.pos if np.isfinite(tap.pos) else tap.neutral
    return Offer(make, initial, "position", first, last, 1.0, known, whole_steps=True)
