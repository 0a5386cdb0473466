"""How a study file names its network, and keeps finding it when either of them moves."""

import re
from pathlib import Path

from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.settings_file import SettingsFile, quote, relative_path

DATA_FOLDER = Path(__file__).resolve().parents[1] / "data"
_IN_AN_INSTALLATION = re.compile(r"(?:^|/)jaxorpd/data/((?:networks|studies)/\w{1,40}\.\w{1,4})$")


def network_name(file: SettingsFile) -> str:
    """What a study file gives as its network; empty if it gives none.

    Studies exist that name a built-in study in place of its network, and they mean that network.
    """
    name = file.get("network")
    name = name.strip() if isinstance(name, str) else ""
    ours = _in_this_installation(name)
    if ours and ours.suffix == ".toml":
        return str(named_network(SettingsFile.read(ours)))
    return name


def named_network(file: SettingsFile) -> Path:
    """A built-in network is found even by its path in an installation that is gone."""
    if not (name := network_name(file)):
        raise file.error(["network"], "it is required: the path of a network file")
    try:
        return file.named_file(["network"], name)
    except InputError:
        if not (ours := _in_this_installation(name)):
            raise
    notify(f"{file.path}: its network's path no longer exists, so the built-in {ours.name} is used")
    return ours


def _in_this_installation(name: str) -> Path | None:
    found = _IN_AN_INSTALLATION.search(name.replace("\\", "/"))
    return DATA_FOLDER / found[1] if found and (DATA_FOLDER / found[1]).is_file() else None


def moved_study_text(file: SettingsFile, out: Path) -> str:
    """A study file for another folder. Its best-known values would not survive editing."""
    text = with_path(file.text, "network", named_network(file), out)
    weather = SettingsFile(data=file.get("weather") or {}).get("file")
    if weather:
        text = with_path(text, "file", file.named_file(["weather", "file"], weather), out)
    return re.sub(r"(?m)^\[best_known\].*\n(?:[^\[\n].*\n?)*", "", text).rstrip() + "\n"


def with_path(text: str, key: str, path: Path, out: Path) -> str:
    """The text of the study file ``out``, in which ``key`` names ``path``."""
    entry = rf"""(?im)^([^#\n]*?\b{key}["']?[ \t]*=[ \t]*)(?:"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
    return re.sub(entry, lambda found: found[1] + quote(relative_path(path, out)), text, count=1)
