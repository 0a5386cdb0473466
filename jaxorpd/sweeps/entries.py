"""The studies and algorithms that a sweep file names, each read once and given a unique name."""

import csv
import io
import itertools
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxorpd.optimizers import registry
from jaxorpd.optimizers.own.outside import Outside, name_of
from jaxorpd.problem.study import Study
from jaxorpd.runs.load import built_in_paths, load
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.settings_file import Key, SettingsFile
from jaxorpd.support.text import read_text
from jaxorpd.sweeps.file import AlgorithmOptions, located

_TABLE_KEYS = ("conditions", "conditions.file")


class Entry(NamedTuple):
    """An entry of ``algorithms``, with its settings."""

    name: str  # in the results
    algorithm: str | Outside
    options: AlgorithmOptions
    parameters: dict[str, Any]
    place: Key  # in the file, for errors


class Algorithms:
    def __init__(self, file: SettingsFile, settings: Mapping[str, Mapping[str, Any]]) -> None:
        self._file, self._settings = file, settings
        self._read: dict[str | int, Entry] = {}  # by entry, or an object's identity

    def read(self, entry: Any, place: Key) -> Entry:
        """The algorithm and its settings for an entry of ``algorithms``."""
        identity = entry if isinstance(entry, str) else id(entry)
        if identity not in self._read:
            self._read[identity] = self._parse(entry, place)
        return self._read[identity]

    @property
    def names(self) -> list[str]:
        return [each.name for each in self._read.values()]

    def _parse(self, entry: Any, listed: Key) -> Entry:
        name = entry if isinstance(entry, str) else self._free_name(name_of(entry))
        place: Key = ["settings", name] if name in self._settings else listed
        parameters = dict(self._settings.get(name, {}))
        given = {k: parameters.pop(k) for k in AlgorithmOptions.model_fields if k in parameters}
        with located(self._file, place):
            options = SettingsFile(data=given).validate(AlgorithmOptions)
        named_at = listed if options.algorithm is None else place
        algorithm = entry if options.algorithm is None else options.algorithm
        with located(self._file, named_at):
            outside = Outside.of(algorithm, self._file.folder)
            if outside is None:
                registry.find(algorithm)
        return Entry(name, outside or algorithm, options, parameters, place)

    def _free_name(self, name: str) -> str:
        """Number a name that is taken, so that a user's function pso cannot pass for ours."""
        numbered = (f"{name} ({n})" for n in itertools.count(2))
        taken = {*self.names, *registry.ALGORITHMS}
        return next(each for each in itertools.chain([name], numbered) if each not in taken)


class Studies:
    def __init__(self, file: SettingsFile, settings: Mapping[str, Mapping[str, Any]]) -> None:
        self._file, self._settings = file, settings
        self._loaded: dict[str | int, tuple[str, Study]] = {}  # by entry, or an object's identity

    def load(self, entry: Any, place: Key) -> tuple[str, Study]:
        """The study for an entry of ``studies``, and its name in the results."""
        written = os.fspath(entry) if isinstance(entry, str | os.PathLike) else None
        identity = id(entry) if written is None else written
        if identity in self._loaded:
            return self._loaded[identity]
        settings = dict(_dotted(self._settings.get(written or "", {})))
        renamed = "source" in settings
        key = ["study_settings", written] if written and settings else place
        source = self._resolved(settings.pop("source", entry), key)
        settings |= {n: self._with_full_paths(settings[n]) for n in _TABLE_KEYS if n in settings}
        with located(self._file, key):
            study = load(source, **settings)
            if not isinstance(study, Study):
                raise InputError("a sweep takes grid and feeder studies, not other problems")
        taken = [label for label, _ in self._loaded.values()]
        names = [written if renamed else study.name, written, f"{study.name} ({len(taken) + 1})"]
        label = next(name for name in names if name and name not in taken)
        self._loaded[identity] = label, study
        return label, study

    @property
    def entries(self) -> list[str]:
        return [entry for entry in self._loaded if isinstance(entry, str)]

    def reference_fronts(self, files: Mapping[str, str]) -> dict[str, dict[str, list[float]]]:
        """By study, the objectives' columns of a CSV file such as ``front.csv``."""
        studies, fronts = dict(self._loaded.values()), {}
        for label, name in files.items():
            key = ["reference_fronts", label]
            path = self._file.named_file(key, name)
            with located(self._file, key):
                if label not in studies:
                    raise unknown_name("study", label, studies)
                fronts[label] = _front_columns(path, studies[label].objectives)
        return fronts

    def _with_full_paths(self, conditions: Any) -> Any:
        """``conditions``, with the full path of each table that lies beside the sweep file."""
        if isinstance(conditions, list):
            return list(map(self._with_full_paths, conditions))
        if isinstance(conditions, Mapping) and "file" in conditions:
            return {**conditions, "file": self._with_full_paths(conditions["file"])}
        if isinstance(conditions, str):
            with suppress(InputError):  # It may be beside the study instead.
                return str(self._file.named_file([], conditions).resolve())
        return conditions

    def _resolved(self, source: Any, key: Key) -> Any:
        """A study's source, with a relative path resolved from the sweep file's folder."""
        if not isinstance(source, str) or source in built_in_paths():
            return source
        if not Path(source).suffix:
            raise self._file.error(key, str(unknown_name("study", source, built_in_paths())))
        return self._file.named_file(key, source)


def _front_columns(path: Path, objectives: Collection[str]) -> dict[str, list[float]]:
    try:
        rows = list(csv.DictReader(io.StringIO(read_text(path)), skipinitialspace=True))
        names = [name for name in objectives if rows and name in rows[0]]
        columns = {name: [float(row[name]) for row in rows] for name in names}
    except (csv.Error, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a table of numbers: {error}") from None
    if len(columns) < 2 or not np.isfinite(list(columns.values())).all():
        raise InputError(f"{path} needs finite numbers under the names of two or more objectives")
    return columns


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
