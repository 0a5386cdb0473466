"""How a study file names its network, and keeps finding it when either of them moves."""

import contextlib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

from jaxorpd.support.errors import InputError, notify
from jaxorpd.support.settings_file import Key, SettingsFile, quote, relative_path

DATA_FOLDER = Path(__file__).resolve().parents[1] / "data"
_IN_AN_INSTALLATION = re.compile(r"(?:^|/)jaxorpd/data/((?:networks|studies)/\w{1,40}\.\w{1,4})$")
_STRING = r"""'[^'\n]*'|"(?:[^"\\\n]|\\.)*\""""
# Other strings and comments match too, so that nothing inside them is taken for a key.
_TABLE_ENTRY = re.compile(
    rf"""(?i)(["']?\b(?:file|conditions)["']?[ \t]*=[ \t]*)({_STRING})|{_STRING}|#.*"""
)


def network_name(file: SettingsFile) -> str:
    """The ``network`` that a study file gives, or empty text if it gives none.

    A file may name a built-in study in place of a network, which means that study's network.
    """
    name = file.get("network")
    name = name.strip() if isinstance(name, str) else ""
    copy = _in_this_installation(name)
    if copy and copy.suffix == ".toml":
        return str(named_network(SettingsFile.read(copy)))
    return name


def named_network(file: SettingsFile) -> Path:
    """The path of a study's network. A built-in one is found even if its installation moved."""
    if not (name := network_name(file)):
        raise file.error(["network"], "it is required: the path of a network file")
    try:
        return file.named_file(["network"], name)
    except InputError:
        if not (copy := _in_this_installation(name)):
            raise
    notify(f"{file.path}: its network's path no longer exists, so the built-in {copy.name} is used")
    return copy


def _in_this_installation(name: str) -> Path | None:
    found = _IN_AN_INSTALLATION.search(name.replace("\\", "/"))
    return DATA_FOLDER / found[1] if found and (DATA_FOLDER / found[1]).is_file() else None


def moved_study_text(file: SettingsFile, out: Path) -> str:
    """The study's text with paths for ``out``. ``[best_known]`` goes, since edits would void it."""
    text = with_path(file.text, "network", named_network(file), out)
    paths = {name: file.named_file(key, name) for key, name in _named_tables(file)}

    def moved(found: re.Match[str]) -> str:
        with contextlib.suppress(tomllib.TOMLDecodeError):
            if found[1] and (path := paths.get(tomllib.loads(f"name = {found[2]}")["name"])):
                return found[1] + quote(relative_path(path, out))
        return found[0]

    text = _TABLE_ENTRY.sub(moved, text)
    return re.sub(r"(?m)^\[best_known\].*\n(?:[^\[\n].*\n?)*", "", text).rstrip() + "\n"


def _named_tables(file: SettingsFile) -> Iterator[tuple[Key, str]]:
    """The files of weather and of conditions, each with the key that names it."""
    conditions = file.get("conditions")
    entries: list[tuple[Key, object]] = [(["weather"], file.get("weather"))]
    if isinstance(conditions, str):
        yield ["conditions"], conditions
    elif isinstance(conditions, list):
        entries += [(["conditions", index], entry) for index, entry in enumerate(conditions)]
    else:
        entries.append((["conditions"], conditions))
    for key, entry in entries:
        if isinstance(entry, dict) and (name := SettingsFile(data=entry).get("file")):
            yield [*key, "file"], str(name)


def with_path(text: str, key: str, path: Path, out: Path) -> str:
    """The text of the study file ``out``, in which ``key`` names ``path``."""
    entry = rf"""(?im)^([^#\n]*?\b{key}["']?[ \t]*=[ \t]*)(?:{_STRING})"""
    return re.sub(entry, lambda found: found[1] + quote(relative_path(path, out)), text, count=1)
