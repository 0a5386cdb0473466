"""Where no setting serves all conditions: those that fail alone, and a few that conflict."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxorpd.optimizers.polish.local import Controls
from jaxorpd.problem.base import Problem

_MOST_ALONE = 40
_MOST_TOGETHER = 6


class Attempt(NamedTuple):
    x: Controls
    conflict: list[dict[str, Any]]  # empty if the limits hold
    affordable: int  # about so many such attempts take a few seconds


def conflicts(
    problem: Problem, x: Controls, attempt: Callable[[Problem, Controls], Attempt]
) -> Iterator[dict[str, Any]]:
    """The limits of each conflict, with its conditions as ``among``. ``x`` violates least."""
    parts = problem.capabilities.subsets
    assert parts is not None

    def tried(kept: Sequence[int]) -> Attempt:
        return attempt(parts.alone(kept), x)

    def limits(kept: Sequence[int], found: Attempt) -> list[dict[str, Any]]:
        return [
            each | {"among": [problem.conditions[k] for k in sorted(kept)]}
            for each in found.conflict
        ]

    violation = parts.violations(x[None])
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
            served[k], others = found, parts.violations(found.x[None])
            waiting = [k for k in waiting if others[k] > 0]

    if not served:
        return
    # From one that can be served, add what its setting breaks most, until no setting is left.
    kept, found = [next(iter(served))], next(iter(served.values()))
    while not found.conflict:
        violation = parts.violations(found.x[None])
        violation[[*kept, *failed, *waiting]] = 0
        if not violation.any() or len(kept) == _MOST_TOGETHER:
            return
        kept.append(int(violation.argmax()))
        found = tried(kept)
    for k in kept[:-1] if len(kept) > 2 else ():  # the last is needed, or it had ended sooner
        if (fewer := tried([each for each in kept if each != k])).conflict:
            kept, found = [each for each in kept if each != k], fewer
    yield from limits(kept, found)
