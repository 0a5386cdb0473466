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

Engine = Any  # opendssdirect has no type stubs

# The base frequency is the one setting that outlives a Clear.
FRESH_START = ("Clear", "Set DefaultBaseFrequency=60")
TOLERANCES = (1e-10, 1e-8, 1e-6, 1e-4)  # pu; the last is OpenDSS's default
# After the nodes have changed, OpenDSS would otherwise start from memory that it never set.
FORGET_VOLTAGES = "Init"
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller")
_LOCK = threading.RLock()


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
            run(dss, commands)
            yield dss
        finally:
            for permission, allowed in zip(permissions, before, strict=True):
                if allowed:
                    permission(True)


def run(dss: Engine, commands: Iterable[str]) -> None:
    if block := "\n".join(commands):
        dss.Text.Commands(block)


def converge(dss: Engine) -> float | None:
    """Solve a flow with the controls fixed. Returns the tightest tolerance met, or None.

    The voltages of an ungrounded section jitter, so the tightest may be out of reach.
    """
    for tolerance in TOLERANCES:
        dss.Solution.Convergence(tolerance)
        dss.Solution.SolveNoControl()
        if dss.Solution.Converged() and np.isfinite(dss.Circuit.Losses()[0]):
            return tolerance
    return None


def engine_error() -> type[Exception]:
    return opendss().DSSException


def explain(error: Exception) -> str:
    """OpenDSS's message on one line, without its boilerplate."""
    text = re.sub(r"\(#\d+\)|Error \d+ Reported From OpenDSS Intrinsic Function:", "", str(error))
    return one_line(" ".join(text.split()), 300)


def moving_controls(dss: Engine) -> str:
    """The first few controls that would act on the latest flow."""
    dss.Solution.SampleControlDevices()
    devices = (row.rpartition(",")[2].strip().lower() for row in dss.CtrlQueue.Queue()[1:])
    controls = [name for kind in _CONTROLS for name in names_in(dss, kind)]
    waiting = set(devices)  # the queue has their names without the class
    names = [name for name in controls if name.partition(".")[2] in waiting]
    return one_line(", ".join(names))


def as_complex(values: Any) -> Complex[np.ndarray, " value"]:
    """Convert one of the engine's arrays of real and imaginary parts."""
    array = np.array(values)
    return array.ravel("F") if np.iscomplexobj(array) else array.astype(float).view(complex)


def names_in(dss: Engine, kind: str) -> list[str]:
    """The elements of a class as ``class.name``, whether they are enabled or not."""
    dss.Circuit.SetActiveClass(kind)
    names = dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []
    return [f"{kind}.{name}".lower() for name in names]


def each_enabled(dss: Engine, *kinds: str) -> Iterator[str]:
    """Make each enabled element of these classes the active one, and yield its name."""
    for kind in kinds:
        for name in names_in(dss, kind):
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                yield name


def text(dss: Engine, name: str) -> str:
    """A property of the active element, in lower case."""
    return dss.Properties.Value(name).lower()


def number(dss: Engine, name: str) -> float:
    return float(dss.Properties.Value(name))


def numbers(dss: Engine, name: str) -> list[float]:
    return [float(each) for each in re.findall(r"[^\s,\[\]()]+", dss.Properties.Value(name))]


def is_set(dss: Engine, name: str) -> bool:
    return text(dss, name).startswith(("y", "t"))


@functools.cache
def property_names(kind: str) -> tuple[str, ...]:
    """A class's properties in order, by which abbreviated and unnamed ones are resolved."""
    scratch = _context("scratch")
    run(scratch, ["Clear", "New Circuit.scratch"])
    with suppress(engine_error()):  # a control without a target is refused, but still made
        scratch.Text.Command(f"New {kind}.scratch")
    return tuple(name.lower() for name in scratch.Element.AllPropertyNames())


@functools.cache
def _context(purpose: str) -> Engine:
    """One context for each purpose. They are reused, as opendssdirect never frees one."""
    return opendss().NewContext()
