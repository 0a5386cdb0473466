"""The one place where errors become a message and an exit code, and notices become warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperGroup

from jaxorpd.cli.terminal import complain, warn
from jaxorpd.support.errors import InputError, Notice, cause_of, is_blamed

FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141
_BAD_PATH = (
    FileExistsError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
)


class GuardedCommands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with _errors_as_exits(), _users_errors_as_bad_input(), _notices_as_lines():
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()  # here, so that a failure to write is caught too


@contextmanager
def _errors_as_exits() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        complain(error)
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        complain("out of memory: use a smaller population or fewer vectors")
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        complain("interrupted")
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        _discard_output()
        raise typer.Exit(PIPE_CLOSED) from None
    except OSError as error:
        cause = error.strerror or error
        complain(f"{error.filename}: {cause}" if error.filename else cause)
        raise typer.Exit(BAD_INPUT if isinstance(error, _BAD_PATH) else FAILED) from None


@contextmanager
def _users_errors_as_bad_input() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_blamed(error):
            raise
        raise InputError(cause_of(error)) from None


def _discard_output() -> None:
    """Python flushes standard output again as it exits, which would print a second error."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _notices_as_lines() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_where: Any, **_file: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            warn(message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = show
        yield
