"""An algorithm's parameters, and the checks on what users give for them. Needs no JAX."""

import math
import numbers
from dataclasses import dataclass

from jaxorpd.support.errors import InputError, unknown_name

Value = float | int | str


@dataclass(frozen=True)
class Parameter:
    name: str
    default: Value | None  # None if it depends on the run, as the description then says
    description: str
    low: float = 0
    high: float = math.inf
    whole: bool = False
    choices: tuple[str, ...] = ()

    def checked(self, value: object) -> Value:
        if self.choices:
            if value not in self.choices:
                raise unknown_name(f"value of {self.name}", value, self.choices)
            return str(value)
        check = whole_number if self.whole else real_number
        return check(self.name, value, self.low, self.high)


def real_number(name: str, value: object, low: float, high: float = math.inf) -> float:
    if not _is_number(value) or not low <= value <= min(high, 1e300):  # type: ignore[operator]
        raise InputError(f"{name} must be a number {_span(low, high)}, not {value!r}")
    return float(value)  # type: ignore[arg-type]


def whole_number(name: str, value: object, low: float, high: float = math.inf) -> int:
    if not _is_number(value) or not low <= value <= high or value % 1:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number {_span(low, high)}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _span(low: float, high: float) -> str:
    return f"from {low}" + (f" to {high}" if high < math.inf else " up")
