"""The study file that `jaxorpd init` writes: a network's defaults, with every key explained."""

from pathlib import Path

import numpy as np

from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.dispatch.device import Device
from jaxorpd.grid.kinds.controls import CONTROLS
from jaxorpd.grid.kinds.objectives import OBJECTIVES
from jaxorpd.grid.network import PQ
from jaxorpd.grid.setup.study_file import FORMAT_VERSION
from jaxorpd.grid.setup.summary import describe_kind
from jaxorpd.problem.controls import Control
from jaxorpd.support.settings_file import quote, relative_path

_MOST_LISTED = 8  # controls of one kind; more are written as one `*` entry

_TEMPLATE = """\
# A reactive power dispatch study for jaxorpd. As written, it holds the network's defaults.
version = {version}
network = {network}  # relative to this file

objectives = ["loss"]  # one or several of {objectives}
weights = [1, 0, 100]  # of loss, vd and lindex in weighted
vd_reference = 1.0  # pu; vd sums the load buses' distances from it
load_scale = 1.0  # multiplies every load's P and Q
gen_scale = 1.0  # multiplies the generators' scheduled P; "balance" makes it equal the load
enforce_q_limits = false  # true switches PV buses to PQ; false keeps the limits as constraints

# Siting and switching: the search chooses the units' buses and sizes, and a radial state.
# dg = {{ count = 3, max_mw = {size:g} }}  # also min_mw, max_total_mw, buses and power_factor
# capacitors = {{ count = 3, max_mvar = {size:g} }}  # also step and buses
# switches = "all"  # or a list of branches or switches

# Conditions: one setting must hold in all of them, and the objectives are their weighted means.
# Each may also have gen_scale, out, vm_min and vm_max. A table, "hours.csv", can replace the list.
# conditions = [{{ name = "low", load_scale = 0.8 }}, {{ name = "peak", weight = 2 }}]
# outages = "all"  # or a list of branches and generators, each of which is out alone

[limits]
# vm_min = 0.95  # pu, in place of the network's; a vg range below overrules it
# vm_max = 1.05
generator_q = true  # false drops the generators' Q limits
slack_q = true  # from here on, false means reported but not enforced
slack_p = false
branches = false  # the branch ratings and angle limits
# bus.{bus} = {{ vm_min = 0.98 }}  # also vm_max, and q_min, q_max, p_min, p_max at a generator
# branch_mva.{branch} = 100  # in place of its rating

# Each entry may give min, max and step (0 is continuous); the rest comes from the network.
# "vg:*", "tap:*" and "qc:*" stand for all of a kind. A named entry refines them, and
# NAME = false leaves one out. What is not listed stays as the network has it.
# In a tap's entry, with = ["tap:..."] gives other taps the same value.
# With conditions, each = true in an entry gives that control a value for each of them.
[controls]
{controls}
"""


def template_text(dispatch: Dispatch, network_path: Path, out_path: Path) -> str:
    network = dispatch.network
    at = network.buses.node
    # Examples are set at a load bus that has no shunt yet.
    fitness = (network.nodes.kind[at] == PQ) + (network.nodes.shunt[at] == 0) / 2
    bus = network.buses.ids[int(np.where(at < 0, -1, fitness).argmax())]
    is_matpower = network_path.suffix.lower() != ".json"
    labels = dispatch.file.labels["branches"]
    branch = (
        "{}-{}".format(labels["from_bus"][0], labels["to_bus"][0])
        if is_matpower
        else next(iter(network.branches.ids), "line.0")
    )
    new_shunt = Control(f"qc:{bus}" if is_matpower else f"qc:bus.{bus}", 0, 5, step=1)
    lines = [line for kind in CONTROLS for line in _control_lines(kind, dispatch)]
    lines.append(f"# {_entry(new_shunt)}  # a new shunt, in Mvar; negative for a reactor")
    lines += [f"# {entry}  # {what}" for what, entry in dispatch.suggestions if "q:" in entry]
    half_the_load = network.base_mva * np.abs(network.nodes.load).sum() / 2
    return _TEMPLATE.format(
        version=FORMAT_VERSION,
        objectives=", ".join(
            name for name, kind in OBJECTIVES.items() if not kind.refusal(dispatch)
        ),
        network=quote(relative_path(network_path, out_path)),
        size=float(f"{half_the_load or 1:.1g}"),
        bus=quote(bus),
        branch=quote(branch),
        controls="\n".join(lines),
    )


def _control_lines(kind: type[Device], dispatch: Dispatch) -> list[str]:
    alike = [each for each in dispatch.devices if type(each) is kind]
    controls = [each.control for each in alike]
    if len(alike) <= _MOST_LISTED:
        return [f"{_entry(each)}  # {each.unit}; now {each.initial:g}" for each in controls]
    return [f'"{kind.prefix}:*" = {{}}  # {describe_kind(kind, alike)}', f"# {_entry(controls[0])}"]


def _entry(control: Control) -> str:
    step = f", step = {control.step!r}" if control.step else ""
    return f"{quote(control.name)} = {{ min = {control.lower!r}, max = {control.upper!r}{step} }}"
