"""Study and sweep files: TOML, checked against a model, with errors that name the line."""

import copy
import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.text import MEGABYTE, one_line, plain_punctuation, read_text

LARGEST_SETTINGS_FILE = 4 * MEGABYTE
DEEPEST_NESTING = 16

Key = Sequence[str | int]
_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DOTTED = rf"{_PART}(?:[ \t]*+\.[ \t]*+{_PART})*+"
_KEY_LINE = re.compile(rf"[ \t]*+(\[{{0,2}})[ \t]*+({_DOTTED})[ \t]*+[\]=]")
# The dot in a name such as tap:trafo.3 or "line.7" does not begin a nested key.
_OVERRIDE_PART = re.compile(r'"[^"]*"|[^.]*:[^.]*\.\d+|[^.]+')
_DEEP_KEY = re.compile(
    rf"(?:^|[{{,\[])[ \t]*+(?:{_PART}[ \t]*+\.[ \t]*+){{{DEEPEST_NESTING}}}", re.M
)


class Settings(BaseModel):
    """The base of every table in a file. Keys take any letter case; an unknown one is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        fields = {info.alias or name: info for name, info in cls.model_fields.items()}
        spelling = {_folded(name): name for name in fields}
        known: dict[str, Any] = {}
        for key, value in table.items():
            name = spelling.get(_folded(key))
            if name is None:
                raise _key_error(key, str(unknown_name("key", key, fields)))
            if name in known:
                raise _key_error(key, "it is given twice")
            # pydantic would take true as 1.
            wanted = str(fields[name].annotation)
            if isinstance(value, bool) and not re.search(r"\b(bool|Any|object)\b", wanted):
                raise _key_error(key, "it cannot be true or false")
            known[name] = value
        return known


def _as_names(value: object) -> object:
    """Accept a single name in place of a list, and a number in place of a name."""
    listed = value if isinstance(value, list | tuple) else [value]
    return [str(each) if type(each) is int else each for each in listed]


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
Model = TypeVar("Model", bound=Settings)


@dataclass(frozen=True)
class SettingsFile:
    """A parsed file with the caller's overrides. Without a path it holds only the overrides."""

    path: Path | None = None
    text: str = ""
    data: Mapping[str, Any] = field(default_factory=dict)
    overridden: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def read(cls, path: str | Path) -> "SettingsFile":
        text = read_text(path, LARGEST_SETTINGS_FILE)
        return cls(Path(path), text, _parse(text, path))

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path()

    def get(self, key: str) -> Any:
        """An unchecked top-level value, whatever the letter case of its key, or None."""
        return self.data.get(_spelt_as_in(self.data, key))

    def with_overrides(self, overrides: Mapping[str, Any]) -> "SettingsFile":
        """Set keys, dotted for nested tables, as in ``{"limits.vm_max": 1.05}``."""
        data = copy.deepcopy(dict(self.data))
        keys = tuple(
            tuple(part.strip('"') for part in _OVERRIDE_PART.findall(dotted)) or ("",)
            for dotted in overrides
        )
        for key, value in zip(keys, overrides.values(), strict=True):
            table = data
            for part in key[:-1]:
                table = table.setdefault(_spelt_as_in(table, part), {})
                if not isinstance(table, dict):
                    raise InputError(f"setting {'.'.join(key)}: {part} is not a table of keys")
            table[_spelt_as_in(table, key[-1])] = copy.deepcopy(value)
        return SettingsFile(self.path, self.text, data, self.overridden + keys)

    def validate(self, model: type[Model], version: int = 1) -> Model:
        """Check against ``model``, which needs no field for the format's ``version``."""
        found = 1 if self.get("version") is None else self.get("version")
        if type(found) is not int or found < 1:
            raise self.error(["version"], f"it must be a whole number from 1, not {found!r}")
        if found > version:
            cause = f"format {found} is newer than this jaxorpd reads ({version}); upgrade jaxorpd"
            raise self.error(["version"], cause)
        data = {key: value for key, value in self.data.items() if _folded(key) != "version"}
        try:
            return model.model_validate(data)
        except ValidationError as error:
            raise self._explained(error.errors()) from None

    def error(self, key: Key, cause: str | ValueError) -> InputError:
        """An error about the value at ``key``, such as ``["controls", 2, "min"]``."""
        parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key)
        name, message = one_line("".join(parts)[1:]), str(cause)
        if self.path is None or self._is_overridden(key):
            return InputError(f"setting {name}: {message}" if name else message)
        line = _line_of(self.text, key)
        place = f"{self.path}, line {line}" if line else str(self.path)
        return InputError(": ".join(filter(None, [place, name, message])))

    def named_file(self, key: Key, name: str) -> Path:
        """The file that the value at ``key`` names, relative to this file's folder.

        A file that an override names may also be in the current folder.
        """
        folders = [self.folder, Path()] if self._is_overridden(key) else [self.folder]
        names = [os.path.expanduser(each) for each in (name, name.replace("\\", "/"))]  # noqa: PTH111
        paths = [folder / each for folder in folders for each in names]
        found = [path for path in paths if os.path.exists(path)]  # noqa: PTH110 (Path's own raises on a long name)
        if not found:
            raise self.error(key, f"there is no file {one_line(folders[-1] / names[0])}")
        if not found[0].samefile(found[-1]):
            notify(f"{found[0]} is read, and not {found[-1].resolve()}: give a full path for that")
        return found[0]

    def _is_overridden(self, key: Key) -> bool:
        return any(_is_prefix_match(key, each) for each in self.overridden)

    def _explained(self, errors: list[ErrorDetails]) -> InputError:
        # Of a union's alternatives, the one that got furthest says the most.
        alternatives = [each for each in errors if each["loc"][:1] == errors[0]["loc"][:1]]
        error = max(alternatives, key=lambda each: len(self._key_of(each)))
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] == "missing":
            message = "it is required"
        elif error["type"] not in ("key", "value_error"):
            message = re.sub(r"a valid dictionary.*", "a table of keys", message)
            message = re.sub(r"^(Input|Tuple|List)", "it", message).replace("valid tuple", "list")
            message = message.replace(" after validation", "")
            if "not" not in message.split():
                message += f", not {one_line(repr(error['input']), 60)}"
        key = self._key_of(error)
        return self.error(key, self._in_named_table(key) + message)

    def _in_named_table(self, key: Key) -> str:
        """A prefix such as "in 'peak', " for a key in a list of named tables, or else nothing."""
        if len(key) < 3 or not isinstance(key[1], int):
            return ""
        table = self.get(str(key[0]))[key[1]]
        name = table.get("name") if isinstance(table, Mapping) else None
        return f"in {one_line(name, 60)!r}, " if name and isinstance(name, str) else ""

    def _key_of(self, error: ErrorDetails) -> Key:
        """The error's place, without the names that pydantic adds for a union's members."""
        key: list[str | int] = []
        value: Any = self.data
        for part in error["loc"]:
            if isinstance(value, Mapping) and _spelt_as_in(value, str(part)) in value:
                value = value[_spelt_as_in(value, str(part))]
                key.append(part)
            elif isinstance(value, list | tuple) and part in range(len(value)):
                value = value[int(part)]
                key.append(part)
        if error["type"] == "key":
            return [*key, error["ctx"]["key"]]
        return [*key, error["loc"][-1]] if error["type"] == "missing" else key


def quote(text: object) -> str:
    """``text`` as a TOML string."""
    quoted = json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")
    return quoted.encode(errors="replace").decode()


def _parse(text: str, path: str | Path) -> dict[str, Any]:
    too_deep = InputError(f"{path}: nested deeper than the limit of {DEEPEST_NESTING} levels")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        try:
            data = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            data = tomllib.loads(plain_punctuation(text))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {_with_hint(str(error), text)}") from None
    level: list[Any] = [data]
    for _ in range(DEEPEST_NESTING + 1):
        lists = [each.values() if isinstance(each, dict) else each for each in level]
        level = [item for each in lists for item in each if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return data


def _with_hint(message: str, text: str) -> str:
    place = re.search(r"at line (\d+)", message)
    if not place:
        return message.replace("end of document", f"the end, line {len(text.splitlines())}")
    line = text.split("\n")[int(place[1]) - 1]
    if "\\" in line:
        return f"{message}. Write a Windows path with / or in single quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return f"{message}. Write decimals with a point"
    return f"{message}: {one_line(line.strip(), 60)}"


def _line_of(text: str, key: Key) -> int:
    """The number of the line that defines the longest prefix of ``key``, or 0."""
    table: list[str | int] = []
    counts: dict[tuple[str | int, ...], int] = {}
    best, best_line = 0, 0
    for number, line in enumerate(text.split("\n"), 1):
        if not (match := _KEY_LINE.match(line)):
            continue
        parts = [_folded(part.strip("\"'")) for part in re.findall(_PART, match[2])]
        if match[1] == "[[":
            counts[tuple(parts)] = counts.get(tuple(parts), -1) + 1
            here = table = [*parts, counts[tuple(parts)]]
        elif match[1] == "[":
            here = table = parts
        else:
            here = [*table, *parts]
        if _is_prefix_match(key, here) and min(len(here), len(key)) > best:
            best, best_line = min(len(here), len(key)), number
    return best_line


def _is_prefix_match(key: Key, other: Key) -> bool:
    pairs = list(zip(key, other, strict=False))
    return bool(pairs) and all(_folded(one) == _folded(two) for one, two in pairs)


def _folded(part: Any) -> Any:
    return part.casefold().replace("-", "_") if isinstance(part, str) else part


def _spelt_as_in(table: Mapping[str, Any], key: str) -> str:
    if key in table:
        return key
    return next((each for each in table if _folded(each) == _folded(key)), key)


def _key_error(key: object, message: str) -> PydanticCustomError:
    return PydanticCustomError("key", "{message}", {"key": str(key), "message": message})


def relative_path(network_path: Path, out_path: Path) -> str:
    """A study's path to a file: absolute if they share only the root, so the study can move."""
    network = network_path.parent.resolve() / network_path.name
    folder = out_path.parent.resolve()
    if network.parts[:2] != folder.parts[:2]:
        return network.as_posix()
    return Path(os.path.relpath(network, folder)).as_posix()
