"""The keys of a dispatch study file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from jaxorpd.conditions.entries import ConditionSettings, Name, Scale, as_entries
from jaxorpd.grid.kinds.objectives import OBJECTIVES, WORST_LINDEX
from jaxorpd.problem.controls import MOST_UNITS
from jaxorpd.support.errors import unknown_name
from jaxorpd.support.settings_file import Names, Settings

FORMAT_VERSION = 1
BALANCE: Literal["balance"] = "balance"
DEFAULT_CONTROLS: dict[str, Any] = {"vg:*": {}, "tap:*": {}, "qc:*": {}}

Voltage = Annotated[float, Field(ge=0, le=10)]  # pu; the cap catches kV and percent
Amount = Annotated[float, Field(ge=0, le=1e12)]
Size = Annotated[float, Field(gt=0, le=1e12)]
Power = Annotated[float, Field(ge=-1e12, le=1e12)]  # MW or Mvar
Texts = Annotated[tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


def _a_scale_or_balance(given: Any) -> Any:
    if not isinstance(given, str) or given.strip().lower() == BALANCE:
        return BALANCE if isinstance(given, str) else given
    raise ValueError(f'it must be a number or "{BALANCE}", not {given!r}')


GenScale = Annotated[Scale | Literal["balance"], BeforeValidator(_a_scale_or_balance)]


class _Ranges(Settings):
    @model_validator(mode="after")
    def _min_not_above_max(self) -> Self:
        for name, low in self:
            if name.endswith("min") and low is not None:
                other = name.removesuffix("min") + "max"
                if (high := getattr(self, other)) is not None and low > high:
                    raise ValueError(f"{name} {low:g} is above {other} {high:g}")
        return self


class ControlRange(_Ranges):
    """An entry under [controls]. What it omits comes from the network; step 0 is continuous."""

    min: Power | None = None
    max: Power | None = None
    step: Amount | None = None
    use: bool = True
    each: bool | None = None  # a value for each condition that has a weight
    power_factor: Annotated[float, Field(gt=0, le=1)] | None = None  # a source's lowest
    followers: Texts | None = Field(None, alias="with")


class BusLimits(_Ranges):
    """The limits of one bus. P and Q are totals over its generators."""

    vm_min: Voltage | None = None
    vm_max: Voltage | None = None
    q_min: Power | None = None
    q_max: Power | None = None
    p_min: Power | None = None
    p_max: Power | None = None


class NetworkLimits(_Ranges):
    """The keys under [limits] that replace the network's own limits."""

    vm_min: Voltage | None = None
    vm_max: Voltage | None = None
    generator_q: bool = True
    bus: dict[str, BusLimits] = Field(default_factory=dict)
    branch_mva: dict[str, Amount] = Field(default_factory=dict)


class StudyLimits(NetworkLimits):
    """The keys here become ``Dispatch.limits``. A new one must have the default None."""

    slack_q: bool = True
    slack_p: bool = False
    branches: bool = False


class ConditionLimits(NetworkLimits):
    """The limits of one condition, which are laid over the study's."""

    rating_scale: Annotated[Scale, Field(gt=0)] = 1.0


class GridCondition(ConditionSettings):
    gen_scale: GenScale | None = None  # 1, unless the study's is "balance"
    out: Names = ()
    limits: ConditionLimits | None = None
    follows: Name = ""


class Outages(Settings):
    """Adds a condition for each element in ``out``. The other keys hold for all of them."""

    out: Names = ("all",)
    skipped: Names = Field((), alias="except")
    weight: Amount = 0.0
    load_scale: Scale = 1.0
    gen_scale: GenScale | None = None
    vm_min: Voltage | None = None
    vm_max: Voltage | None = None
    limits: ConditionLimits | None = None
    follows: Name = ""


class DgSettings(Settings):
    count: int = Field(1, ge=0, le=MOST_UNITS)
    min_mw: Amount = 0.0
    max_mw: Size | None = None
    max_total_mw: Size | None = None
    buses: Names | None = Field(None, min_length=1)
    power_factor: tuple[float, ...] = Field((1.0,), min_length=1, max_length=2)

    @field_validator("power_factor", mode="before")
    @classmethod
    def _one_or_a_range(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @field_validator("power_factor")
    @classmethod
    def _of_one_sign(cls, factors: tuple[float, ...]) -> tuple[float, ...]:
        if not all(0.1 <= abs(each) <= 1 for each in factors):
            raise ValueError("it must be from 0.1 to 1, or negative for a unit that draws Q")
        if min(factors) < 0 < max(factors) and (max(factors) < 1 or min(factors) == -1):
            raise ValueError("a range must either supply Q, as [0.8, 1], or draw it, as [-0.8, -1]")
        return factors


class CapacitorSettings(Settings):
    count: int = Field(1, ge=0, le=MOST_UNITS)
    max_mvar: Size | None = None
    step: Amount = 0.0
    buses: Names | None = Field(None, min_length=1)


class StudyFile(Settings):
    title: str = ""
    network: str = ""
    objectives: Texts = Field(("loss",), min_length=1)
    vd_reference: Annotated[Voltage, Field(gt=0)] = 1.0
    weights: tuple[Amount, ...] = (1.0, 0.0, 100.0)
    load_scale: Scale = 1.0
    gen_scale: GenScale = 1.0
    enforce_q_limits: bool = False
    limits: StudyLimits = Field(default_factory=StudyLimits)
    controls: dict[str, ControlRange]
    switches: Names = ()
    dg: DgSettings | None = None
    capacitors: CapacitorSettings | None = None
    conditions: Annotated[tuple[GridCondition, ...], BeforeValidator(as_entries)] = ()
    outages: Outages | None = None
    best_known: dict[str, float] = Field(default_factory=dict)

    @field_validator("outages", mode="before")
    @classmethod
    def _names_for_out(cls, given: Any) -> Any:
        given = given.split(",") if isinstance(given, str) else given
        return {"out": given} if isinstance(given, list | tuple) else given

    @field_validator("objectives")
    @classmethod
    def _known_objectives(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(_objective, names)))

    @field_validator("best_known")
    @classmethod
    def _of_known_objectives(cls, values: dict[str, float]) -> dict[str, float]:
        return {_objective(name): value for name, value in values.items()}

    @field_validator("weights")
    @classmethod
    def _three_weights(cls, weights: tuple[float, ...]) -> tuple[float, ...]:
        if len(weights) != 3:
            raise ValueError(f"give three weights, of loss, vd and lindex, not {len(weights)}")
        if not any(weights):
            raise ValueError("they cannot all be zero")
        return weights

    @field_validator("controls", mode="before")
    @classmethod
    def _true_or_false_for_use(cls, controls: Any) -> Any:
        if not isinstance(controls, dict):
            return controls
        return {name: {"use": v} if isinstance(v, bool) else v for name, v in controls.items()}


def _objective(name: str) -> str:
    known = [*OBJECTIVES, WORST_LINDEX]
    if name.strip().lower() not in known:
        raise unknown_name("objective", name, known)
    return name.strip().lower()
