"""Options that several commands share, and how their text becomes values."""

import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer

from jaxorpd.support.errors import InputError
from jaxorpd.support.text import plain_punctuation

_STUDY_PREFIX = "study."

StudyName = Annotated[
    str,
    typer.Argument(
        metavar="STUDY",
        help="A built-in study, a study .toml, or a network (.m, .mat, .json, .dss).",
    ),
]
EnforceQLimits = Annotated[
    bool, typer.Option("--enforce-q-limits", help="Hold generator Q limits by PV-to-PQ switching.")
]
Scenario = Annotated[
    int | None, typer.Option(metavar="1..7", help="Feeders: which devices and switches to plan.")
]
Backend = Annotated[
    str | None, typer.Option(metavar="jax|opendss", help="Feeders: what solves the power flows.")
]
Device = Annotated[str | None, typer.Option(metavar="cpu|gpu", help="Where to compute.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


def split_settings(assignments: Sequence[str] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read each ``--set NAME=VALUE``. Return the algorithm's settings, and the study's."""
    of_algorithm: dict[str, Any] = {}
    of_study: dict[str, Any] = {}
    for assignment in assignments or ():
        name, _, text = (part.strip() for part in assignment.partition("="))
        if not (name and text):
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}")
        given = of_study if name.startswith(_STUDY_PREFIX) else of_algorithm
        if (key := name.removeprefix(_STUDY_PREFIX)) in given:
            raise InputError(f"--set gives {name} twice")
        given[key] = _value(text)
    return of_algorithm, of_study


@contextmanager
def study_keys_explained(parameters: Iterable[str]) -> Iterator[None]:
    """Add a hint to the error for ``--set outages=all``, where ``study.outages`` was meant."""
    try:
        yield
    except InputError as error:
        from jaxorpd.grid.setup.study_file import StudyFile

        for name in parameters:
            is_key = name.partition(".")[0] in StudyFile.model_fields
            if is_key and f"unknown parameter {name!r}" in str(error):
                raise InputError(f"{error} For a key of the study, --set study.{name}") from None
        raise


def with_flags(settings: dict[str, Any], **flags: Any) -> dict[str, Any]:
    """Add to a study's settings those that were given by a flag, such as ``--scenario``."""
    given = {name: flag for name, flag in flags.items() if flag is not None and flag is not False}
    for name, value in given.items():
        if settings.get(name, value) != value:
            raise InputError(f"--{name.replace('_', '-')} and --set study.{name} disagree")
    return settings | given


def objective_names(given: Sequence[str] | None) -> list[str]:
    """The names in ``--objective``, which may be repeated or hold several between commas."""
    return [name.strip() for names in given or () for name in names.split(",")]


def parse_weights(text: str | None) -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        return tuple(map(float, plain_punctuation(text).strip("[]() ").split(",")))
    except ValueError:
        message = f"--weights takes numbers between commas, as in 2,1,1, not {text!r}"
        raise InputError(message) from None


def _value(text: str) -> Any:
    """A number, or a value as TOML writes it, or else the text itself."""
    for read in (int, float, _toml_value):
        with suppress(ValueError, RecursionError):
            return read(plain_punctuation(text))
    return text


def _toml_value(text: str) -> Any:
    text = text.lower() if text.lower() in ("true", "false") else text
    return tomllib.loads(f"value = {text}")["value"]
