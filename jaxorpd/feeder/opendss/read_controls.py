"""Read regulators and capacitor controls out of the OpenDSS engine."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Complex, Int

from jaxorpd.feeder.circuit import GROUND, CapacitorControl, Element, Pick, Regulator
from jaxorpd.feeder.opendss.engine import Engine, as_complex

Elements = Mapping[str, Element]  # by class.name
_PICKS: dict[str, Pick] = {"max": "max", "min": "min", "avg": "mean"}


def read_regulators(
    dss: Engine, elements: Elements, index: Mapping[str, int], unsupported: list[str]
) -> tuple[Regulator, ...]:
    """Read all regulators. Those that the JAX solver lacks are also added to ``unsupported``."""
    found: list[Regulator] = []
    for name in dss.each_enabled("regcontrol"):
        target = dss.text("transformer")
        names = [f"{kind}.{target}" for kind in ("transformer", "autotrans")]
        transformer = next((elements[each] for each in names if each in elements), None)
        if transformer is None:
            continue
        shared = any(other.transformer == transformer.name for other in found)
        if dss.is_set("reversible") or dss.is_set("cogen"):
            unsupported.append(f"{name} (reversible)")
        elif shared or transformer.kind == "autotrans" or not transformer.closed.all():
            unsupported.append(name)
        found.append(_regulator(dss, name, transformer, index))
    return tuple(found)


def _regulator(dss: Engine, name: str, transformer: Element, index: Mapping[str, int]) -> Regulator:
    winding, tap_winding = (int(dss.number(key)) - 1 for key in ("winding", "tapwinding"))
    conductors, pick = _chosen_phases(dss.text("ptphase"), transformer.phases)
    remote = dss.text("bus")
    per_amp = 0.0 if remote else 1 / dss.number("ctprim")
    drop = dss.number("ldc_z") * per_amp

    delta, phases = transformer.delta[winding], transformer.phases
    ends = transformer.nodes[winding]
    sensed = local = _across(ends, phases, delta)
    if remote:
        sensed, conductors = _remote(remote, index, delta), (0,)
    dss.run([f"Edit {transformer.name} wdg={winding + 1}"])
    volts = 1e3 * dss.number("kv") / (1 if delta or phases == 1 else math.sqrt(3))
    dss.run([f"Edit {transformer.name} wdg={tap_winding + 1}"])
    low, high, tap = dss.number("mintap"), dss.number("maxtap"), dss.numbers("taps")[tap_winding]
    step = (high - low) / max(dss.number("numtaps"), 1)
    untapped = _untapped(dss, transformer, tap_winding, tap)
    dss.Circuit.SetActiveElement(name)
    return Regulator(
        name=name,
        transformer=transformer.name,
        winding=winding,
        tap_winding=tap_winding,
        tap=tap,
        tap_range=(low, high),
        tap_step=step or 1.0,
        most_steps=int(dss.number("maxtapchange")),
        local=local[[0] if remote else list(conductors)],
        sensed=sensed[list(conductors)],
        conductors=conductors,
        pick=pick,
        winding_volts=volts,
        pt_ratio=dss.number("ptratio"),
        sensed_ratio=dss.number("remoteptratio" if remote else "ptratio"),
        target=dss.number("vreg"),
        band=dss.number("band"),
        limit=dss.number("vlimit") or math.inf,
        compensator=0j if drop else complex(dss.number("r"), dss.number("x")) * per_amp,
        drop_per_amp=drop,
        delay=dss.number("delay"),
        inverse_time=dss.is_set("inversetime"),
        reversible=dss.is_set("reversible") and not dss.is_set("cogen"),
        untapped=untapped,
    )


def _untapped(
    dss: Engine, transformer: Element, winding: int, tap: float
) -> Complex[np.ndarray, " port"]:
    """The part of a winding's admittance that stays when halving the tap quadruples the rest."""
    edit = f"Edit {transformer.name} wdg={winding + 1} tap="
    dss.run([f"{edit}{tap / 2!r}"])
    dss.Solution.BuildYMatrix(1, False)
    dss.Circuit.SetActiveElement(transformer.name)
    halved = as_complex(dss.CktElement.YPrim()).reshape(transformer.admittance.shape)
    dss.run([f"{edit}{tap!r}"])
    tapped = np.repeat(np.arange(len(transformer.nodes)) == winding, transformer.nodes.shape[1])
    return np.where(tapped, np.diag(4 * transformer.admittance - halved) / 3, 0)


def _across(ends: Int[np.ndarray, " conductor"], phases: int, delta: bool) -> np.ndarray:
    """The node pairs across each phase of a winding."""
    other = np.roll(ends[:phases], -1) if delta and phases > 2 else ends[[-1] * phases]
    return np.stack([ends[:phases], other], axis=1)


def _remote(spec: str, index: Mapping[str, int], delta: bool) -> Int[np.ndarray, "1 2"]:
    bus, *listed = spec.split(".")
    first, second = (index.get(f"{bus}.{n}", GROUND) for n in [*listed, 1 + len(listed), 2][:2])
    return np.array([[first, second if delta else GROUND]])


def _chosen_phases(choice: str, phases: int) -> tuple[tuple[int, ...], Pick]:
    if choice in _PICKS:
        return tuple(range(phases)), _PICKS[choice]
    return (int(choice) - 1 if int(choice) <= phases else 0,), "max"


def read_capacitor_controls(
    dss: Engine, elements: Elements, read_element: Callable[[str], Element], unsupported: list[str]
) -> tuple[CapacitorControl, ...]:
    """Read the capacitor controls. Those that the JAX solver lacks go to ``unsupported``."""
    found: list[CapacitorControl] = []
    for name in dss.each_enabled("capcontrol"):
        capacitor, monitored = f"capacitor.{dss.text('capacitor')}", dss.text("element")
        if capacitor not in elements:
            continue
        kind, remote = dss.text("type"), dss.text("vbus")
        dss.Circuit.SetActiveElement(capacitor)
        steps, delta = dss.number("numsteps"), dss.text("conn") == "delta"
        known = kind in ("voltage", "current", "kvar", "powerfactor") and not remote
        plain = steps == 1 and not elements[capacitor].is_series
        shared = any(other.capacitor.name == capacitor for other in found)
        # The current in a tapped transformer or a switched capacitor is not a fixed function.
        sensed = monitored in elements and (kind == "voltage" or monitored.startswith("line."))
        if not (known and plain and sensed) or shared:
            unsupported.append(name)
            continue
        dss.run(bank_commands(capacitor, (1,)))
        dss.Solution.BuildYMatrix(1, False)
        switched_in = read_element(capacitor)
        found.append(_capacitor_control(dss, name, switched_in, elements[monitored], delta))
    return tuple(found)


def bank_commands(capacitor: str, states: tuple[int, ...]) -> list[str]:
    """The commands that put a bank's steps in these states."""
    steps = " ".join(map(str, states))
    verb = "Close" if any(states) else "Open"
    return [f"Edit {capacitor} states=[{steps}]", f"{verb} {capacitor} 1"]


def _capacitor_control(
    dss: Engine, name: str, capacitor: Element, monitored: Element, delta: bool
) -> CapacitorControl:
    dss.Circuit.SetActiveElement(capacitor.name)
    rated_var = 1e3 * sum(dss.numbers("kvar"))
    dss.Circuit.SetActiveElement(name)
    kind, terminal = dss.text("type"), int(dss.number("terminal")) - 1
    pt_ratio, ends = dss.number("ptratio"), monitored.nodes[terminal]
    on, off = dss.number("onsetting"), dss.number("offsetting")
    if kind == "powerfactor":
        on, off = (value + 2 if value < 0 else value for value in (on, off))
    scale = {"voltage": pt_ratio, "current": dss.number("ctratio"), "kvar": 1e3}.get(kind, 1.0)
    override = (0.0, math.inf)
    if dss.is_set("voltoverride") and kind != "voltage":
        override = (pt_ratio * dss.number("vmin"), pt_ratio * dss.number("vmax"))
    phases, voltage_pick = _chosen_phases(dss.text("ptphase"), monitored.phases)
    between_phases = delta and dss.text("ptphase") not in _PICKS
    others = [ends[(k + 1) % capacitor.phases] if between_phases else GROUND for k in phases]
    shared_phases = min(capacitor.phases, monitored.phases)
    conductors, current_pick = _chosen_phases(dss.text("ctphase"), shared_phases)
    return CapacitorControl(
        name=name,
        capacitor=capacitor,
        monitored=monitored.name,
        terminal=terminal,
        kind=kind,
        on=on * scale,
        off=off * scale,
        least_var=rated_var * dss.number("pctminkvar") / 100,
        override=override,
        sensed=np.stack([ends[list(phases)], others], axis=1),
        voltage_pick=voltage_pick,
        conductors=conductors if kind == "current" else tuple(range(len(ends))),
        current_pick=current_pick,
        on_delay=dss.number("delay"),
        off_delay=dss.number("delayoff"),
        dead_time=dss.number("deadtime"),
    )
