"""The kinds of objective, limit and new unit that a feeder study has, each defined once.

The command's help imports this module, so it must not import JAX, NumPy or pydantic. The formulas
use only what NumPy's and JAX's arrays have in common.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxorpd.problem.point import LimitLabel

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class FlowFigures(NamedTuple):
    """What an objective can read of solved power flows."""

    vm: "Float[Any, 'node flow']"  # pu, at the live phases
    base_vm: "Float[Any, 'node #flow']"  # the same without a plan
    loss_watts: "Float[Any, ' flow']"  # in lines and transformers


class PlanFigures(NamedTuple):
    """What an objective can read of the plans themselves."""

    pv_kw: "Float[Any, 'pop pv']"
    upqc_kvar: "Float[Any, 'pop upqc']"
    capacitor_kvar: "Float[Any, 'pop capacitor']"
    switches_moved: "Int[Any, ' pop']"
    prices: Any  # the study's [cost] table


class ObjectiveKind(NamedTuple):
    """An objective, with one of two formulas. ``of_flow`` is averaged over weather and loads."""

    label: str
    unit: str
    of_flow: Callable[[FlowFigures], Any] | None = None
    of_plan: Callable[[PlanFigures], Any] | None = None


class LimitKind(NamedTuple):
    """An upper limit that is enforced only if the study sets it."""

    key: str  # under [limits]
    what: str  # as a violation names it
    label: LimitLabel
    example: str  # the value and comment in the template
    may_be_zero: bool = False
    reported_above: float | None = None  # a point lists what exceeds this, even without a limit


class UnitKind(NamedTuple):
    """A kind of new unit, of which a plan chooses the size and the bus."""

    key: str  # its table in a study file
    prefix: str  # of its controls, as in pv1:kw
    noun: str
    heading: str  # of its line in the study's summary
    unit: str
    default_sizes: tuple[float, float]
    remark: str = ""  # ends its line in the summary; {0} is the study's settings
    in_series: bool = False  # with the line that feeds its bus; otherwise it is a shunt

    @property
    def size_keys(self) -> tuple[str, str]:
        return f"min_{self.unit.lower()}", f"max_{self.unit.lower()}"


def _annual_cost(plans: PlanFigures) -> "Float[Any, ' pop']":
    """The cost of units and switching, after Ramsami and Ah King (2022), equations 9 to 13."""
    prices, upqc_kvar = plans.prices, plans.upqc_kvar
    rate = (prices.interest - prices.inflation) / (1 + prices.inflation)

    def annual_share(years: float) -> float:
        """The capital recovery factor, plus the sinking-fund factor if replacement is charged."""
        sinking_fund = rate / math.expm1(min(years * math.log1p(rate), 700)) if rate else 1 / years
        return rate + sinking_fund * (2 if prices.replacement else 1)

    square, linear, constant = prices.upqc_per_kvar
    upqc = upqc_kvar * (square * upqc_kvar**2 + linear * upqc_kvar + constant)
    capacitors = prices.capacitor_per_kvar * plans.capacitor_kvar.sum(axis=1)
    return (
        prices.pv_per_kw * annual_share(prices.pv_years) * plans.pv_kw.sum(axis=1)
        + annual_share(prices.upqc_years) * upqc.sum(axis=1)
        + prices.switch * annual_share(prices.switch_years) * plans.switches_moved
        + annual_share(prices.capacitor_years) * capacitors
    )


OBJECTIVES = {
    "loss": ObjectiveKind("Loss", "kW", lambda f: f.loss_watts / 1e3),
    "vd": ObjectiveKind("Voltage deviation", "pu", lambda f: abs(f.vm - 1).sum(axis=0)),
    "ivd": ObjectiveKind("Change of voltage", "pu", lambda f: abs(f.vm - f.base_vm).sum(axis=0)),
    "cost": ObjectiveKind("Cost", "USD/year", of_plan=_annual_cost),
}
STANDARD_OBJECTIVES = ("loss", "vd", "cost")  # shown for every point, and minimised by default

# Each name is a violation's `what` without _max, and the attribute of `Quantities` that computes
# the limited values. Seeded results and fingerprints depend on the order.
LIMITS = {
    "line_loading": LimitKind(
        key="line_loading",
        what="line_loading",
        label=LimitLabel("loading of line {}", "%", "line", "lines", "overloaded"),
        example="100  # percent of normamps",
        reported_above=100.0,
    ),
    "transformer_loading": LimitKind(
        key="transformer_loading",
        what="transformer_loading",
        label=LimitLabel(
            "loading of transformer {}", "%", "transformer", "transformers", "overloaded"
        ),
        example="100  # percent of the normal rating",
        reported_above=100.0,
    ),
    "unbalance": LimitKind(
        key="unbalance",
        what="unbalance_max",
        label=LimitLabel("voltage unbalance at bus {}", "%"),
        example="2  # percent, at any three-phase bus",
    ),
    "reverse_flow": LimitKind(
        key="reverse_kw",
        what="reverse_flow",
        label=LimitLabel("reverse flow into the source at bus {}", "kW"),
        example="0  # back into the source",
        may_be_zero=True,
    ),
}

# In the order of the controls. The sizes of PV units and UPQCs are Ramsami and Ah King's.
_SAMPLES, _MODE = ", over {0.weather_samples} weather samples", ", in mode {0.upqc.mode}"
UNITS = (
    UnitKind("pv", "pv", "PV unit", "PV", "kW", (5.0, 500.0), _SAMPLES),
    UnitKind("upqc", "upqc", "UPQC unit", "UPQCs", "kvar", (5.0, 100.0), _MODE, in_series=True),
    UnitKind("capacitors", "cap", "capacitor", "Capacitors", "kvar", (50.0, 600.0)),
)
