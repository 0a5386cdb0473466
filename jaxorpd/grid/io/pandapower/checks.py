"""Checks a net for invalid data and for elements that are not modelled. Errors name the element."""

from typing import Any

import numpy as np
import pandas as pd

from jaxorpd.grid.case import SAME_VOLTAGE, few_of
from jaxorpd.grid.io.pandapower.document import Document
from jaxorpd.support.errors import InputError, notify

_POWER = "p_mw q_mvar scaling"
_PHASE_POWER = "p_a_mw q_a_mvar p_b_mw q_b_mvar p_c_mw q_c_mvar scaling"
_WARD = "ps_mw qs_mvar pz_mw qz_mvar"
# For each modelled table: its columns that name a bus, and those that must hold a finite number.
MODELLED = {
    "bus": ("", "vn_kv"),
    "ext_grid": ("bus", "vm_pu va_degree"),
    "gen": ("bus", "p_mw vm_pu scaling"),
    "load": ("bus", _POWER),
    "sgen": ("bus", _POWER),
    "storage": ("bus", _POWER),
    "motor": ("bus", "pn_mech_mw loading_percent cos_phi efficiency_percent scaling"),
    "asymmetric_load": ("bus", _PHASE_POWER),
    "asymmetric_sgen": ("bus", _PHASE_POWER),
    "shunt": ("bus", "p_mw q_mvar step"),
    "ward": ("bus", _WARD),
    "xward": ("bus", f"{_WARD} r_ohm x_ohm vm_pu"),
    "line": ("from_bus to_bus", "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km parallel"),
    "impedance": ("from_bus to_bus", "rft_pu xft_pu rtf_pu xtf_pu sn_mva"),
    "trafo": (
        "hv_bus lv_bus",
        "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel",
    ),
    "trafo3w": (
        "hv_bus mv_bus lv_bus",
        "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent "
        "vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent",
    ),
    "switch": ("bus", ""),
}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_POSITIVE = ("vm_pu", "vn_kv", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv", "sn_mva", "parallel")
_LOAD_SHARES = [f"const_{law}_{part}_percent" for law in "iz" for part in "pq"]
_RANGES = (("min_vm_pu", "max_vm_pu"), ("min_q_mvar", "max_q_mvar"))


def numbers(table: pd.DataFrame, column: str, missing: float = np.nan) -> np.ndarray:
    """A column as floats, with ``missing`` where it is absent, empty or not a number."""
    if column not in table:
        return np.full(len(table), missing)
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), missing, values)


def flags(table: pd.DataFrame, column: str) -> np.ndarray:
    return numbers(table, column, 0.0) != 0


def check_net(net: Any, document: Document) -> None:
    origin = document.origin
    for name in ("f_hz", "sn_mva"):
        if not 0 < pd.to_numeric(str(net[name]), errors="coerce") < np.inf:
            raise InputError(f"{origin}: {name} must be a positive number, not {net[name]!r:.40}")
    checker = _Checker(net, origin)
    for name in MODELLED:
        checker.check_table(name)
    checker.check_switches()
    checker.check_sources()
    checker.check_impedances()
    checker.check_unmodelled()
    if "controller" not in document.entries:
        return
    if count := flags(document.frame("controller"), "in_service").sum():
        notify(f"{origin}: {count} controller(s) do not act, as in runpp without run_control")


class _Checker:
    def __init__(self, net: Any, origin: str) -> None:
        self._net, self._origin = net, origin

    def check_table(self, name: str) -> None:
        table = self._net[name]
        if not len(table):
            return
        bus_columns, number_columns = (each.split() for each in MODELLED[name])
        state = ["et", "element", "closed"] if name == "switch" else ["in_service"]
        if absent := [each for each in (*bus_columns, *state) if each not in table]:
            raise self._error(f"the table {name} has no column {absent[0]}")
        if not pd.api.types.is_integer_dtype(table.index):
            raise self._error(f"the table {name} needs whole numbers as its index")
        self._refuse(name, table.index.duplicated(), "is listed twice")
        for column in bus_columns:
            self._refuse(name, ~table[column].isin(self._net.bus.index), "has unknown", column)
        on = flags(table, "in_service")
        for column in number_columns:
            values = numbers(table, column)
            self._refuse(name, on & ~np.isfinite(values), "needs a finite number, not", column)
            if column in _POSITIVE:
                self._refuse(name, on & (values <= 0), "needs a positive number, not", column)
        for low, high in _RANGES if name in ("bus", "gen", "ext_grid") else ():
            crossed = numbers(table, low) > numbers(table, high)
            self._refuse(name, on & crossed, f"has a {high} below its", low)

    def check_switches(self) -> None:
        switch = self._net.switch
        if not len(switch):
            return
        self._refuse("switch", ~switch.et.isin(SWITCHED), "has unknown", "et")
        for kind, name in SWITCHED.items():
            known = switch.element.isin(self._net[name].index)
            self._refuse("switch", (switch.et == kind) & ~known, f"has no {name} for", "element")

    def check_sources(self) -> None:
        gen, ext_grid = self._net.gen, self._net.ext_grid
        slack_gens = flags(gen, "in_service") & flags(gen, "slack")
        slack_buses = [*ext_grid.bus[flags(ext_grid, "in_service")], *gen.bus[slack_gens]]
        if not slack_buses:
            raise self._error("no slack: no ext_grid or slack gen is in service")
        if not flags(self._net.bus.loc[slack_buses], "in_service").any():
            raise self._error(f"no slack: bus {few_of(slack_buses)} is out of service")
        first: dict[int, tuple[str, float]] = {}
        for name in ("ext_grid", "gen"):
            for each in self._net[name][flags(self._net[name], "in_service")].itertuples():
                other, vm = first.setdefault(each.bus, (f"{name}.{each.Index}", float(each.vm_pu)))
                if abs(vm - float(each.vm_pu)) > 1e4 * SAME_VOLTAGE:  # pandapower's tolerance
                    raise self._error(
                        f"{other} and {name}.{each.Index} hold bus {each.bus} "
                        f"at different voltages, {vm:g} and {each.vm_pu} pu"
                    )

    def check_impedances(self) -> None:
        line, trafo, impedance = self._net.line, self._net.trafo, self._net.impedance
        per_km = np.hypot(numbers(line, "r_ohm_per_km"), numbers(line, "x_ohm_per_km"))
        for name, size in (
            ("line", per_km * numbers(line, "length_km")),
            ("trafo", numbers(trafo, "vk_percent")),
            ("impedance", np.hypot(numbers(impedance, "rft_pu"), numbers(impedance, "xft_pu"))),
        ):
            shorted = flags(self._net[name], "in_service") & (size == 0)
            self._refuse(name, shorted, "has no impedance: use a closed bus-bus switch instead")
        too_lossy = np.abs(numbers(trafo, "vkr_percent")) > np.abs(numbers(trafo, "vk_percent"))
        too_lossy &= flags(trafo, "in_service")
        self._refuse("trafo", too_lossy, "has a vk_percent below", "vkr_percent")

    def check_unmodelled(self) -> None:
        net, options = self._net, self._net.user_pf_options
        for name, table in net.items():
            is_element = isinstance(table, pd.DataFrame) and any("bus" in str(c) for c in table)
            if is_element and name not in MODELLED:
                kind = "a DC line" if name == "dcline" else "a FACTS device or part of a DC grid"
                self._refuse_unmodelled(name, True, kind)
        for column in _LOAD_SHARES if options.get("voltage_depend_loads", True) else ():
            if column in net.load:
                unknown = flags(net.load, "in_service") & ~np.isfinite(numbers(net.load, column))
                self._refuse("load", unknown, "needs a finite number, not", column)
        for name in ("trafo", "trafo3w"):
            spline = flags(net[name], "tap_dependent_impedance")
            what = "an impedance spline; use a characteristic table instead"
            self._refuse_unmodelled(name, spline, what)
        for option in ("distributed_slack", "tdpf"):
            if options.get(option):
                raise self._error(f"jaxorpd does not model the option {option}")
        if options.get("enforce_q_lims"):
            notify(
                f"{self._origin}: the stored option enforce_q_lims is not used; "
                "--enforce-q-limits switches generators to PQ"
            )

    def _refuse_unmodelled(self, name: str, wrong: Any, what: str) -> None:
        found = self._net[name].index[flags(self._net[name], "in_service") & wrong]
        if len(found):
            elements = few_of(f"{name}.{index}" for index in found)
            raise self._error(f"{elements} in service: jaxorpd does not model {what}")

    def _refuse(self, name: str, wrong: Any, problem: str, column: str = "") -> None:
        """Raise for the first ``wrong`` row of a table, and quote its cell in ``column``."""
        if np.any(wrong):
            table, row = self._net[name], int(np.argmax(wrong))
            value = table[column].iloc[row] if column in table else None
            cell = f" {column} = {value!s:.40}" if column else ""
            raise self._error(f"{name}.{table.index[row]} {problem}{cell}")

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._origin}: {message}")
