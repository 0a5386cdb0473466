"""The controls of a candidate: one for all conditions, or one for each that has a weight."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxorpd.grid.case import Case
from jaxorpd.grid.conditions.elements import Elements
from jaxorpd.grid.conditions.powers import Entries, Powers, Values
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.dispatch.device import ControlEntry
from jaxorpd.grid.kinds.controls import SourceControl
from jaxorpd.problem.controls import Control
from jaxorpd.support.errors import unknown_name

Leaders = Int[np.ndarray, " condition"]  # The condition whose values each one takes.


def leaders(entries: Entries, load: Values) -> Leaders:
    """A condition leads itself. Without a weight, it follows the one named or nearest in load."""
    weighted = np.flatnonzero([each.keys.weight for each in entries]).tolist()
    named = {entries[k].name.casefold(): k for k in weighted}
    found = np.arange(len(entries))
    for k, each in enumerate(entries):
        asked = each.keys.follows.strip()
        if asked and each.keys.weight:
            raise each.error(["follows"], "only a condition with the weight 0 follows another")
        if asked and asked.casefold() not in named:
            known = [entries[k].name for k in weighted]
            unknown = unknown_name("condition with a weight", asked, known)
            raise each.error(["follows"], str(unknown))
        if not each.keys.weight:
            nearest = weighted[np.abs(load[weighted] - load[k]).argmin()]
            found[k] = named[asked.casefold()] if asked else nearest
    return found


def candidate_controls(
    entries: Entries,
    leader: Leaders,
    dispatch: Dispatch,
    asked: Sequence[ControlEntry],
    ranges: "SourceRanges",
) -> tuple[tuple[Control, ...], Int[np.ndarray, "condition control"]]:
    """The ``controls`` and the ``picks`` of the conditions."""
    found: list[Control] = []
    picks = np.zeros((len(entries), len(dispatch.controls)), int)
    is_out = np.zeros(picks.shape, bool)
    sources = {k: d for k, d in enumerate(dispatch.devices) if isinstance(d, SourceControl)}
    for k, (shared, keys) in enumerate(zip(dispatch.controls, asked, strict=True)):
        owner_of = leader if keys.get("each") else np.zeros_like(leader)
        owners, copy = np.unique(owner_of, return_inverse=True)
        picks[:, k] = len(found) + copy
        if k in sources:
            is_out[:, k] = ranges.is_out(shared.name)
        for place, owner in enumerate(owners):
            control = shared
            if k in sources and "power_factor" in keys:
                control = ranges.narrowed(sources[k], keys, (copy == place) & ~is_out[:, k])
            condition = entries[owner].name if keys.get("each") else ""
            found.append(replace(control, name=str(shared.parts._replace(condition=condition))))
    return tuple(found), np.where(is_out, len(found) + np.arange(picks.shape[1]), picks)


class SourceRanges:
    """What the conditions do to the reactive sources that are controls."""

    def __init__(self, entries: Entries, case: Case, elements: Elements, powers: Powers) -> None:
        self._entries, self._case, self._elements, self._powers = entries, case, elements, powers
        self._active: dict[str, Values] = {}

    def is_out(self, name: str) -> Bool[np.ndarray, " condition"]:
        out = np.array([self._powers.is_out(k) for k in self._elements.of_source(name)])
        if (is_partly_out := out.any(axis=0) & ~out.all(axis=0)).any():
            problem = f"the generators of {name} are one source, so all or none of them must be out"
            raise self._entries[int(is_partly_out.argmax())].error(["out"], problem)
        return out[0]

    def narrowed(
        self, source: SourceControl, keys: ControlEntry, where: Bool[np.ndarray, " condition"]
    ) -> Control:
        """The control with a range that keeps its power factor at its least P in ``where``."""
        name = source.control.name
        if not where.any():
            return source.control
        if name not in self._active:
            units = [self._powers.of(k) for k in self._elements.of_source(name)]
            self._active[name] = np.abs(units).sum(axis=0)
        row = int(np.where(where, self._active[name], np.inf).argmin())
        offer = self._case.offers[name]._replace(active=float(self._active[name][row]))
        try:
            lower, upper = source.range_for(offer, keys, self._case.network)
        except ValueError as error:
            raise self._entries[row].error([], str(error)) from None
        return replace(source.control, lower=lower, upper=upper)
