"""The labels of every kind of objective and limit, gathered from their definitions."""

from jaxorpd.problem.labels import LimitLabel

_RANGE = "out of range"
_OBJECTIVES = {
    "loss": "Loss",
    "vd": "Voltage deviation",
    "vd2": "Squared voltage deviation",
    "ivd": "Change of voltage",
    "lindex": "L-index",
    "lindex_worst": "Worst-case L-index",
    "cost": "Cost",
    "weighted": "Weighted sum",
}
_LIMITS = {
    "vm": LimitLabel("voltage at bus {}", "pu", "voltage", "voltages", _RANGE),
    "qg": LimitLabel("generator Q at bus {}", "Mvar", "generator's Q", "generators' Q", _RANGE),
    "pg": LimitLabel("generator P at bus {}", "MW", "generator's P", "generators' P", _RANGE),
    "pd": LimitLabel("P drawn by {}", "MW", "load's P", "loads' P", _RANGE),
    "qd": LimitLabel("Q drawn by {}", "Mvar", "load's Q", "loads' Q", _RANGE),
    "dg": LimitLabel("the new generators' {}", "MW"),
    "angle": LimitLabel(
        "angle across branch {}", "degrees", "branch angle", "branch angles", _RANGE
    ),
    "branch": LimitLabel("flow in branch {}", "MVA", "branch", "branches", "overloaded"),
    "line": LimitLabel("loading of line {}", "%", "line", "lines", "overloaded"),
    "transformer": LimitLabel(
        "loading of transformer {}", "%", "transformer", "transformers", "overloaded"
    ),
    "unbalance": LimitLabel("voltage unbalance at bus {}", "%"),
    "reverse": LimitLabel("reverse flow into the source at bus {}", "kW"),
}


def objective_label(name: str) -> str:
    """A built-in objective's title. A user's own objective goes by its name."""
    return _OBJECTIVES.get(name, name)


def limit_label(what: str) -> LimitLabel | None:
    """The label for a violation's ``what``, such as ``vm_min``. A user's constraint has none."""
    return _LIMITS.get(what.partition("_")[0])
