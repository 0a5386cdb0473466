"""From a built-in's name, a file or a network object to a study."""

import functools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxorpd.problem.bound import stored_bounds
from jaxorpd.support.errors import InputError, unknown_name
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.study_paths import DATA_FOLDER, named_network, network_name

BUILT_IN_FOLDER = DATA_FOLDER / "studies"


class BuiltIn(NamedTuple):
    name: str
    title: str
    best_known: dict[str, float]
    bound: dict[str, float]  # by objective, a value that no setting within the limits can beat


def load(source: Any, /, **settings: Any) -> Any:
    """Load a study.

    Args:
        source: the name of a built-in study; the path of a study ``.toml`` or of a network
            (``.m``, ``.mat``, pandapower ``.json``, ``.dss``); a pandapower net; or a PYPOWER
            dict. A study or problem is returned as it is.
        settings: keys of the study file to override, such as ``enforce_q_limits=True``.
            A nested key is dotted.
    """
    # A setting that is not a plain number or flag may name a file, which may have changed.
    can_cache = all(isinstance(value, int | float) for value in settings.values())
    if isinstance(source, str) and can_cache and source in built_in_paths():
        return _cached_built_in(source, json.dumps(settings, sort_keys=True))
    if isinstance(source, str | os.PathLike):
        return _load_file(locate(source), settings)

    from jaxorpd.grid.load import load_grid
    from jaxorpd.problem.base import Problem

    if not isinstance(source, Problem):
        return load_grid(source, settings)
    if settings:
        raise InputError(f"{source.name} is already loaded, so {', '.join(settings)} cannot be set")
    return source


def built_in_paths() -> dict[str, Path]:
    """The study file of each built-in study, smallest system first."""
    paths = {path.stem: path for path in BUILT_IN_FOLDER.glob("*.toml")}
    names = sorted(paths, key=lambda name: (len(name.partition("_")[0]), name))
    return {name: paths[name] for name in names}


def built_in_studies() -> list[BuiltIn]:
    """List the built-in studies, without importing JAX or reading their networks."""
    files = {name: SettingsFile.read(path) for name, path in built_in_paths().items()}
    bounds = {name: {"loss": each["loss"]} for name, each in stored_bounds().items()}
    return [
        BuiltIn(name, file.get("title"), file.get("best_known") or {}, bounds.get(name, {}))
        for name, file in files.items()
    ]


def locate(source: str | os.PathLike[str]) -> Path:
    """The file that a built-in's name or a path stands for."""
    built_in = built_in_paths()
    if isinstance(source, str) and source in built_in:
        return built_in[source]
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's own raises on an unknown ~name)
    if path.is_dir() and source:
        raise InputError(f"{path} is a folder; give a study file, a network file or a study's name")
    if path.exists() and source:
        return path
    if not path.suffix and len(path.parts) <= 1:
        raise unknown_name("study", os.fspath(source), built_in)
    raise InputError(f"{path}: no such file")


def network_path(path: Path) -> Path:
    """The network that a study file names; any other file is its own network."""
    return named_network(SettingsFile.read(path)) if path.suffix.lower() == ".toml" else path


def is_feeder(path: Path) -> bool:
    """Whether the network's name ends in .dss. It is not opened, since a setting may replace it."""
    name = network_name(SettingsFile.read(path)) if path.suffix.lower() == ".toml" else path.name
    return name.lower().endswith(".dss")


def _load_file(path: Path, settings: Mapping[str, Any]) -> Any:
    if is_feeder(path):
        from jaxorpd.feeder.load import load_feeder

        return load_feeder(path, settings)
    from jaxorpd.grid.load import load_grid

    return load_grid(path, settings)


@functools.lru_cache(maxsize=32)
def _cached_built_in(name: str, settings: str) -> Any:
    """One study per process for each choice of settings, so that it is compiled once."""
    return _load_file(locate(name), json.loads(settings))
