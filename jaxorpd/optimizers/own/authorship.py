"""Tells a user's own code from installed code, and finds their line in an error."""

import functools
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jaxorpd_kernels
from jaxorpd.support.errors import InputError, mark_user_error

_OURS = Path(__file__).resolve().parents[2], Path(jaxorpd_kernels.__file__).resolve().parent
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


@functools.lru_cache(maxsize=4096)
def is_users(file: str | None) -> bool:
    """Whether a file is the user's own. Typed code, with a name such as "<stdin>", is too."""
    if not file or file.startswith("<frozen") or file.endswith((".pyx", ".pxd", ".pxi")):
        return False
    path = Path(file).resolve()
    installed = *_OURS, Path(sysconfig.get_path("stdlib")).resolve()
    return not (_PACKAGE_FOLDERS & set(path.parts) or any(map(path.is_relative_to, installed)))


@contextmanager
def users_code() -> Iterator[None]:
    """Run a user's code. An error keeps its type, and gains the user's line that led to it."""
    try:
        yield
    except SystemExit as error:
        raise InputError(f"the algorithm's code tried to exit. {users_line(error)}") from error
    except Exception as error:
        if line := users_line(error):
            mark_user_error(error, line)
        raise


def users_line(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, SyntaxError) and error.filename:
        line = (error.text or "").strip()
        frames.append(traceback.FrameSummary(error.filename, error.lineno, "", line=line))
    for frame in reversed(frames):
        if is_users(frame.filename):
            text = f": {frame.line}" if frame.line else ""
            return f"In {frame.filename}, line {frame.lineno}{text}"
    return ""
