"""The algorithms that a sweep file names, each read once and given a unique name."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxorpd.optimizers import registry
from jaxorpd.optimizers.own.outside import Outside, name_of
from jaxorpd.support.errors import unknown_name
from jaxorpd.support.settings_file import Key, SettingsFile
from jaxorpd.sweeps.file import AlgorithmOptions, located


class AlgorithmEntry(NamedTuple):
    name: str  # in the results
    algorithm: str | Outside
    options: AlgorithmOptions
    parameters: dict[str, Any]
    place: Key  # in the file, for errors


class Algorithms:
    def __init__(self, file: SettingsFile, settings: Mapping[str, Mapping[str, Any]]) -> None:
        self._file, self._settings = file, settings
        self._read: dict[str | int, AlgorithmEntry] = {}  # by entry, or an object's identity

    def read(self, entry: Any, place: Key) -> AlgorithmEntry:
        """The algorithm and its settings for an entry of ``algorithms``."""
        identity = entry if isinstance(entry, str) else id(entry)
        if identity not in self._read:
            self._read[identity] = self._parse(entry, place)
        return self._read[identity]

    def check_all_used(self) -> None:
        if unused := [name for name in self._settings if name not in self._names]:
            cause = unknown_name("entry of `algorithms`", unused[0], self._names)
            raise self._file.error(["settings", unused[0]], str(cause))

    @property
    def _names(self) -> list[str]:
        return [each.name for each in self._read.values()]

    def _parse(self, entry: Any, listed: Key) -> AlgorithmEntry:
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
        return AlgorithmEntry(name, outside or algorithm, options, parameters, place)

    def _free_name(self, name: str) -> str:
        """Number a name that is taken, so that a user's function pso cannot pass for ours."""
        numbered = (f"{name} ({n})" for n in itertools.count(2))
        taken = {*self._names, *registry.ALGORITHMS}
        return next(each for each in itertools.chain([name], numbered) if each not in taken)
