"""The lines that tell a user which controls and limits a study has."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxorpd.grid.case import Case, few_of
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.dispatch.device import Device
from jaxorpd.grid.dispatch.siting import DG
from jaxorpd.grid.flow.constraints import constraints_of_kind
from jaxorpd.grid.kinds.controls import CONTROLS
from jaxorpd.grid.kinds.limits import LIMITS
from jaxorpd.grid.network import PQ, USUAL_BAND, FixedOutput, Network
from jaxorpd.grid.setup.study_file import BALANCE, StudyFile
from jaxorpd.problem.controls import Control
from jaxorpd.support.text import plural


def summarise(
    dispatch: Dispatch, case: Case, outputs: Sequence[FixedOutput], settings: StudyFile
) -> Iterator[str]:
    """The lines of a study's summary. The case has NaN for the voltage limits that nobody gave."""
    yield _network_line(dispatch, settings)
    kinds = [describe_kind(kind, dispatch.devices) for kind in CONTROLS]
    kinds += _describe_siting(dispatch)
    if not any(each.lower < each.upper for each in dispatch.controls):
        kinds.append("none can move")
    yield "Controls: " + "; ".join(filter(None, kinds))
    remarks: dict[str, list[str]] = {}
    for name in (each.control.name for each in dispatch.devices):
        remarks.setdefault(case.offers[name].remark, []).append(name)
    for members in (each.members for each in dispatch.devices if len(each.members) > 1):
        gang = " with ".join(each.control.name for each in members)
        remarks.setdefault("Moved together", []).append(gang)
    yield from (f"{remark}: {few_of(names, 4)}" for remark, names in remarks.items() if remark)
    if dispatch.suggestions:
        ways = (f"{what}, by {entry}" for what, entry in dispatch.suggestions)
        yield "A study could turn on: " + "; ".join(ways)
    if case.unused:
        yield "Not used: " + "; ".join(case.unused)
    yield from _limits(dispatch, case.network, outputs)
    if dispatch.unchecked:
        yield "Not checked: " + "; ".join(dispatch.unchecked)


def describe_kind(kind: type[Device], devices: Sequence[Device]) -> str:
    """Such as "4 taps, 0.9 to 1.1 pu, continuous"; empty if there is none."""
    by_unit: dict[str, list[Control]] = {}
    for each in devices:
        if type(each) is kind:
            by_unit.setdefault(each.control.unit, []).append(each.control)
    return "; ".join(
        f"{_counted(len(alike), kind.label)}, "
        f"{_span([(each.lower, each.upper) for each in alike], unit)}, {_steps(alike)}"
        for unit, alike in by_unit.items()
    )


def _network_line(dispatch: Dispatch, settings: StudyFile) -> str:
    network, switching = dispatch.network, dispatch.siting.switching
    sizes = [
        _counted(int((network.buses.node >= 0).sum()), "bus"),
        _counted(int((network.generators.node >= 0).sum()), "generator"),
        _counted(
            len(network.branches.live) - (switching.radial.count if switching else 0), "branch"
        ),
    ]
    line = f"Network: {', '.join(sizes)} in service"
    if settings.load_scale != 1:
        line += f"; loads scaled by {settings.load_scale:g}"
    if settings.gen_scale != 1:
        by = "to the load" if settings.gen_scale == BALANCE else f"by {settings.gen_scale:g}"
        line += f"; scheduled generation scaled {by}"
    if network.nodes.load_shares is not None:
        following = int(network.nodes.load_shares.any(axis=(0, 1)).sum())
        line += f"; the load follows the voltage at {_counted(following, 'bus')}"
    return line


def _describe_siting(dispatch: Dispatch) -> Iterator[str]:
    for fleet in dispatch.siting.fleets:
        first, controls = fleet.units[0], dispatch.controls
        size, site, *factor = (controls[k] for k in (first.size, first.site, *first.others))
        noun = "new generator" if fleet.kind == DG else "new capacitor"
        parts = [_counted(len(fleet.units), noun), _span([(size.lower, size.upper)], size.unit)]
        if size.step:
            parts.append(_steps([size]))
        if np.isfinite(fleet.most_total):
            parts.append(f"{fleet.most_total:g} MW in all")
        if fleet.q_per_p:
            least = f"{math.cos(math.atan(fleet.q_per_p)):.6g}"
            span = f"{least} to {factor[0].upper:g}" if factor else least
            way = "supplying" if fleet.q_per_p > 0 else "drawing"
            parts.append(f"{way} Q at a power factor of {span}")
        yield ", ".join([*parts, f"at any of {_counted(len(site.choices), 'bus')}"])
    if dispatch.siting.switching:
        radial = dispatch.siting.switching.radial
        yield f"{_counted(len(radial.switches), 'switch')} on loops, with {radial.count} open"


def _limits(dispatch: Dispatch, network: Network, outputs: Sequence[FixedOutput]) -> Iterator[str]:
    enforced, reported = _voltage_limits(network), list[str]()
    q_limits = np.abs([network.generators.q_min, network.generators.q_max])
    if np.isfinite(q_limits[:, network.generators.node >= 0]).any():
        how = " by PV-to-PQ switching" if dispatch.enforce_q_limits else ""
        enforced.append(f"generator Q{how}")
        (enforced if dispatch.limits["slack_q"] else reported).append("slack Q")
    elif any(each.what == "qg" and np.isfinite([each.lower, each.upper]).any() for each in outputs):
        enforced.append("generator Q")
    (enforced if dispatch.limits["slack_p"] else reported).append("slack P")
    for kind in (kind for kind in LIMITS if kind.listed_as):
        for each in constraints_of_kind(kind, dispatch):
            words = kind.listed_as.format(**dispatch.limits)
            (enforced if each.enforced else reported).append(words)
    if dispatch.fixed_unenforced:
        reported.append("scheduled powers")
    yield "Limits enforced: " + ("; ".join(enforced) or "none")
    if reported:
        yield "Limits only reported: " + "; ".join(reported)


def _voltage_limits(network: Network) -> list[str]:
    nodes, at = network.nodes, network.buses.node[network.buses.node >= 0]
    at = at[nodes.kind[at] == PQ]
    if not len(at):
        return []
    bands = np.column_stack([nodes.vm_min[at], nodes.vm_max[at]])
    assumed = int(np.isnan(bands).any(axis=1).sum())
    bands = np.where(np.isnan(bands), USUAL_BAND, bands)
    note = f" (assumed at {_counted(assumed, 'bus')} that the file gives no limits for)"
    return [f"load voltages {_span(bands.tolist(), 'pu')}{note if assumed else ''}"]


def _span(ranges: Iterable[Sequence[float]], unit: str) -> str:
    distinct = {tuple(each) for each in ranges}
    span = f"{min(low for low, _ in distinct):g} to {max(high for _, high in distinct):g}"
    span = f"{unit} {span}" if unit == "position" else f"{span} {unit}"
    return span if len(distinct) == 1 else f"each in its own range within {span}"


def _steps(controls: Sequence[Control]) -> str:
    steps = {each.step for each in controls}
    if len(steps) > 1:
        return "some in steps" if 0 in steps else "in steps"
    return f"in steps of {max(steps):g}" if max(steps) else "continuous"


def _counted(count: int, noun: str) -> str:
    """A count without separators, which the summary uses between its items."""
    return f"{count} {plural(noun, count)}"
