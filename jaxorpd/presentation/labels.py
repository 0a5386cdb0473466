"""The labels of every kind of objective and limit, gathered from their definitions."""

from jaxorpd.feeder import kinds as feeder
from jaxorpd.grid.kinds import objectives as grid
from jaxorpd.problem.point import LimitLabel

_OBJECTIVES = {name: kind.label for name, kind in feeder.OBJECTIVES.items()}
_OBJECTIVES |= {name: kind.label for name, kind in grid.OBJECTIVES.items()}
_OBJECTIVES[grid.WORST_LINDEX] = "Worst-case L-index"

OBJECTIVE_NAMES = (
    f"Grids: {', '.join([*grid.OBJECTIVES, grid.WORST_LINDEX])} (the default is loss). Feeders: "
    f"{', '.join(feeder.OBJECTIVES)} (the default is {', '.join(feeder.STANDARD_OBJECTIVES)})."
)


def objective_label(name: str) -> str:
    """A built-in objective's title. A user's own objective goes by its name."""
    return _OBJECTIVES.get(name, name)


def limit_label(what: str) -> LimitLabel | None:
    """The label for a violation's ``what``, such as ``vm_min``. A user's constraint has none."""
    from jaxorpd.grid.kinds.limits import LABELS  # it imports NumPy, which --help does without

    name = what.removesuffix("_min").removesuffix("_max")
    return feeder.LIMITS[name].label if name in feeder.LIMITS else LABELS.get(name)
