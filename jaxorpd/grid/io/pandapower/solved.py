"""Lets pandapower build its own bus-branch model, so each element means what it does there."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from jaxtyping import Int
from pandapower.pypower.idx_bus import BUS_TYPE, NONE

from jaxorpd.grid.io.pandapower.checks import MODELLED, SWITCHED
from jaxorpd.grid.io.pandapower.document import empty_net, pandapower_errors

# Stored options that change the model. The others only steer pandapower's solver.
_MODEL_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "enforce_p_lims",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_loading",
    "trafo_model",
    "voltage_depend_loads",
)


@dataclass(frozen=True)
class Solved:
    """A net after runpp, renumbered so that every index is a row."""

    net: Any
    ids: dict[str, list[int]]  # the user's own indices, by table
    converged: bool = True

    @property
    def ppc(self) -> dict[str, Any]:
        return self.net["_ppc"]

    @property
    def node_count(self) -> int:
        """The number of energised nodes, which pandapower sorts first."""
        return int((self.ppc["bus"][:, BUS_TYPE] != NONE).sum())

    def nodes(self, buses: Any) -> Int[np.ndarray, " bus"]:
        node = self.net["_pd2ppc_lookups"]["bus"][np.asarray(buses, int)]
        return np.where(node < self.node_count, node, -1)

    def inner_nodes(self, table: str) -> Int[np.ndarray, " element"]:
        """The star point of each trafo3w, or the source of each xward."""
        return self.nodes(self.net["_pd2ppc_lookups"]["aux"].get(table, []))

    def windings(self, row: int) -> range:
        """The branches of one trafo3w: those of its hv, mv and lv windings."""
        start, stop = self.net["_pd2ppc_lookups"]["branch"]["trafo3w"]
        return range(start + row, stop, len(self.net.trafo3w))

    def results(self) -> dict[str, pd.DataFrame]:
        """pandapower's result tables, under the user's indices."""
        return {
            f"res_{name}": self.net[f"res_{name}"].set_axis(pd.Index(ids, "int64"))
            for name, ids in self.ids.items()
            if len(self.net[f"res_{name}"]) == len(ids)
        }


def solve(net: Any, origin: str) -> Solved:
    """Run runpp. If it diverges, the result still has the model, with its starting voltages."""
    runpp = partial(pandapower.runpp, max_iteration=30, numba=False, lightsim2grid=False)
    with pandapower_errors(origin, "cannot solve it"):
        solved = Solved(_renumbered(net), {name: net[name].index.tolist() for name in MODELLED})
        stored = {name: solved.net[name].copy() for name in map("res_{}".format, MODELLED)}
        has_voltages = np.isfinite(stored["res_bus"].get("vm_pu", np.nan)).any()
        for start in ("auto", "results" if has_voltages else "dc", "flat"):
            solved.net.update({name: table.copy() for name, table in stored.items()})
            try:
                runpp(solved.net, init=start)
            except (pandapower.LoadflowNotConverged, FloatingPointError):
                continue
            return solved
        # Any mismatch is within this tolerance, so runpp takes no step.
        runpp(solved.net, init="auto", tolerance_mva=np.inf)
    return replace(solved, converged=False)


def _renumbered(net: Any) -> Any:
    """A copy indexed from 0, since pandapower allocates arrays as long as the largest index."""
    rows = empty_net()
    rows.f_hz, rows.sn_mva = float(net.f_hz), float(net.sn_mva)
    rows.user_pf_options = {k: v for k, v in net.user_pf_options.items() if k in _MODEL_OPTIONS}
    rows.update({name: net[name] for name in net if name.endswith("characteristic_table")})
    for name, (bus_columns, _) in MODELLED.items():
        if not len(net[name]):
            continue
        table = rows[name] = net[name].reset_index(drop=True)
        for column in bus_columns.split():
            table[column] = net.bus.index.get_indexer(table[column])
        results = net[f"res_{name}"]
        if len(results) and results.index.is_unique:
            rows[f"res_{name}"] = results.reindex(net[name].index).reset_index(drop=True)
    for kind, name in SWITCHED.items():
        at = rows.switch.et == kind
        if at.any():
            rows.switch.loc[at, "element"] = net[name].index.get_indexer(rows.switch.element[at])
    return rows
