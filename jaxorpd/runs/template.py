"""Writes a study file to edit, for a grid or a feeder."""

import itertools
import os
from pathlib import Path

from jaxorpd.runs.load import is_feeder, network_path
from jaxorpd.support.files import write_atomically
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.study_paths import DATA_FOLDER, moved_study_text, with_path


def write_study(source: Path, out: Path) -> Path | None:
    """Write a network's defaults, or a copy of another study.

    A built-in network is copied beside ``out``, so that the two can go to another machine.
    Returns that copy.
    """
    text, network, copy = _study_text(source, out), network_path(source).resolve(), None
    out.parent.mkdir(parents=True, exist_ok=True)
    if network.is_relative_to(DATA_FOLDER):
        copy = _copy_into(out.parent, network)
        text = with_path(text, "network", copy, out)
    write_atomically(out, text)
    return copy


def _study_text(source: Path, out: Path) -> str:
    if not is_feeder(source):
        from jaxorpd.grid.load import study_template as grid_template

        return grid_template(source, out)
    from jaxorpd.feeder.load import study_template as feeder_template

    defaults = feeder_template(source, out)  # This also checks a study file.
    is_study = source.suffix.lower() == ".toml"
    return moved_study_text(SettingsFile.read(source), out) if is_study else defaults


def _copy_into(folder: Path, network: Path) -> Path:
    """Copy the network under a free name. A different file of its name may be the user's edit."""
    content, copy, numbers = network.read_bytes(), folder / network.name, itertools.count(2)
    while os.path.lexists(copy):
        if copy.is_file() and copy.read_bytes() == content:
            return copy
        copy = copy.with_stem(f"{network.stem}_{next(numbers)}")
    write_atomically(copy, content)
    return copy
