"""The private OpenDSS engine, lent to one caller at a time."""

import functools
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxorpd.feeder.opendss.library import opendss
from jaxorpd.support.text import one_line

# The base frequency is the one setting that outlives a Clear.
FRESH_START = ("Clear", "Set DefaultBaseFrequency=60")
TOLERANCES = (1e-10, 1e-8, 1e-6, 1e-4)  # pu; the last is OpenDSS's default
# After the nodes have changed, OpenDSS would otherwise start from memory that it never set.
FORGET_VOLTAGES = "Init"
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller")
_BOILERPLATE = re.compile(r"\(#\d+\)|Error \d+ Reported From OpenDSS Intrinsic Function:")
_LOCK = threading.RLock()


class Engine:
    """An opendssdirect context, with methods to run commands and to read properties."""

    def __init__(self) -> None:
        self._context = opendss().NewContext()

    def __getattr__(self, name: str) -> Any:
        """One of the context's interfaces, such as ``Circuit``. Each is looked up only once."""
        vars(self)[name] = interface = getattr(self._context, name)
        return interface

    def run(self, commands: Iterable[str]) -> None:
        if block := "\n".join(commands):
            self.Text.Commands(block)

    def converge(self) -> float | None:
        """Solve a flow with the controls fixed. Returns the tightest tolerance met, or None.

        The voltages of an ungrounded section jitter, so the tightest may be out of reach.
        """
        for tolerance in TOLERANCES:
            self.Solution.Convergence(tolerance)
            self.Solution.SolveNoControl()
            if self.Solution.Converged() and np.isfinite(self.Circuit.Losses()[0]):
                return tolerance
        return None

    def moving_controls(self) -> str:
        """The first few controls that would act on the latest flow."""
        self.Solution.SampleControlDevices()
        devices = (row.rpartition(",")[2].strip().lower() for row in self.CtrlQueue.Queue()[1:])
        controls = [name for kind in _CONTROLS for name in self.names_in(kind)]
        waiting = set(devices)  # the queue has their names without the class
        names = [name for name in controls if name.partition(".")[2] in waiting]
        return one_line(", ".join(names))

    def names_in(self, kind: str) -> list[str]:
        """The elements of a class as ``class.name``, whether they are enabled or not."""
        self.Circuit.SetActiveClass(kind)
        names = self.ActiveClass.AllNames() if self.ActiveClass.Count() else []
        return [f"{kind}.{name}".lower() for name in names]

    def each_enabled(self, *kinds: str) -> Iterator[str]:
        """Make each enabled element of these classes the active one, and yield its name."""
        for kind in kinds:
            for name in self.names_in(kind):
                self.Circuit.SetActiveElement(name)
                if self.CktElement.Enabled():
                    yield name

    def text(self, name: str) -> str:
        """A property of the active element, in lower case."""
        return self.Properties.Value(name).lower()

    def number(self, name: str) -> float:
        return float(self.Properties.Value(name))

    def numbers(self, name: str) -> list[float]:
        return [float(each) for each in re.findall(r"[^\s,\[\]()]+", self.Properties.Value(name))]

    def is_set(self, name: str) -> bool:
        return self.text(name).startswith(("y", "t"))

    @staticmethod
    def explain(error: Exception) -> str:
        """OpenDSS's message on one line, without its boilerplate."""
        return one_line(" ".join(_BOILERPLATE.sub("", str(error)).split()), 300)


@contextmanager
def engine(commands: Iterable[str] = FRESH_START) -> Iterator[Engine]:
    """Lend the engine after running ``commands``, with OpenDSS's permissions off meanwhile."""
    with _LOCK:
        permissions = [getattr(opendss().Basic, name) for name in _PERMISSIONS]
        before = [permission() for permission in permissions]
        try:
            for permission in permissions:
                permission(False)
            dss = _context("circuit")
            dss.run(commands)
            yield dss
        finally:
            for permission, allowed in zip(permissions, before, strict=True):
                if allowed:
                    permission(True)


def engine_error() -> type[Exception]:
    return opendss().DSSException


def as_complex(values: Any) -> Complex[np.ndarray, " value"]:
    """Convert one of the engine's arrays of real and imaginary parts."""
    array = np.array(values)
    return array.ravel("F") if np.iscomplexobj(array) else array.astype(float).view(complex)


@functools.cache
def property_names(kind: str) -> tuple[str, ...]:
    """A class's properties in order, by which abbreviated and unnamed ones are resolved."""
    scratch = _context("scratch")
    scratch.run(["Clear", "New Circuit.scratch"])
    with suppress(engine_error()):  # a control without a target is refused, but still made
        scratch.Text.Command(f"New {kind}.scratch")
    return tuple(name.lower() for name in scratch.Element.AllPropertyNames())


@functools.cache
def _context(purpose: str) -> Engine:
    """One context for each purpose. They are reused, as opendssdirect never frees one."""
    return Engine()
