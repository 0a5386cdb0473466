"""The keys of a feeder's study file."""

from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, create_model, model_validator

from jaxorpd.conditions.entries import ConditionSettings, as_entries
from jaxorpd.feeder.kinds import LIMITS, STANDARD_OBJECTIVES, UNITS, UnitKind
from jaxorpd.problem.controls import MOST_UNITS
from jaxorpd.support.settings_file import Names, Settings

FORMAT_VERSION = 1
MOST_SAMPLES = 10_000
ALL_LINES, MARKED = "all", "marked"  # as the value of `switches`
USUAL_BAND = (0.95, 1.05)  # pu

# What each of the scenarios of Ramsami and Ah King (2022) may change.
SCENARIOS = {
    1: ("switches",),
    2: ("upqc",),
    3: ("pv",),
    4: ("pv", "upqc"),
    5: ("upqc", "switches"),
    6: ("pv", "switches"),
    7: ("pv", "upqc", "switches"),
}

Curve = Annotated[tuple[tuple[float, float], ...], Field(min_length=2)]
Price = Annotated[float, Field(ge=0)]
Years = Annotated[float, Field(ge=0.01, le=1000)]
Rate = Annotated[float, Field(gt=-0.5, le=1)]


class PvSettings(Settings):
    count: int = Field(default=3, ge=0, le=MOST_UNITS)
    min_kw: float | None = Field(default=None, ge=0)
    max_kw: float | None = Field(default=None, gt=0)
    buses: Names | None = Field(default=None, min_length=1)
    kva_per_kw: float = Field(default=1.0, gt=0)
    cut_in: float = Field(default=0.2, ge=0, le=1)
    temperature_curve: Curve = ((0, 1.2), (25, 1.0), (75, 0.8), (100, 0.6))
    efficiency_curve: Curve = ((0.1, 0.86), (0.2, 0.9), (0.4, 0.93), (1.0, 0.97))

    @model_validator(mode="after")
    def _curves_rise(self) -> Self:
        for name in ("temperature_curve", "efficiency_curve"):
            if any(left[0] >= right[0] for left, right in pairwise(getattr(self, name))):
                raise ValueError(f"the points of {name} must be in rising order")
        return self


class UpqcSettings(Settings):
    count: int = Field(default=3, ge=0, le=MOST_UNITS)
    min_kvar: float | None = Field(default=None, ge=0)
    max_kvar: float | None = Field(default=None, gt=0)
    buses: Names | None = Field(default=None, min_length=1)
    mode: int = Field(default=3, ge=1, le=3)
    reference: float = Field(default=1.0, ge=0.8, le=1.2)


class CapacitorSettings(Settings):
    count: int = Field(default=1, ge=0, le=MOST_UNITS)
    min_kvar: float | None = Field(default=None, ge=0)
    max_kvar: float | None = Field(default=None, gt=0)
    step: float = Field(default=0.0, ge=0)
    buses: Names | None = Field(default=None, min_length=1)


class _VoltageLimits(Settings):
    voltage: bool = True
    vm_min: float | None = Field(default=None, ge=0)
    vm_max: float | None = Field(default=None, gt=0)


_UPPER_LIMITS: dict[str, Any] = {
    kind.key: (float | None, Field(None, ge=0) if kind.may_be_zero else Field(None, gt=0))
    for kind in LIMITS.values()
}
_AllLimits: Any = create_model("_AllLimits", __base__=_VoltageLimits, **_UPPER_LIMITS)


class LimitSettings(_AllLimits):
    """The [limits] table: the voltage band, and a key for each of ``LIMITS``."""

    @property
    def stated_band(self) -> tuple[float, float]:
        """The voltage band in pu, before any widening."""
        lower = USUAL_BAND[0] if self.vm_min is None else self.vm_min
        return lower, USUAL_BAND[1] if self.vm_max is None else self.vm_max


class WeatherSettings(Settings):
    file: str = ""
    seed: int = Field(default=0, ge=0)


class CostSettings(Settings):
    interest: Rate = 0.035
    inflation: Rate = 0.015
    replacement: bool = True
    pv_per_kw: Price = 1330.0
    pv_years: Years = 25.0
    upqc_per_kvar: tuple[float, float, float] = (0.0003, -0.2691, 188.22)
    upqc_years: Years = 15.0
    switch: Price = 2581.0
    switch_years: Years = 15.0
    capacitor_per_kvar: Price = 10.0
    capacitor_years: Years = 15.0


class FeederCondition(ConditionSettings):
    irradiance: float | None = Field(default=None, ge=0, le=2)  # kW/m2, instead of the samples


class NewUnits(NamedTuple):
    """The keys that the tables of all kinds of unit have in common."""

    number: int
    min_size: Any  # both sizes are None until the defaults are filled in
    max_size: Any
    step: float
    buses: tuple[str, ...]


class FeederFile(Settings):
    title: str = ""
    network: str = ""
    objectives: Names = Field(default=STANDARD_OBJECTIVES, min_length=1)
    scenario: int | None = Field(default=None, ge=1, le=len(SCENARIOS))
    backend: Literal["jax", "opendss"] = "jax"
    frozen_controls: bool = False
    weather_samples: int = Field(default=8, ge=1, le=MOST_SAMPLES)
    switches: Names | None = None
    pv: PvSettings = Field(default_factory=PvSettings)
    upqc: UpqcSettings = Field(default_factory=UpqcSettings)
    capacitors: CapacitorSettings = Field(default_factory=lambda: CapacitorSettings(count=0))
    limits: LimitSettings = Field(default_factory=LimitSettings)
    weather: WeatherSettings = Field(default_factory=WeatherSettings)
    cost: CostSettings = Field(default_factory=CostSettings)
    conditions: Annotated[tuple[FeederCondition, ...], BeforeValidator(as_entries)] = ()

    @property
    def unit_counts(self) -> list[int]:
        return [self.new_units(kind).number for kind in UNITS]

    def new_units(self, kind: UnitKind) -> NewUnits:
        table = getattr(self, kind.key)
        least, most = (getattr(table, key) for key in kind.size_keys)
        return NewUnits(table.count, least, most, getattr(table, "step", 0.0), table.buses or ())

    def limits_in(self, condition: int) -> LimitSettings:
        """The limits in a condition, counted from 1, or with 0 those of the study itself."""
        if not condition:
            return self.limits
        keys = self.conditions[condition - 1]
        band = keys.model_dump(include={"vm_min", "vm_max"}, exclude_none=True)
        return self.limits.model_copy(update=band)

    def in_force(self) -> str:
        """The settings as text for a fingerprint. Options that are not used are left out."""
        unset = {key for key in _UPPER_LIMITS if getattr(self.limits, key) is None}
        unused: dict[str, Any] = {"title": True, "network": True, "weather": True, "limits": unset}
        if not self.capacitors.count:
            unused |= {"capacitors": True, "cost": {"capacitor_per_kvar", "capacitor_years"}}
        if not self.conditions:
            unused["conditions"] = True
        return self.model_dump_json(exclude=unused)
