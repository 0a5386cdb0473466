"""Combines a candidate's evaluations in all conditions: mean objectives, and every limit."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, TypeVar, overload

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxorpd.problem.condition_results import WORST
from jaxorpd.problem.evaluation import Evaluation, Limits
from jaxorpd_kernels.arrays import namespace

In = TypeVar("In")
Out = TypeVar("Out")
Weights = Float[np.ndarray, " condition"]  # they add up to 1
_TIE = 0.1  # of a tolerance


def in_one_condition(objectives: Sequence[str]) -> tuple[str, ...]:
    """The objectives to compute in each condition: `lindex_worst` needs `lindex` there."""
    return tuple(dict.fromkeys(name.removesuffix(WORST) for name in objectives))


def overall(
    name: str, values: Float[Any, "*pop condition"], weights: Weights
) -> Float[Any, "*pop"]:
    """An objective over the conditions that have a weight: its mean, or its worst value."""
    counted = np.flatnonzero(weights)
    if name.endswith(WORST):
        return values[..., counted].max(axis=-1)
    return (namespace(values).take(values, counted, axis=-1) * weights[counted]).sum(axis=-1)


def combined(
    each: Evaluation, weights: Weights, objectives: Sequence[str], excess: Float[Array, " pop"]
) -> Evaluation:
    """One evaluation of arrays that begin ``[pop, condition]``. ``excess`` is counted once."""
    xp, counted = namespace(each.converged), np.flatnonzero(weights)
    converged, parts = each.converged.all(axis=1), {n: n.removesuffix(WORST) for n in objectives}

    def terms(name: str) -> Float[Array, "pop term"]:
        assert each.terms is not None
        own = each.terms[parts[name]][:, counted]
        return _flat(own if name.endswith(WORST) else own * weights[counted, None])

    return Evaluation(
        objectives={
            name: xp.where(converged, overall(name, each.objectives[part], weights), np.nan)
            for name, part in parts.items()
        },
        violation=xp.where(converged, each.violation.sum(axis=1) + excess, np.inf),
        converged=converged,
        feasible=each.feasible.all(axis=1) & (excess == 0),
        strict_violation=xp.where(converged, each.strict_violation.sum(axis=1) + excess, np.inf),
        terms=None if each.terms is None else {name: terms(name) for name in objectives},
        limited=None if each.limited is None else _flat(each.limited),
    )


def binding(
    beyond: Float[np.ndarray, "side condition limit"],
    elsewhere: Float[np.ndarray, "side condition limit"],
    weights: Weights,
    settings: Int[np.ndarray, " condition"],
) -> Bool[np.ndarray, "side condition limit"]:
    """Which limits are just met in which conditions. ``beyond`` is their excess, in tolerances.

    Many conditions hardly change a limit, as at a bus far from an outage. They show by having the
    same ``settings``, and the same excess ``elsewhere``, at another candidate. Only the tightest
    of them counts as binding, and in a tie that is one with a weight.
    """
    is_met = np.abs(beyond) <= 1
    room = np.where(is_met, np.maximum(-beyond, 0) + _TIE * (weights == 0)[:, None], np.inf)
    first = room.argmin(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):  # a limit may be infinite
        is_twin = np.abs(elsewhere - np.take_along_axis(elsewhere, first, axis=1)) <= 1
    is_twin &= (settings[:, None] == settings[first]) & (np.arange(len(weights))[:, None] != first)
    return is_met & ~is_twin


def joined_limits(each: Sequence[Limits], names: Sequence[str]) -> Limits:
    """The limits of all conditions in one list. Each has the same ones, with its own bounds."""
    lower, upper, tolerance = (np.concatenate([one[k] for one in each]) for k in (1, 2, 3))
    return Limits(_LimitNames(each[0].names, names), lower, upper, tolerance)


class _LimitNames(Sequence[str]):
    """The names of joined limits, made as they are read, since a year of hours has millions."""

    def __init__(self, limits: Sequence[str], conditions: Sequence[str]) -> None:
        self._limits, self._conditions = limits, conditions

    def __len__(self) -> int:
        return len(self._limits) * len(self._conditions)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        condition, limit = divmod(range(len(self))[index], len(self._limits))
        return f"{self._limits[limit]}@{self._conditions[condition]}"


def _flat(array: Float[Array, "pop condition column"]) -> Float[Array, "pop condition*column"]:
    return array.reshape(len(array), array.shape[1] * array.shape[2])


def in_groups(function: Callable[[In], Out], candidates: In, most: int) -> Out:
    """Apply ``function`` to groups of at most ``most``. All arrays have the candidates first."""
    arrays = jax.tree.leaves(candidates)
    count = len(arrays[0])
    if count <= most:
        return function(candidates)
    groups = math.ceil(count / most)
    size = math.ceil(count / groups)
    if all(namespace(each) is np for each in arrays):
        cuts = (itemgetter(slice(first, first + size)) for first in range(0, count, size))
        parts = [function(jax.tree.map(cut, candidates)) for cut in cuts]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)
    padded = np.minimum(np.arange(groups * size), count - 1).reshape(groups, size)
    out = lax.map(function, jax.tree.map(itemgetter(padded), candidates))
    return jax.tree.map(lambda a: a.reshape(groups * size, *a.shape[2:])[:count], out)
