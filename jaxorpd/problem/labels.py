"""How a kind of limit is worded for people."""

from typing import NamedTuple


class LimitLabel(NamedTuple):
    """The words for a violation, as in "voltage at bus 5 is 0.9 pu" and "2 voltages are ..."."""

    subject: str  # with {} for the element
    unit: str
    noun: str = "other limit"
    nouns: str = "other limits"
    fault: str = "exceeded"
