"""A result as JSON-ready data, and back. Reading needs no JAX."""

import dataclasses
import functools
import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxorpd import __version__
from jaxorpd.problem.bound import read_bound
from jaxorpd.problem.point import Point
from jaxorpd.runs.result import Result
from jaxorpd.support.errors import InputError
from jaxorpd.support.files import check_format, json_ready, read_json

if TYPE_CHECKING:
    from jaxorpd.problem.base import Problem

RESULT_FILE = "result.json"
FORMAT, VERSION = "jaxorpd-result", 1
_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "optax", "evosax", "pandapower", "opendssdirect.py")
_CONVERTED = ("objectives", "initial", "best", "front", "unpolished", "history", "fronts")
_BOUNDS = ("bound", "known_bound")  # left out where there is none


def result_fields(result: Result) -> dict[str, Any]:
    """Every field of the result, under its own name."""
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    for name in ("initial", "best", "unpolished"):
        fields[name] = fields[name].to_dict() if fields[name] else None
    fields["front"] = [point.to_dict() for point in result.front]
    return json_ready({k: v for k, v in fields.items() if v or k not in _BOUNDS})


def result_to_dict(result: Result, problem: "Problem | None" = None) -> dict[str, Any]:
    """What ``result.json`` holds. With the problem, it is all that a report needs."""
    header = {"format": FORMAT, "version": VERSION, "versions": dict(package_versions())}
    context = _context(result, problem) if problem else {}
    return header | result_fields(result) | context


def result_from_dict(stored: Any, source: object = RESULT_FILE) -> Result:
    check_format(stored, FORMAT, VERSION, source)
    names = {field.name for field in dataclasses.fields(Result)} - {*_CONVERTED, *_BOUNDS}
    try:
        unpolished = stored.get("unpolished")
        bound, known = (read_bound(stored[k]) if stored.get(k) else None for k in _BOUNDS)
        return Result(
            **{name: stored[name] for name in names if name in stored},
            objectives=tuple(stored["objectives"]),
            initial=Point.from_dict(stored["initial"]),
            best=Point.from_dict(stored["best"]),
            front=[Point.from_dict(point) for point in stored["front"]],
            unpolished=Point.from_dict(unpolished) if unpolished else None,
            bound=bound,
            known_bound=known,
            history={name: _history(name, rows) for name, rows in stored["history"].items()},
            fronts=tuple(_snapshot(f, stored["objectives"]) for f in stored.get("fronts", ())),
        )
    except KeyError as error:
        raise InputError(f"{source} is damaged: it lacks the key {error}") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged: {error}") from None


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a ``result.json``, or the one in a folder."""
    file = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    return result_from_dict(read_json(file), file)


@functools.cache
def package_versions() -> dict[str, str]:
    versions = {"jaxorpd": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _context(result: Result, problem: "Problem") -> dict[str, Any]:
    from jaxorpd.problem.study import Study

    if not isinstance(problem, Study):
        return _description(problem)
    points = {"initial": result.initial, "best": result.best}
    solved = {name: problem.vector(p.controls) for name, p in points.items() if p.converged}
    profiles = {name: problem.voltage_profile(x) for name, x in solved.items()}
    return _description(problem) | {"voltage_profiles": json_ready(profiles)}


@functools.lru_cache(maxsize=1)
def _description(problem: "Problem") -> dict[str, Any]:
    """What a report needs to know of the problem. It is cached for the runs of a sweep."""
    from jaxorpd.problem.study import Study

    facts: dict[str, Any] = {"controls": [dataclasses.asdict(c) for c in problem.shown_controls]}
    if isinstance(problem, Study):
        facts |= {name: getattr(problem, name) for name in ("title", "summary", "fingerprint")}
        facts["layout"] = problem.layout().to_dict()
    return json_ready(facts)


def _history(name: str, rows: list[Any]) -> np.ndarray:
    """A column of the history. Null marks a diverged flow: NaN, or an infinite violation."""
    array = np.array(rows)
    if array.dtype.kind not in "biu":
        array = array.astype(float)
    return np.where(np.isnan(array), np.inf, array) if name == "violation" else array


def _snapshot(stored: dict[str, Any], objectives: list[str]) -> dict[str, Any]:
    points = np.array(stored["objectives"], float).reshape(-1, len(objectives))
    return {"evaluations": int(stored["evaluations"]), "objectives": points.tolist()}
