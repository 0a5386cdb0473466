"""The studies that a sweep file names, each loaded once and given a unique name."""

import csv
import io
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxorpd.problem.study import Study
from jaxorpd.runs.load import built_in_paths, load
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.settings_file import Key, SettingsFile
from jaxorpd.support.text import read_text
from jaxorpd.sweeps.file import located

_TABLE_KEYS = ("conditions", "conditions.file")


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

    def check_all_used(self) -> None:
        entries = [entry for entry in self._loaded if isinstance(entry, str)]
        if unused := [name for name in self._settings if name not in entries]:
            cause = unknown_name("entry of `studies`", unused[0], entries)
            raise self._file.error(["study_settings", unused[0]], str(cause))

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
