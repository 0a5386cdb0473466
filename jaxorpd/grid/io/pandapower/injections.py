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
# The columns that a scale multiplies, by table. A generator's `scaling` would change its Q too.
_LOADS = dict.fromkeys(("load", "motor", "asymmetric_load"), ("scaling",))
_GENERATORS = {"gen": ("p_mw",), "sgen": ("p_mw",), "asymmetric_sgen": _PHASES}


def scaled_cells(net: Any, load_scale: float, gen_scale: float) -> dict[str, Any]:
    """The cells that the scales change, by table, index and column."""
    cells = {}
    for tables, scale in ((_LOADS, load_scale), (_GENERATORS, gen_scale)):
        if scale == 1:
            continue
        for name, columns in tables.items():
            values = scale * np.column_stack([numbers(net[name], each, 1.0) for each in columns])
            rows = (dict(zip(columns, row, strict=True)) for row in values.tolist())
            cells[name] = dict(zip(net[name].index, rows, strict=True))
    return cells


def injections(solved: Solved, network: Network) -> Iterator[Injection]:
    """The live loads, generators and storage units. An ext_grid has no schedule, so is not one."""
    row_of = {element: row for row, element in enumerate(network.generators.ids)}
    kinds: dict[str, Any] = dict.fromkeys(_LOADS, "load") | dict.fromkeys(_GENERATORS, "gen")
    kinds["storage"] = "storage"
    for name, kind in kinds.items():
        table = solved.net[name]
        nodes, powers = solved.nodes(table.bus).tolist(), _powers(solved, name).tolist()
        labels, curved = names_in(table), flags(table, "reactive_capability_curve").tolist()
        for k in np.flatnonzero(is_live(solved, name)):
            element = f"{name}.{solved.ids[name][k]}"
            generator, label = row_of.get(element, -1), labels[k] or ""
            yield Injection(element, kind, nodes[k], powers[k], generator, label, curved[k])


def _powers(solved: Solved, name: str) -> Complex[np.ndarray, " element"]:
    """The scheduled power of a table's elements, in MW and Mvar at a voltage of 1 pu."""
    table = solved.net[name]
    if name in ("load", "gen"):  # Their results depend on the voltage, or on the slack's balance.
        nominal = numbers(table, "p_mw") + 1j * numbers(table, "q_mvar", 0.0)
        return nominal * numbers(table, "scaling", 1.0)
    if name.startswith("asymmetric"):
        phases = (numbers(table, f"p_{x}_mw") + 1j * numbers(table, f"q_{x}_mvar") for x in "abc")
        return np.sum(list(phases), axis=0) * numbers(table, "scaling", 1.0)
    results = solved.net[f"res_{name}"]
    return numbers(results, "p_mw") + 1j * numbers(results, "q_mvar")
