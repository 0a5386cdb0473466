"""Stored results name their study by its fingerprint, so a released one must never change."""

from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from jaxorpd.grid.dispatch.fingerprint import fingerprint_of
from jaxorpd.grid.kinds.controls import ShuntControl
from jaxorpd.grid.load import load_dispatch
from jaxorpd.runs.load import locate

SAMPLES = Path(__file__).parents[1] / "samples"
RELEASED = {
    "ieee30_14": "1b6ffc6207c4e26a",
    "ieee30_19": "94b494100c69993c",
    "ieee57_25": "e7fe16e847069e6c",
    "ieee118_77": "a493911612ad4a36",
    "ieee118_popso": "7f40903540acb909",
    "radial33_capacitors": "ed7e3848109daadf",
    "radial33_dg": "8beead7a18821a37",
    "radial33_switches": "4bef2622e45270bb",
    "radial69_dg": "ceed9873a3509065",
    "dispatch-study-v1.toml": "f14e97b7c8acbaec",
    "conditions-study-v1.toml": "05f8ca1063287817",
}


@pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
@pytest.mark.parametrize("name", RELEASED)
def test_a_released_study_keeps_its_fingerprint(name):
    path = SAMPLES / name if name.endswith(".toml") else locate(name)
    assert fingerprint_of(load_dispatch(path, {})).startswith(RELEASED[name])


def test_a_new_field_or_limit_counts_only_where_it_is_used():
    given = load_dispatch(locate("ieee30_19"), {})
    *others, last = given.devices
    later = dataclass(frozen=True)(
        type("ShuntControl", (ShuntControl,), {"__annotations__": {"ramp": float}, "ramp": 0.0})
    )
    unused, used = (replace(given, devices=(*others, later(**vars(last), ramp=r))) for r in (0, 1))
    limited = replace(given, limits={**given.limits, "flicker": 2})
    assert fingerprint_of(unused) == fingerprint_of(given)
    assert len({fingerprint_of(each) for each in (given, used, limited)}) == 3
