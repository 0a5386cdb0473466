"""The parts of a control's name, which is all that stored results keep of its kind."""

from typing import NamedTuple


class ControlName(NamedTuple):
    """A name such as ``tap:6-9``, ``vg:1@peak``, or ``dg2:mw`` for a new unit's size."""

    prefix: str  # the kind, and for a new unit its number
    target: str = ""  # the element that is set, or which of a new unit's quantities
    condition: str = ""  # empty if the value serves all conditions

    @classmethod
    def parse(cls, name: str) -> "ControlName":
        shared, _, condition = name.partition("@")
        prefix, _, target = shared.partition(":")
        return cls(prefix, target, condition)

    def __str__(self) -> str:
        return f"{self.shared}@{self.condition}" if self.condition else self.shared

    @property
    def kind(self) -> str:
        """The prefix without a new unit's number: ``vg``, ``tap``, ``dg`` and so on."""
        return self.prefix.rstrip("0123456789") if self.target else self.prefix

    @property
    def shared(self) -> str:
        """The name without its condition."""
        return f"{self.prefix}:{self.target}" if self.target else self.prefix
