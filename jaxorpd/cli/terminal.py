"""Printing. Results go to standard output, all else to standard error, and text stays text."""

import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.cells import cell_len
from rich.console import Console

# Control characters, and the marks that reorder text on screen.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_GAP = "  "


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


def console(stderr: bool = False) -> Console:
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def printable(text: object) -> str:
    """Spell out whatever a terminal would obey instead of show."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def width() -> int:
    """The columns to fill: the terminal's, or 80 in a pipe or a file."""
    return min(shutil.get_terminal_size().columns, 120) if sys.stdout.isatty() else 80


def say(*lines: str, style: str | None = None, stderr: bool = False) -> None:
    """Print lines as they are: never wrapped, cut or read as markup."""
    console(stderr).print("\n".join(map(printable, lines)), style=style)


def say_wrapped(text: str, style: str | None = None, indent: str = "") -> None:
    """Print a sentence, folded between words."""
    lines = textwrap.wrap(
        printable(text),
        width(),
        initial_indent=indent,
        subsequent_indent=indent + _GAP if indent else "",
        break_long_words=False,
        break_on_hyphens=False,
    )
    say(*lines, style=style)


def say_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> None:
    """Print aligned columns, the first ``left`` flush left. Empty columns are left out."""
    head, *body = aligned([header, *rows], left)
    say(head, style="bold")
    say(*body)


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    columns = []
    for number, column in enumerate(zip(*rows, strict=True)):
        cells = [printable(cell) for cell in column]
        if not any(cells[1:] or cells):
            continue
        widest = max(map(cell_len, cells))
        padded = [(cell, " " * (widest - cell_len(cell))) for cell in cells]
        columns.append([cell + pad if number < left else pad + cell for cell, pad in padded])
    return [_GAP.join(row).rstrip() for row in zip(*columns, strict=True)]


def say_json(value: Any) -> None:
    from jaxorpd.files import json_text

    sys.stdout.write(json_text(value))


def warn(message: object) -> None:
    say("warning: " + " ".join(str(message).splitlines()), style="yellow", stderr=True)


def complain(message: object) -> None:
    say(*f"error: {message}".split("\n"), style="red", stderr=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield ``advance(done, total)``: a bar on a terminal, and a line per tenth in a log."""
    if not console(stderr=True).is_terminal:
        yield _progress_lines(label)
        return
    from rich import progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task(printable(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _progress_lines(label: str) -> Callable[[int, int], None]:
    last_tenth = -1

    def advance(done: int, total: int) -> None:
        nonlocal last_tenth
        tenth = 10 * done // max(total, 1)
        if tenth != last_tenth:
            last_tenth = tenth
            say(f"{label}: {done}/{total}", stderr=True)

    return advance
