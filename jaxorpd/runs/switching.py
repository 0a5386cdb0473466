"""Studies in which a generator at its Q limit gives up its set-point."""

import functools

import numpy as np

from jaxorpd.problem.base import Problem


def switches(study: Problem) -> bool:
    dispatch = getattr(study, "dispatch", None)
    return dispatch is not None and dispatch.enforce_q_limits


@functools.lru_cache(maxsize=16)
def smooth_equivalent(study: Problem) -> Problem:
    """The study with its Q limits as constraints, if that has the same feasible points.

    It has when every generator that can switch has a continuous set-point: a switched one is the
    same as one that is set to the voltage that it really holds. Switching would hide from a
    gradient what a lower set-point gains.

    A set-point that serves several conditions is another matter, since switching then gives more
    freedom. The smooth study is still the best start.
    """
    if not switches(study):
        return study
    from jaxorpd.grid.dispatch import VoltageControl
    from jaxorpd.grid.network import PV
    from jaxorpd.grid.study import DispatchStudy

    assert isinstance(study, DispatchStudy)
    dispatch = study.dispatch
    if dispatch.conditions:
        return study.changed(enforce_q_limits=False)
    generators, kind = dispatch.network.generators, dispatch.network.nodes.kind
    limited = (generators.node >= 0) & np.isfinite([generators.q_min, generators.q_max]).any(axis=0)
    free = {
        each.node
        for each in dispatch.controls
        if isinstance(each, VoltageControl)
        and each.control.lower < each.control.upper
        and not each.control.step
    }
    if all(node in free for node in generators.node[limited].tolist() if kind[node] == PV):
        return study.changed(enforce_q_limits=False)
    return study
