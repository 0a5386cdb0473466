"""OpenDSS in a process of its own, for the calls that XLA makes from its threads.

A new thread can crash the library if the user imported it before we did: see ``library``.
"""

import os
import pickle
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from functools import cached_property
from typing import IO, Any

from jaxorpd.feeder.oracle import solve_in_opendss
from jaxorpd.feeder.planning import Flows, Planning, Plans


class OracleProcess:
    """It starts on first use, and ends with this object or with its parent."""

    def __init__(self, planning: Planning) -> None:
        self._planning, self._lock = planning, threading.Lock()

    def solve(self, plans: Plans, weathers: int) -> Flows:
        with self._lock:
            try:
                _send((plans, weathers), self._process.stdin)
                flows: Flows = pickle.load(self._process.stdout)
            except BaseException:
                vars(self).pop("_process", None)  # its next answer would be to an old question
                raise
        return flows

    @cached_property
    def _process(self) -> Any:
        process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the parent, which finishes its generation
        )
        weakref.finalize(self, _end, process)
        _send(self._planning, process.stdin)
        return process


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _end(process: subprocess.Popen) -> None:
    process.kill()
    process.communicate()


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever OpenDSS prints must stay out of the answers
    with suppress(EOFError, BrokenPipeError):
        planning = pickle.load(sys.stdin.buffer)
        while True:
            _send(solve_in_opendss(planning, *pickle.load(sys.stdin.buffer)), answers)


if __name__ == "__main__":
    _serve()
