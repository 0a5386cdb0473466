"""The lines that tell a user which controls and limits a study has."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxorpd.grid.case import Case, FixedOutput, some
from jaxorpd.grid.dispatch import Extra, GridControl, PlanControl, TapControl
from jaxorpd.grid.network import PQ, Network
from jaxorpd.grid.plan import DG, Plan
from jaxorpd.grid.setup.limits import USUAL_BAND
from jaxorpd.grid.setup.outputs import beyond_limits
from jaxorpd.grid.setup.study_file import BALANCE, StudyFile
from jaxorpd.problem.controls import Control

KINDS = {"vg": "generator voltage", "tap": "tap", "qc": "shunt", "q": "reactive source"}


def summarise(
    case: Case,
    network: Network,
    controls: Sequence[GridControl],
    outputs: Sequence[FixedOutput],
    extras: Sequence[Extra],
    plan: Plan | None,
    settings: StudyFile,
) -> tuple[str, ...]:
    """``network`` still has NaN for the voltage limits that nobody gave."""
    loops = plan.switching.radial.count if plan and plan.switching else 0
    sizes = [
        _counted(int((network.buses.node >= 0).sum()), "bus"),
        _counted(int((network.generators.node >= 0).sum()), "generator"),
        _counted(int((network.branches.nodes[:, 0] >= 0).sum()) - loops, "branch"),
    ]
    scale = f"; loads scaled by {settings.load_scale:g}" if settings.load_scale != 1 else ""
    if settings.gen_scale != 1:
        by = "to the load" if settings.gen_scale == BALANCE else f"by {settings.gen_scale:g}"
        scale += f"; scheduled generation scaled {by}"
    kinds = [describe_kind(kind, controls) for kind in KINDS]
    remarks: dict[str, list[str]] = {}
    kinds += _describe_plan(plan, [each.control for each in controls]) if plan else []
    for name in (each.control.name for each in controls if not isinstance(each, PlanControl)):
        remarks.setdefault(case.offers[name].remark, []).append(name)
    for each in controls:
        if isinstance(each, TapControl) and each.followers:
            gang = " with ".join(tap.control.name for tap in (each, *each.followers))
            remarks.setdefault("Moved together", []).append(gang)
    if network.nodes.load_shares is not None:
        following = int(network.nodes.load_shares.any(axis=(0, 1)).sum())
        scale += f"; the load follows the voltage at {_counted(following, 'bus')}"
    if not any(each.control.lower < each.control.upper for each in controls):
        kinds.append("none can move")
    return (
        f"Network: {', '.join(sizes)} in service{scale}",
        "Controls: " + "; ".join(filter(None, kinds)),
        *(f"{remark}: {some(names, 4)}" for remark, names in remarks.items() if remark),
        *["A study could turn on: " + "; ".join(map("{0[0]}, by {0[1]}".format, extras))]
        * bool(extras),
        *["Not used: " + "; ".join(case.unused)] * bool(case.unused),
        *_limits(network, outputs, settings),
        *["Not checked: " + "; ".join(case.unchecked)] * bool(case.unchecked),
    )


def describe_kind(kind: str, controls: Sequence[GridControl]) -> str:
    """Such as "4 taps, 0.9 to 1.1 pu, continuous"; empty if there is none."""
    by_unit: dict[str, list[Control]] = {}
    for each in controls:
        if each.control.name.startswith(f"{kind}:"):
            by_unit.setdefault(each.control.unit, []).append(each.control)
    return "; ".join(
        f"{_counted(len(alike), KINDS[kind])}, "
        f"{_span([(each.lower, each.upper) for each in alike], unit)}, {_steps(alike)}"
        for unit, alike in by_unit.items()
    )


def _describe_plan(plan: Plan, controls: Sequence[Control]) -> Iterator[str]:
    for fleet in plan.fleets:
        size, site, *factor = (controls[k] for k in (*fleet.units[0][:2], *fleet.units[0].others))
        noun = "new generator" if fleet.kind == DG else "new capacitor"
        parts = [_counted(len(fleet.units), noun), _span([(size.lower, size.upper)], size.unit)]
        parts += [_steps([size])] * bool(size.step)
        parts += [f"{fleet.most_total:g} MW in all"] * bool(np.isfinite(fleet.most_total))
        if fleet.has_q:
            least = f"{math.cos(math.atan(fleet.q_per_p)):.6g}"
            span = f"{least} to {factor[0].upper:g}" if factor else least
            parts.append(
                f"{'supplying' if fleet.q_per_p > 0 else 'drawing'} Q at a power factor of {span}"
            )
        yield ", ".join([*parts, f"at any of {_counted(len(site.choices), 'bus')}"])
    if plan.switching:
        radial = plan.switching.radial
        yield f"{_counted(len(radial.switches), 'switch')} on loops, with {radial.count} open"


def _limits(network: Network, outputs: Sequence[FixedOutput], settings: StudyFile) -> Iterator[str]:
    limits = settings.limits
    enforced, reported = _voltage_limits(network), list[str]()
    q_limits = np.abs([network.generators.q_min, network.generators.q_max])
    if np.isfinite(q_limits[:, network.generators.node >= 0]).any():
        how = " by PV-to-PQ switching" if settings.enforce_q_limits else ""
        enforced.append(f"generator Q{how}")
        (enforced if limits.slack_q else reported).append("slack Q")
    elif any(each.what == "qg" and np.isfinite([each.lower, each.upper]).any() for each in outputs):
        enforced.append("generator Q")
    (enforced if limits.slack_p else reported).append("slack P")
    if np.isfinite(network.branches.rating).any():
        (enforced if limits.branches else reported).append("branch ratings")
    if network.branches.angle_limits is not None:
        (enforced if limits.branches else reported).append("branch angles")
    if any(not each.what.startswith("qg") for each in beyond_limits(outputs)):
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
    return [f"load voltages {_span(bands.tolist(), 'pu')}{note * bool(assumed)}"]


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
    plural = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count} {noun}{plural * (count != 1)}"
