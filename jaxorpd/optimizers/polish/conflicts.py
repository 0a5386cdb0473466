"""Explains why no setting serves all conditions: some fail alone, or a few conflict."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxorpd.optimizers.evaluated import Controls
from jaxorpd.problem.base import Problem

_MOST_ALONE = 40
_MOST_TOGETHER = 6


class Attempt(NamedTuple):
    x: Controls
    conflict: list[dict[str, Any]]  # empty if the limits hold
    affordable: int  # the number of such attempts that take a few seconds


def conflicts(
    problem: Problem, x: Controls, attempt: Callable[[Problem, Controls], Attempt]
) -> Iterator[dict[str, Any]]:
    """The limits of each conflict, with its conditions as ``among``. Attempts start from ``x``."""
    subsets = problem.capabilities.subsets
    assert subsets is not None

    def tried(kept: Sequence[int]) -> Attempt:
        return attempt(subsets.alone(kept), x)

    def limits(kept: Sequence[int], found: Attempt) -> list[dict[str, Any]]:
        among = [problem.conditions[k] for k in sorted(kept)]
        return [each | {"among": list(among)} for each in found.conflict]

    violation = subsets.violations(x[None])
    waiting = [k for k in np.argsort(-violation, kind="stable").tolist() if violation[k] > 0]
    served: dict[int, Attempt] = {}
    failed, most = list[int](), _MOST_ALONE
    while waiting and len(served) + len(failed) < most:
        found = tried([k := waiting.pop(0)])
        most = min(most, max(found.affordable, 2))
        if found.conflict:
            failed.append(k)
            yield from limits([k], found)
        else:
            served[k], others = found, subsets.violations(found.x[None])
            waiting = [k for k in waiting if others[k] > 0]

    if not served:
        return
    # Start with one feasible condition, and add the most violated one until there is a conflict.
    first, found = next(iter(served.items()))
    kept = [first]
    while not found.conflict:
        violation = subsets.violations(found.x[None])
        violation[[*kept, *failed, *waiting]] = 0
        if not violation.any() or len(kept) == _MOST_TOGETHER:
            return
        kept.append(int(violation.argmax()))
        found = tried(kept)
    for k in kept[:-1] if len(kept) > 2 else ():  # The last one is known to be needed.
        if (fewer := tried([each for each in kept if each != k])).conflict:
            kept, found = [each for each in kept if each != k], fewer
    yield from limits(kept, found)
