"""The one error for bad input, and the one warning for what a user should know."""

import difflib
import warnings
from collections.abc import Iterable

_MOST_NAMES_LISTED = 30


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with 2."""


class Notice(UserWarning):
    """Something was assumed, left out or repaired. The command line prints it as one line."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=2)


def mark_user_error(error: BaseException, note: str) -> None:
    """Mark an error as raised by a user's own code, with a note that says where or why."""
    notes = vars(error).setdefault("_user_notes", [])
    if note not in notes:
        notes.append(note)
        error.add_note(note)


def is_user_error(error: BaseException) -> bool:
    return "_user_notes" in vars(error)


def cause_of(error: BaseException) -> str:
    """An error's message with its notes, for a user who is shown no traceback."""
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return "\n".join([cause, *vars(error).get("_user_notes", ())])


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest one that is."""
    names = list(known)
    by_folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:_MOST_NAMES_LISTED]) or "none"
    if len(names) > _MOST_NAMES_LISTED:
        listed += f" and {len(names) - _MOST_NAMES_LISTED} more"
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {listed}.")
