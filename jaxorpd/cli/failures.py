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
from jaxorpd.support.errors import InputError, Notice, cause_of, is_user_error

FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141
_WRONG_KIND = (IsADirectoryError, NotADirectoryError)  # a folder for a file, or the reverse
_BAD_PATH = (FileExistsError, FileNotFoundError, PermissionError, *_WRONG_KIND)


class GuardedCommands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with _errors_as_exits(), _notices_as_lines():
            try:
                return super().invoke(ctx)
            except Exception as error:
                if is_user_error(error):  # An error in the user's own code is bad input.
                    raise InputError(cause_of(error)) from None
                raise
            finally:
                sys.stdout.flush()  # A failure to write must be caught here too.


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
        # Python flushes standard output again as it exits, which would print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(PIPE_CLOSED) from None
    except OSError as error:
        cause = error.strerror or error
        complain(f"{error.filename}: {cause}" if error.filename else cause)
        raise typer.Exit(BAD_INPUT if isinstance(error, _BAD_PATH) else FAILED) from None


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
