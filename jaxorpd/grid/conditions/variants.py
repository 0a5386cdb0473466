"""The network in a condition that has limits of its own, or generators out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxorpd.conditions.entries import Entry
from jaxorpd.grid.case import Case
from jaxorpd.grid.dispatch.device import Device
from jaxorpd.grid.kinds.controls import VoltageControl
from jaxorpd.grid.network import PQ, PV, Network
from jaxorpd.grid.setup.limits import with_every_voltage_limit, with_study_limits
from jaxorpd.grid.setup.study_file import ConditionLimits, GridCondition


def limits_of(keys: GridCondition) -> ConditionLimits:
    """A condition's limits, with the ``vm_min`` and ``vm_max`` that a table gives beside them."""
    band = keys.model_dump(include={"vm_min", "vm_max"}, exclude_none=True)
    return (keys.limits or ConditionLimits()).model_copy(update=band)


def variant_of(
    entry: Entry[GridCondition], case: Case, devices: Sequence[Device], out: Sequence[int]
) -> Network:
    """The case's network with a condition's limits, and without the generators ``out``."""
    limits = limits_of(entry.keys)
    own = with_study_limits(case, limits, entry.error)
    is_out = np.isin(np.arange(len(own.generators.ids)), out)
    node = np.where(is_out, -1, own.generators.node)
    kind = own.nodes.kind
    kind = np.where((kind == PV) & ~np.isin(np.arange(len(kind)), node), PQ, kind)
    own = replace(
        own,
        nodes=replace(own.nodes, kind=kind, load_shares=case.load_shares(kind)),
        generators=replace(own.generators, node=node, power=own.generators.power * ~is_out),
        branches=replace(own.branches, rating=own.branches.rating * limits.rating_scale),
    )
    return _with_set_point_limits(with_every_voltage_limit(own, ()), case.network, devices)


def _with_set_point_limits(own: Network, study: Network, devices: Sequence[Device]) -> Network:
    """Give each controlled bus its set-point's range, unless the condition passes that."""
    usual = with_every_voltage_limit(study, ()).nodes
    vm_min, vm_max = own.nodes.vm_min.copy(), own.nodes.vm_max.copy()
    for each in devices:
        if isinstance(each, VoltageControl) and own.nodes.kind[each.node] != PQ:
            lower = vm_min, usual.vm_min, each.control.lower
            upper = vm_max, usual.vm_max, each.control.upper
            for band, before, end in (lower, upper):
                move = band[each.node] - before[each.node]
                band[each.node] = (max if move > 0 else min)(band[each.node], end) if move else end
    return replace(own, nodes=replace(own.nodes, vm_min=vm_min, vm_max=vm_max))
