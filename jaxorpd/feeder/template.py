"""A study file that spells out a feeder's defaults."""

import textwrap
from pathlib import Path

from jaxorpd.feeder.kinds import LIMITS, OBJECTIVES, STANDARD_OBJECTIVES
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd.feeder.settings import FORMAT_VERSION
from jaxorpd.support.settings_file import quote, relative_path
from jaxorpd.support.text import one_line

_MOST_SHOWN = 200


def template(planning: Planning, network: Path, out: Path) -> str:
    circuit, settings = planning.circuit, planning.settings
    pv, upqc, cap, cost = settings.pv, settings.upqc, settings.capacitors, settings.cost
    switches = [circuit.element_name(name) for name in planning.switches]
    others = [circuit.element_name(n) for n in circuit.switches if n not in planning.switches]
    remark = _remark("Also marked as switches", others)
    further = ", ".join(quote(name) for name in OBJECTIVES if name not in STANDARD_OBJECTIVES)
    upper_limits = "\n".join(f"# {kind.key} = {kind.example}" for kind in LIMITS.values())
    return f"""\
# A planning study. Every value below is the default, so any line but `network` may go.

version = {FORMAT_VERSION}
title = {quote(network.stem)}
network = {quote(relative_path(network, out))}
objectives = [{", ".join(map(quote, STANDARD_OBJECTIVES))}]  # there is also {further}
backend = "jax"  # or "opendss"
frozen_controls = false  # true holds taps and capacitors at each configuration's base case
weather_samples = {settings.weather_samples}
# scenario = 7  # 1 switches, 2 UPQC, 3 PV, 4 UPQC + PV, 5 UPQC + switches, 6 PV + switches, 7 all

# The lines to switch, or "all". The others stay as they are.{remark}
switches = [{", ".join(map(quote, switches))}]

[pv]
count = {pv.count}
min_kw = {pv.min_kw:g}
max_kw = {pv.max_kw:g}
{_buses([circuit.bus_name(bus) for bus in pv.buses or ()])}
kva_per_kw = {pv.kva_per_kw:g}  # the inverter's rating
cut_in = {pv.cut_in:g}  # the share of that rating below which it is off
temperature_curve = {_nested(pv.temperature_curve)}  # cell temperature in C, factor
efficiency_curve = {_nested(pv.efficiency_curve)}  # loading, efficiency

[upqc]
count = {upqc.count}
min_kvar = {upqc.min_kvar:g}
max_kvar = {upqc.max_kvar:g}
{_buses([circuit.bus_name(bus) for bus in upqc.buses or ()])}
mode = {upqc.mode}  # 1 voltage, 2 power factor, 3 both
reference = {upqc.reference}  # pu

# [capacitors]  # none are sited without this table
# count = 1
# min_kvar = {cap.min_kvar:g}
# max_kvar = {cap.max_kvar:g}
# step = 0  # kvar; 0 allows any size

[limits]
voltage = true
# Unless they are set here, these are widened at nodes that start outside them.
# vm_min = 0.95
# vm_max = 1.05
# These are not enforced unless they are set.
{upper_limits}

[weather]
# file = "weather.csv"  # CSV, EPW or TMY3; a hot and mostly clear day if there is none
seed = {settings.weather.seed}

[cost]  # USD
interest = {cost.interest}
inflation = {cost.inflation}
replacement = true  # charge a sinking fund as well as the capital's recovery
pv_per_kw = {cost.pv_per_kw:g}
pv_years = {cost.pv_years:g}
upqc_per_kvar = {list(cost.upqc_per_kvar)}  # a, b, c of a R^2 + b R + c, with R in kvar
upqc_years = {cost.upqc_years:g}
switch = {cost.switch:g}  # for each one that is moved
switch_years = {cost.switch_years:g}
capacitor_per_kvar = {cost.capacitor_per_kvar:g}
capacitor_years = {cost.capacitor_years:g}

# Without conditions, a plan is judged at the file's load alone.
# [[conditions]]
# name = "usual"
# [[conditions]]
# name = "noon"
# weight = 0  # in the objectives; with 0, only its limits count
# load_scale = 0.3
# irradiance = 1  # kW/m2, instead of the weather samples
"""


def _buses(names: list[str]) -> str:
    example = ", ".join(quote(one_line(name)) for name in names[:3])
    return f"# buses = [{example}]  # by default, all {len(names)} possible at the main voltage"


def _remark(label: str, names: list[str]) -> str:
    more = ", ..." if len(names) > _MOST_SHOWN else ""
    text = f"{label}: {', '.join(map(one_line, names[:_MOST_SHOWN]))}{more}" if names else ""
    return "".join(f"\n# {line}" for line in textwrap.wrap(text, 96))


def _nested(curve: tuple[tuple[float, float], ...]) -> str:
    return str([list(point) for point in curve])
