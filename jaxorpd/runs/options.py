"""The options of a run, for `solve`, the command and sweeps alike. Needs no JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any

from pydantic import Field, StrictBool, StrictInt

from jaxorpd.optimizers.parameters import whole_number
from jaxorpd.optimizers.registry import DEFAULT
from jaxorpd.support.errors import InputError

Count = Annotated[StrictInt, Field(ge=1)]


@dataclass(frozen=True, kw_only=True)
class PlainOptions:
    """The options that are also keys of a sweep file, where they are checked by these types."""

    preset: str | None = None
    polish: StrictBool = False
    compromise: str | None = None
    weights: list[float] | None = None
    keep: Count | None = None


@dataclass(frozen=True)
class RunOptions(PlainOptions):
    """The options of ``solve``. Those that depend on the study are checked by ``prepare``."""

    algorithm: Any = DEFAULT
    objectives: Any = None
    population: int | None = None
    iterations: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    device: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.keep is not None:
            object.__setattr__(self, "keep", whole_number("keep", self.keep, 1))
        object.__setattr__(self, "settings", self.settings or {})
        if not isinstance(self.settings, Mapping):
            raise InputError(f"settings must map parameter names to values, not {self.settings!r}")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "RunOptions":
        """The options among a function's arguments, found by their names."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})
