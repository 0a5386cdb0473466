"""The powers in a pandapower net that `load_scale`, `gen_scale` and conditions change."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxorpd.grid.case import Injection
from jaxorpd.grid.io.pandapower.checks import flags, numbers
from jaxorpd.grid.io.pandapower.limits import is_live
from jaxorpd.grid.io.pandapower.network import names_in
from jaxorpd.grid.io.pandapower.solved import Solved
from jaxorpd.grid.network import Network

_PHASES = ("p_a_mw", "p_b_mw", "p_c_mw")
# By table, the columns to multiply. A generator's `scaling` would change its Q too.
_LOADS = dict.fromkeys(("load", "motor", "asymmetric_load"), ("scaling",))
_GENERATORS = {"gen": ("p_mw",), "sgen": ("p_mw",), "asymmetric_sgen": _PHASES}


def scaled_cells(net: Any, load_scale: float, gen_scale: float) -> dict[str, Any]:
    return {
        name: {
            index: dict(zip(columns, row, strict=True))
            for index, row in zip(net[name].index, _scaled(net[name], columns, scale), strict=True)
        }
        for tables, scale in ((_LOADS, load_scale), (_GENERATORS, gen_scale))
        for name, columns in tables.items()
        if scale != 1
    }


def injections(solved: Solved, network: Network) -> Iterator[Injection]:
    """An external grid has no schedule, and so is none."""
    row_of = {element: row for row, element in enumerate(network.generators.ids)}
    kinds: dict[str, Any] = dict.fromkeys(_LOADS, "load") | dict.fromkeys(_GENERATORS, "gen")
    kinds["storage"] = "storage"
    for name, kind in kinds.items():
        table = solved.net[name]
        nodes, powers = solved.nodes(table.bus).tolist(), _powers(solved, name).tolist()
        labels, curved = names_in(table), flags(table, "reactive_capability_curve").tolist()
        for k in np.flatnonzero(is_live(solved, name)):
            element = f"{name}.{solved.ids[name][k]}"
            generator = row_of.get(element, -1)
            yield Injection(
                element, kind, nodes[k], powers[k], generator, labels[k] or "", curved[k]
            )


def _powers(solved: Solved, name: str) -> Complex[np.ndarray, " element"]:
    """At 1 pu. A load's result follows its voltage, and a generator's may be the slack's."""
    table = solved.net[name]
    if name in ("load", "gen"):
        own = numbers(table, "p_mw") + 1j * numbers(table, "q_mvar", 0.0)
        return own * numbers(table, "scaling", 1.0)
    if name.startswith("asymmetric"):
        phases = (numbers(table, f"p_{x}_mw") + 1j * numbers(table, f"q_{x}_mvar") for x in "abc")
        return np.sum(list(phases), axis=0) * numbers(table, "scaling", 1.0)
    results = solved.net[f"res_{name}"]
    return numbers(results, "p_mw") + 1j * numbers(results, "q_mvar")


def _scaled(table: Any, columns: tuple[str, ...], scale: float) -> list[list[float]]:
    return (np.column_stack([numbers(table, column, 1.0) for column in columns]) * scale).tolist()
