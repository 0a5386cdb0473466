"""Printing. Results go to standard output and all else to standard error, never as markup."""

import math
import re
import shutil
import sys
import textwrap
import time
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


def _console(stderr: bool = False) -> Console:
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def printable(text: object) -> str:
    """Escape the control characters in a text, so that a terminal shows them and obeys none."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def significant(value: float | None, digits: int = 6) -> str:
    """A computed number to so many significant digits, trailing zeros included."""
    if value is None or not math.isfinite(value):
        return "-"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{min(digits, 4) - 1}e}" if value else "0"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def quoted(value: float | None) -> str:
    """A published number, without trailing zeros."""
    return "" if value is None else f"{value:.6g}"


def signed_percent(percent: float | None) -> str:
    return "" if percent is None else f"{round(percent, 3):+z.{3 if abs(percent) < 1 else 1}f} %"


def width() -> int:
    """The columns to fill: the terminal's, or 80 in a pipe or a file."""
    return min(shutil.get_terminal_size().columns, 120) if sys.stdout.isatty() else 80


def say(*lines: str, style: str | None = None, stderr: bool = False) -> None:
    """Print lines as they are: never wrapped, cut or read as markup."""
    _console(stderr).print("\n".join(map(printable, lines)), style=style)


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


def say_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1, fold: bool = False
) -> None:
    """Print aligned columns, the first ``left`` flush left, leaving out those that are empty.

    With ``fold``, the last column is prose, and is folded to fit.
    """
    head, *body = aligned([header, *(_folded(header, rows) if fold else rows)], left)
    say(head, style="bold")
    if body:
        say(*body)


def _folded(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[list[str]]:
    taken = max(map(len, aligned([[*row[:-1], "|"] for row in (header, *rows)]))) - 1
    for *cells, prose in rows:
        first, *rest = textwrap.wrap(prose, max(width() - taken, 20)) or [""]
        yield [*cells, first]
        yield from ([""] * len(cells) + [line] for line in rest)


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """The lines of a table, with the first ``left`` columns flush left and no empty column."""
    columns = []
    for number, column in enumerate(zip(*rows, strict=True)):
        cells = [printable(cell) for cell in column]
        if not any(cells[1:] or cells):  # The header counts only if there is no other row.
            continue
        widest = max(map(cell_len, cells))
        padded = [(cell, " " * (widest - cell_len(cell))) for cell in cells]
        columns.append([cell + pad if number < left else pad + cell for cell, pad in padded])
    return [_GAP.join(row).rstrip() for row in zip(*columns, strict=True)]


def say_json(value: Any) -> None:
    from jaxorpd.support.files import json_text

    sys.stdout.write(json_text(value))


def warn(message: object) -> None:
    say("warning: " + " ".join(str(message).splitlines()), style="yellow", stderr=True)


def complain(message: object) -> None:
    say(*f"error: {message}".split("\n"), style="red", stderr=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield ``advance(done, total)``: a bar on a terminal, and a line per tenth in a log."""
    if not _console(stderr=True).is_terminal:
        yield _progress_lines(label)
        return
    from rich import progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=_console(stderr=True),
        transient=True,
        speed_estimate_period=3600,  # seconds: one step of a sweep can take minutes
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task(printable(f"{label} (preparing)"), total=None)
        yield lambda done, total: bar.update(
            task, description=printable(label), completed=done, total=total
        )


def _progress_lines(label: str) -> Callable[[int, int], None]:
    """Progress for a log. The pace is timed from the first call, since compiling precedes it."""
    first: tuple[float, int] | None = None  # the time and the count of the first call
    last_time, last_tenth = 0.0, 0

    def advance(done: int, total: int) -> None:
        nonlocal first, last_time, last_tenth
        now, tenth = time.monotonic(), 10 * done // max(total, 1)
        if first and done < total and (tenth == last_tenth or now - last_time < 1):
            return
        first_time, first_done = first = first or (now, done)
        last_time, last_tenth = now, tenth
        line = f"{label}: {done}/{total}"
        if first_done < done < total:
            seconds = (now - first_time) / (done - first_done) * (total - done)
            line += f", about {_duration(seconds)} left"
        say(line, stderr=True)

    return advance


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
