"""A study file's `[[conditions]]`, with the rows of each table that they name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Annotated, Any, Generic, TypeVar

import numpy as np
from jaxtyping import Float
from pydantic import BeforeValidator, Field

from jaxorpd.support.errors import InputError
from jaxorpd.support.settings_file import Settings, SettingsFile
from jaxorpd.support.text import listed, one_line

MOST_CONDITIONS = 10_000  # a leap year has 8,784 hours
Scale = Annotated[float, Field(ge=0, le=1e6)]
Name = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]


class ConditionSettings(Settings):
    """One `[[conditions]]` entry. With a ``file``, its other keys are defaults for the rows."""

    name: Name = ""
    weight: Annotated[float, Field(ge=0, le=1e12)] = 1.0
    load_scale: Scale = 1.0
    vm_min: Annotated[float, Field(ge=0, le=10)] | None = None
    vm_max: Annotated[float, Field(ge=0, le=10)] | None = None
    file: str = ""
    sheet: Name | None = None


Keys = TypeVar("Keys", bound=ConditionSettings)


@dataclass(frozen=True)
class Entry(Generic[Keys]):
    """One condition, from the study file or from a row of a table."""

    name: str
    keys: Keys
    powers: Mapping[str, float]  # a table's columns for single elements, in MW or Mvar
    locate: Callable[[Sequence[str], str], InputError]  # makes the error of a key, with its place

    def error(self, key: Sequence[str], message: str) -> InputError:
        return self.locate(key, f"in condition {self.name!r}, {message}")


def as_entries(given: Any) -> Any:
    """Make a list of the setting `conditions`, where a path stands for an entry with that file."""
    every = given if isinstance(given, list | tuple) else [given]
    return [{"file": str(each)} if isinstance(each, str | PathLike) else each for each in every]


def entries_of(
    given: Sequence[Keys], file: SettingsFile, column_of: Callable[[str], str]
) -> list[Entry[Keys]]:
    """Every condition. ``column_of`` gives the power that a heading names, or raises ValueError."""
    entries: list[Entry[Keys]] = []
    for k, keys in enumerate(given):
        locate = partial(_in_the_study, file, k)
        if keys.file:
            entries += _rows(keys, file, k, column_of)
        elif keys.sheet:
            raise locate(["sheet"], "it needs a file")
        else:
            entries.append(Entry(one_line(keys.name).strip() or str(k + 1), keys, {}, locate))
    return entries


def checked_weights(
    entries: Sequence[Entry[Keys]], file: SettingsFile
) -> Float[np.ndarray, " condition"]:
    """Check the conditions' number, names and weights, and give the weights as shares of 1."""
    if len(entries) > MOST_CONDITIONS:
        message = f"{len(entries):,} conditions are over the limit of {MOST_CONDITIONS:,}"
        raise file.error([], message)
    seen: dict[str, Entry[Keys]] = {}
    for each in entries:
        if seen.setdefault(each.name.casefold(), each) is not each:
            raise each.locate(["name"], f"two conditions are named {each.name!r}")
    weights = np.array([each.keys.weight for each in entries])
    if not weights.any():
        names = ", ".join(repr(each.name) for each in entries[:3])
        if len(entries) > 3:
            names += ", ..."
        raise entries[0].locate(
            ["weight"],
            f"every condition has the weight 0 ({names}), so there is nothing to minimise. "
            "Give one a weight, or add the network as given as a condition",
        )
    return weights / weights.sum()


def described(names: Sequence[str], weights: Float[np.ndarray, " condition"]) -> str:
    """The line about the conditions in a study's summary."""
    pairs = list(zip(names, weights.tolist(), strict=True))
    weighted = [f"{name} ({weight:.3g})" for name, weight in pairs if weight]
    others = [name for name, weight in pairs if not weight]
    rest = f"; {len(others):,} for their limits alone: {listed(others)}" if others else ""
    return f"Conditions: {len(weighted):,} with a weight: {listed(weighted)}{rest}"


def _rows(
    defaults: Keys, file: SettingsFile, k: int, column_of: Callable[[str], str]
) -> Iterator[Entry[Keys]]:
    from jaxorpd.conditions.table import read_rows

    model = type(defaults)
    shared = defaults.model_dump(exclude_unset=True, exclude={"file", "sheet"}, by_alias=True)
    path = file.named_file(["conditions", k, "file"], defaults.file)
    rows = read_rows(path, defaults.sheet, model.model_fields, column_of)
    needs_weight = "weight" not in shared and any("weight" in row.keys for row in rows)
    for row in rows:
        name = one_line(f"{defaults.name} {row.keys['name']}").strip()
        locate = partial(_in_a_table, row.place)
        if needs_weight and "weight" not in row.keys:
            raise locate([], f"condition {name!r} has no weight. With 0, only its limits count")
        try:
            keys = SettingsFile(data=shared | row.keys).validate(model)
        except InputError as error:
            cause = str(error).removeprefix("setting ")
            raise locate([], f"in condition {name!r}, {cause}") from None
        yield Entry(name, keys, row.powers, locate)


def _in_the_study(file: SettingsFile, k: int, key: Sequence[str], message: str) -> InputError:
    return file.error(["conditions", k, *key], message)


def _in_a_table(place: str, _key: Sequence[str], message: str) -> InputError:
    return InputError(f"{place}: {message}")
