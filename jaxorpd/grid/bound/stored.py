"""The built-in studies' bounds. Each is found by its study's contents, and never by a name."""

from dataclasses import replace

import numpy as np

from jaxorpd.grid.dispatch import Dispatch, VoltageControl
from jaxorpd.grid.network import PV
from jaxorpd.grid.study import fingerprint_of
from jaxorpd.problem.bound import LossBound, at_least, stored_bounds


def stored_bound(dispatch: Dispatch) -> LossBound | None:
    # Counting comes first, since a large network's fingerprint takes a while.
    alike = [e for e in stored_bounds().values() if e["buses"] == len(dispatch.network.buses.ids)]
    key = key_of(dispatch) if alike else ""
    return next((at_least(e["loss"], e["relaxation"]) for e in alike if e["key"] == key), None)


def key_of(dispatch: Dispatch) -> str:
    """A fingerprint without the settings that leave the relaxation as it is."""
    controlled = {each.node for each in dispatch.controls if isinstance(each, VoltageControl)}
    # A switched generator stays within its control's range, so only the others gain any freedom.
    may_gain = not controlled >= set(np.flatnonzero(dispatch.network.nodes.kind == PV).tolist())
    plain = replace(
        dispatch,
        objectives=(),
        vd_reference=1.0,
        weights=(1.0, 0.0, 0.0),
        enforce_q_limits=dispatch.enforce_q_limits and may_gain,
    )
    return fingerprint_of(plain)
