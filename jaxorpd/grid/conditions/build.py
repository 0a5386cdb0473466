"""From a study's `[[conditions]]` and `outages` to a dispatch that has them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxorpd.conditions.entries import Entry, checked_weights, described, entries_of
from jaxorpd.grid.case import Case, few_of
from jaxorpd.grid.conditions.elements import Elements
from jaxorpd.grid.conditions.outages import Added, Outage, outage_of, single_outages
from jaxorpd.grid.conditions.per_condition_controls import SourceRanges, candidate_controls, leaders
from jaxorpd.grid.conditions.powers import Entries, Powers
from jaxorpd.grid.conditions.variants import limits_of, variant_of
from jaxorpd.grid.dispatch.conditions import NO_BRANCH, Conditions
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.network import FixedOutput, Network
from jaxorpd.grid.setup.controls import entry_of, plain_name
from jaxorpd.grid.setup.study_file import BALANCE, GridCondition, StudyFile
from jaxorpd.support.errors import notify
from jaxorpd.support.settings_file import SettingsFile

_AS_GIVEN = "base"
_MOST_VOLTAGES = 30_000_000  # nodes times conditions; their limits then take about 1 GB
_MOST_NAMED = 100


def with_conditions(
    dispatch: Dispatch,
    case: Case,
    outputs: Sequence[FixedOutput],
    study: StudyFile,
    file: SettingsFile,
) -> Dispatch:
    """The dispatch with the study's conditions. The case's network has the study's limits."""
    elements, network = Elements(case), case.network
    listed = entries_of(study.conditions, file, elements.column_of)
    listed = listed or [Entry(_AS_GIVEN, GridCondition(), {}, file.error)]
    added = single_outages(study.outages, case, elements, file) if study.outages else Added([], [])
    entries = listed + added.entries
    weights = checked_weights(entries, file)
    if len(entries) > (most := _MOST_VOLTAGES // len(network.nodes.kind)):
        problem = f"{len(entries):,} conditions are over this network's limit of {most:,}"
        raise file.error([], problem)
    outages = [outage_of(each, network, elements) for each in entries]
    for each, outage in zip(entries, outages, strict=True):
        own = each.keys.limits
        asks_for_q_limits = own and own.generator_q and "generator_q" in own.model_fields_set
        if asks_for_q_limits and not study.limits.generator_q:
            problem = "the study has dropped the Q limits, and a condition can only drop them"
            raise each.error(["limits", "generator_q"], problem)
        if outage.branches and dispatch.siting.switching:
            problem = "no branch can be out, since a radial state of the switches would lose load"
            raise each.error(["out"], problem)

    powers = Powers(entries, outages, elements, network, balances=study.gen_scale == BALANCE)
    columns, given, sources, scheduled = powers.as_columns()
    branches = np.unique([branch for each in outages for branch in each.branches]).astype(int)
    places = np.full((len(entries), max(len(each.branches) for each in outages)), NO_BRANCH)
    for row, outage in zip(places, outages, strict=True):
        row[: len(outage.branches)] = np.searchsorted(branches, outage.branches)
    variants, variant = _variants(entries, outages, elements, case, dispatch)

    keys = {plain_name(key): key for key in study.controls}
    asked = [entry_of(each.name, study.controls, keys) for each in dispatch.controls]
    leader, ranges = leaders(entries, powers.load), SourceRanges(entries, case, elements, powers)
    controls, picks = candidate_controls(entries, leader, dispatch, asked, ranges)
    apart = [c.name for c, k in zip(dispatch.controls, asked, strict=True) if k.get("each")]
    conditions = Conditions(
        names=tuple(each.name for each in entries),
        weights=weights,
        facts=tuple(_facts(entries, powers, leader if apart else np.arange(len(entries)))),
        powers=columns,
        out=places,
        variant=np.array(variant),
        given=given,
        sources=sources,
        scheduled=scheduled,
        branches=branches,
        variants=variants,
        controls=controls,
        picks=picks,
        initial=np.array([each.initial for each in dispatch.controls], float),
        each=tuple(apart),
    )
    if study.outages and not added.entries:
        notify("outages adds no condition, since every branch is excepted or splits the network")
    summary, unchecked = [described(conditions.names, weights)], []
    if apart:
        summary.append(f"A value for each condition with a weight: {few_of(apart)}")
    if added.splitting:
        splitting = few_of(added.splitting, _MOST_NAMED)
        summary.append(f"Outages left out, since each splits the network: {splitting}")
    if curved := powers.off_their_curves():
        unchecked.append(f"the capability curve of generator {few_of(curved, 3)} at other P")
        summary.append(f"Not checked: {unchecked[0]}")
    reported = powers.beyond_limits([each for each in outputs if each.what != "qg"])
    return replace(
        dispatch,
        conditions=conditions,
        summary=(*dispatch.summary, *summary),
        fixed_unenforced=tuple(reported),
        unchecked=(*dispatch.unchecked, *unchecked),
    )


def _variants(
    entries: Entries, outages: Sequence[Outage], elements: Elements, case: Case, dispatch: Dispatch
) -> tuple[tuple[Network, ...], list[int]]:
    """The distinct variants of the network, and which of them each condition has."""
    networks, found = [dispatch.network], []
    places: dict[tuple[str, tuple[int, ...]], int] = {("{}", ()): 0}
    for each, outage in zip(entries, outages, strict=True):
        rows = (elements.injections[k].generator for k in outage.injections)
        out = tuple(sorted(row for row in rows if row >= 0))
        key = limits_of(each.keys).model_dump_json(exclude_defaults=True), out
        if key not in places:
            places[key] = len(networks)
            networks.append(variant_of(each, case, dispatch.devices, out))
        found.append(places[key])
    return tuple(networks), found


def _facts(entries: Entries, powers: Powers, leader: np.ndarray) -> Iterator[dict[str, Any]]:
    for k, each in enumerate(entries):
        facts: dict[str, Any] = {"load_scale": each.keys.load_scale}
        facts["gen_scale"] = round(float(powers.gen_scale[k]), 9)
        if each.keys.out:
            facts["out"] = list(each.keys.out)
        if leader[k] != k:
            facts["follows"] = entries[leader[k]].name
        yield facts
