"""What is proven of a study's least loss, in the same words on the terminal and in a report."""

import functools
import json
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any, TypedDict, TypeGuard

DIGITS = 6  # significant digits, as figures are printed
INTERRUPTED = "the proof was interrupted"
STORED_FILE = Path(__file__).resolve().parents[1] / "data" / "studies" / "bounds.json"


class LossBound(TypedDict):
    """A loss that no feasible point can beat, even one that uses up the limits' tolerances."""

    loss: float | None  # MW, rounded down
    infeasible: bool  # it is proven that no setting meets the limits
    relaxation: str  # the one that gave the proof, or empty
    note: str  # why there is no figure, or why it is weaker than it might be


def at_least(loss: float, relaxation: str, note: str = "") -> LossBound:
    floor = float(Context(DIGITS, ROUND_FLOOR).create_decimal(repr(float(loss))))
    return LossBound(loss=floor, infeasible=False, relaxation=relaxation, note=note)


def no_setting(relaxation: str, note: str = "") -> LossBound:
    return LossBound(loss=None, infeasible=True, relaxation=relaxation, note=note)


def no_figure(why: str) -> LossBound:
    return LossBound(loss=None, infeasible=False, relaxation="", note=why)


def is_out_of_reach(bound: LossBound | None) -> TypeGuard[LossBound]:
    """Whether the relaxation proves that no search can meet the limits."""
    return bool(bound and bound["infeasible"] and bound["relaxation"])


def read_bound(stored: dict[str, Any]) -> LossBound:
    return LossBound(
        loss=None if stored["loss"] is None else float(stored["loss"]),
        infeasible=bool(stored["infeasible"]),
        relaxation=str(stored["relaxation"]),
        note=str(stored["note"]),
    )


@functools.cache
def stored_bounds() -> dict[str, dict[str, Any]]:
    """The bounds of the built-in studies, which `python -m bench.bound --store` writes."""
    return json.loads(STORED_FILE.read_text("utf-8"))


def in_words(bound: LossBound, found: float | None = None, subject: str = "The loss found") -> str:
    """The bound as a sentence, with the gap to ``found``, the loss of a feasible point."""
    least, note = bound["loss"], bound["note"]
    if bound["infeasible"]:
        why = note or "even a relaxation of them has no solution. Widen them, or add controls"
        return f"It is proven that no setting can meet the limits: {why}."
    if least is None:
        return f"There is no bound on the loss: {note}."
    text = (
        "It is proven that no setting within the limits and their tolerances has a loss below "
        f"{least:.{DIGITS}g} MW."
    )
    if found is not None and found > 0:
        gap = Context(2, ROUND_CEILING).create_decimal(100 * (found - least) / found)
        text += f" {subject} can be bettered by at most {gap:f} %."
    return f"{text} Note that {note}." if note else text
