"""The hashes of a dispatch: one that results store, and one that finds its compiled code."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from jaxorpd.grid.dispatch.definition import ENFORCED, Dispatch
from jaxorpd.support.programs import identity_of

# These fields of a dispatch decide no result.
_ONLY_SHOWN = "name file title summary best_known suggestions fixed_unenforced unchecked"
# Stored results and bounds.json hold fingerprints, so these lists must never change. Any other
# field counts too, but only where it differs from its default.
_RELEASED = {
    "Dispatch": "network devices siting.controls objectives vd_reference weights enforce_q_limits "
    "limits fixed_violations start siting conditions",
    "Network": "base_mva nodes buses generators branches",
    "Nodes": "kind load shunt start vm_min vm_max load_shares",
    "Buses": "ids node",
    "Generators": "ids node power q_min q_max p_min p_max",
    "Branches": "ids nodes admittance rating rated_by_current angle_limits",
    "Control": "name lower upper initial step unit choices",
    "VoltageControl": "control node",
    "TapControl": "control branch end offset slope followers",
    "ShuntControl": "control node admittance",
    "SourceControl": "control node power of_generators",
    "Violation": "what where value limit condition",
    "SitingAndSwitching": "fleets switching",
    "Fleet": "kind nodes units q_per_p most_total",
    "Switching": "radial branches when_open",
    "Radial": "switches loops count",
    "Conditions": "names weights facts powers out variant given sources scheduled branches "
    "variants controls picks initial each",
}
_LEFT_OUT = {
    "Dispatch": _ONLY_SHOWN,
    "SitingAndSwitching": "controls",  # they are listed with the devices' controls
    "Branches": "impedance",  # the admittances tell it
}


def fingerprint_of(dispatch: Dispatch) -> str:
    """A hash of all that decides a result, which is the same on every machine."""
    limits = dict(dispatch.limits)
    in_order: Any = [*(limits.pop(key) for key in ENFORCED), *sorted(limits.items())]
    digest = hashlib.sha256()
    for leaf in _leaves(dataclasses.replace(dispatch, limits=in_order)):
        # The last bits depend on the machine's mathematical library.
        is_inexact = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fc"
        rounded = np.round(leaf, 9) + 0 if is_inexact else leaf
        digest.update(repr(np.asarray(rounded).tolist()).encode() + b";")
    return digest.hexdigest()


def program_identity(dispatch: Dispatch) -> str:
    """An exact hash of all that the compiled evaluation depends on."""
    blank: dict[str, Any] = dict.fromkeys(_ONLY_SHOWN.split())
    return identity_of(dataclasses.replace(dispatch, **blank))


def _leaves(value: Any) -> Iterator[Any]:
    """The numbers, arrays and names in nested data, in a fixed order."""
    if dataclasses.is_dataclass(value):
        kind = type(value).__name__
        listed = _RELEASED.get(kind, "").split()
        yield from _leaves([attrgetter(name)(value) for name in listed])
        for field in dataclasses.fields(value):
            if field.name not in (*listed, *_LEFT_OUT.get(kind, "").split()):
                held = getattr(value, field.name)
                if not np.array_equal(held, field.default):  # type: ignore[arg-type]
                    yield from _leaves([kind, field.name, held])
    elif isinstance(value, Mapping):
        yield from _leaves([value[key] for key in sorted(value)])
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _leaves(each)
    elif value is not None:
        yield value
