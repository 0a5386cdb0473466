"""The controls of a candidate: one for all conditions, or one for each that has a weight."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxorpd.conditions.entries import Entry
from jaxorpd.grid.case import Case
from jaxorpd.grid.conditions.elements import Elements
from jaxorpd.grid.conditions.powers import Powers
from jaxorpd.grid.dispatch import GridControl, SourceControl
from jaxorpd.grid.kinds.controls.source import source_range
from jaxorpd.grid.setup.study_file import GridCondition
from jaxorpd.problem.controls import Control
from jaxorpd.support.errors import unknown_name

Entries = Sequence[Entry[GridCondition]]


def leaders(
    entries: Entries, load: Float[np.ndarray, " condition"]
) -> Int[np.ndarray, " condition"]:
    """Whose values each takes: its own, or without a weight, those of the nearest load."""
    weighted = np.flatnonzero([each.keys.weight for each in entries]).tolist()
    named = {entries[k].name.casefold(): k for k in weighted}
    found = np.arange(len(entries))
    for k, each in enumerate(entries):
        asked = each.keys.follows.strip()
        if asked and each.keys.weight:
            raise each.error(["follows"], "only a condition with the weight 0 follows another")
        if asked and asked.casefold() not in named:
            known = [entries[k].name for k in weighted]
            raise each.error(
                ["follows"], str(unknown_name("condition with a weight", asked, known))
            )
        if not each.keys.weight:
            nearest = weighted[np.abs(load[weighted] - load[k]).argmin()]
            found[k] = named[asked.casefold()] if asked else nearest
    return found


def candidate_controls(
    entries: Entries,
    leader: Int[np.ndarray, " condition"],
    controls: Sequence[GridControl],
    asked: Sequence[Mapping[str, Any]],
    sources: "SourceRanges",
) -> tuple[tuple[Control, ...], Int[np.ndarray, "condition control"]]:
    """Also gives the ``picks`` of the conditions."""
    found: list[Control] = []
    picks, idle = (np.zeros((len(entries), len(controls)), kind) for kind in (int, bool))
    for k, (each, keys) in enumerate(zip(controls, asked, strict=True)):
        owners, copy = np.unique(leader * bool(keys.get("each")), return_inverse=True)
        picks[:, k] = len(found) + copy
        if isinstance(each, SourceControl):
            idle[:, k] = sources.is_out(each.control.name)
        for place, owner in enumerate(owners):
            control = each.control
            if isinstance(each, SourceControl) and "power_factor" in keys:
                control = sources.narrowed(control, keys, (copy == place) & ~idle[:, k])
            name = f"{control.name}@{entries[owner].name}" if keys.get("each") else control.name
            found.append(replace(control, name=name))
    return tuple(found), np.where(idle, len(found) + np.arange(len(controls)), picks)


class SourceRanges:
    """What the conditions do to the reactive sources that are controls."""

    def __init__(self, entries: Entries, case: Case, elements: Elements, powers: Powers) -> None:
        self._entries, self._offers = entries, case.offers
        self._elements, self._powers = elements, powers
        self._active: dict[str, Float[np.ndarray, " condition"]] = {}

    def is_out(self, name: str) -> Bool[np.ndarray, " condition"]:
        out = np.array([self._powers.is_out(k) for k in self._elements.of_source(name)])
        for row in np.flatnonzero(out.any(axis=0) & ~out.all(axis=0)).tolist():
            problem = f"the generators of {name} are one source, so all or none of them must be out"
            raise self._entries[row].error(["out"], problem)
        return out[0]

    def narrowed(
        self, control: Control, keys: Mapping[str, Any], where: Bool[np.ndarray, " condition"]
    ) -> Control:
        """A power factor must hold at the least P that the source has with this setting."""
        name = control.name
        if not where.any():
            return control
        if name not in self._active:
            units = [self._powers.of(k) for k in self._elements.of_source(name)]
            self._active[name] = np.abs(units).sum(axis=0)
        row = int(np.where(where, self._active[name], np.inf).argmin())
        offer = self._offers[name]._replace(active=float(self._active[name][row]))
        try:
            lower, upper = source_range(name, offer, dict(keys))
        except ValueError as error:
            raise self._entries[row].error([], str(error)) from None
        return replace(control, lower=lower, upper=upper)
