"""The keys of a sweep file, and errors that point into it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, create_model

from jaxorpd.optimizers.registry import TooManyObjectives
from jaxorpd.runs.options import Count, PlainOptions
from jaxorpd.support.errors import InputError, cause_of
from jaxorpd.support.settings_file import Key, Settings, SettingsFile

VERSION = 1
MOST_RUNS = 1_000_000
LARGEST_SEED = 2**63 - 1


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _seed_list(value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        return list(value)
    if type(value) is not int or not 1 <= value <= MOST_RUNS:
        raise ValueError(f"it must be a list, or a count from 1 to {MOST_RUNS:,}, not {value!r}")
    return list(range(value))


def _nested(value: Any) -> Any:
    if any(isinstance(each, str) for each in _listed(value)):
        raise ValueError(
            'it must be a list of lists: [["loss"], ["vd"]] minimises each alone, '
            'and [["loss", "vd"]] both at once'
        )
    return value


Counts = Annotated[list[Count], Field(min_length=1), BeforeValidator(_listed)]
Names = Annotated[list[str], Field(min_length=1), BeforeValidator(_listed)]
Sources = Annotated[list[Any], Field(min_length=1), BeforeValidator(_listed)]
Seed = Annotated[StrictInt, Field(ge=0, le=LARGEST_SEED)]
Seeds = Annotated[list[Seed], Field(min_length=1), BeforeValidator(_seed_list)]
ObjectiveSets = Annotated[list[Names], Field(min_length=1), BeforeValidator(_nested)]


class Experiment(Settings):
    """Lists of which every combination is run. None leaves the choice to study or algorithm."""

    studies: Sources | None = None
    algorithms: Sources | None = None
    objectives: ObjectiveSets | None = None
    seeds: Seeds | None = None
    population: Counts | None = None
    iterations: Counts | None = None
    evaluations: Count | None = None


# Options of a run, for the whole sweep or for one algorithm.
_PLAIN: dict[str, Any] = {each.name: (each.type, each.default) for each in fields(PlainOptions)}
Options: Any = create_model("Options", __base__=Settings, **_PLAIN)


class AlgorithmOptions(Options):
    """The keys of ``[settings.NAME]`` that are not the algorithm's own parameters."""

    algorithm: Any = None
    population: Counts | None = None
    iterations: Counts | None = None


class SweepFile(Experiment, Options):
    title: str = ""
    paper: str | None = None
    bound: StrictBool = False
    settings: dict[str, dict[str, Any]] = Field(default_factory=dict)
    study_settings: dict[str, dict[str, Any]] = Field(default_factory=dict)
    reference_fronts: dict[str, str] = Field(default_factory=dict)
    experiments: list[Experiment] = Field(default_factory=list)


@contextmanager
def located(file: SettingsFile, key: Key, context: str = "") -> Iterator[None]:
    """Add to an error the place in the sweep file that led to it."""
    try:
        yield
    except TooManyObjectives:  # The sweep skips that pairing.
        raise
    except InputError as error:
        raise file.error(key, f"{context}{cause_of(error)}") from None
