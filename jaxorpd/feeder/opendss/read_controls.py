"""Read regulators and capacitor controls out of the OpenDSS engine."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Complex, Int

from jaxorpd.feeder.circuit import GROUND, CapacitorControl, Element, Pick, Regulator
from jaxorpd.feeder.opendss.engine import (
    Engine,
    as_complex,
    each_enabled,
    is_set,
    number,
    numbers,
    run,
    text,
)

_PICKS: dict[str, Pick] = {"max": "max", "min": "min", "avg": "mean"}


def read_regulators(
    dss: Engine, elements: Mapping[str, Element], index: Mapping[str, int], unsupported: list[str]
) -> tuple[Regulator, ...]:
    """Read all regulators. Those that the JAX solver lacks are also added to ``unsupported``."""
    found: list[Regulator] = []
    for name in each_enabled(dss, "regcontrol"):
        target = text(dss, "transformer")
        names = [f"{kind}.{target}" for kind in ("transformer", "autotrans")]
        transformer = next((elements[each] for each in names if each in elements), None)
        if transformer is None:
            continue
        shared = any(other.transformer == transformer.name for other in found)
        if is_set(dss, "reversible") or is_set(dss, "cogen"):
            unsupported.append(f"{name} (reversible)")
        elif shared or transformer.kind == "autotrans" or not transformer.closed.all():
            unsupported.append(name)
        found.append(_regulator(dss, name, transformer, index))
    return tuple(found)


def _regulator(dss: Engine, name: str, transformer: Element, index: Mapping[str, int]) -> Regulator:
    winding, tap_winding = (int(number(dss, key)) - 1 for key in ("winding", "tapwinding"))
    conductors, pick = _chosen_phases(text(dss, "ptphase"), transformer.phases)
    remote = text(dss, "bus")
    relay = {
        "pt_ratio": number(dss, "ptratio"),
        "sensed_ratio": number(dss, "remoteptratio" if remote else "ptratio"),
        "target": number(dss, "vreg"),
        "band": number(dss, "band"),
        "limit": number(dss, "vlimit") or math.inf,
        "delay": number(dss, "delay"),
    }
    per_amp = 0.0 if remote else 1 / number(dss, "ctprim")
    drop = number(dss, "ldc_z") * per_amp
    compensator = 0j if drop else complex(number(dss, "r"), number(dss, "x")) * per_amp
    most_steps, inverse_time = int(number(dss, "maxtapchange")), is_set(dss, "inversetime")
    reversible = is_set(dss, "reversible") and not is_set(dss, "cogen")

    delta, phases = transformer.delta[winding], transformer.phases
    ends = transformer.nodes[winding]
    sensed = local = _across(ends, phases, delta)
    if remote:
        sensed, conductors = _remote(remote, index, delta), (0,)
    run(dss, [f"Edit {transformer.name} wdg={winding + 1}"])
    volts = 1e3 * number(dss, "kv") / (1 if delta or phases == 1 else math.sqrt(3))
    run(dss, [f"Edit {transformer.name} wdg={tap_winding + 1}"])
    low, high, tap = number(dss, "mintap"), number(dss, "maxtap"), numbers(dss, "taps")[tap_winding]
    step = (high - low) / max(number(dss, "numtaps"), 1)
    return Regulator(
        name=name,
        transformer=transformer.name,
        winding=winding,
        tap_winding=tap_winding,
        tap=tap,
        tap_range=(low, high),
        tap_step=step or 1.0,
        most_steps=most_steps,
        local=local[[0] if remote else list(conductors)],
        sensed=sensed[list(conductors)],
        conductors=conductors,
        pick=pick,
        winding_volts=volts,
        compensator=compensator,
        drop_per_amp=drop,
        inverse_time=inverse_time,
        reversible=reversible,
        untapped=_untapped(dss, transformer, tap_winding, tap),
        **relay,
    )


def _untapped(
    dss: Engine, transformer: Element, winding: int, tap: float
) -> Complex[np.ndarray, " port"]:
    """The part of a winding's admittance that stays when halving the tap quadruples the rest."""
    edit = f"Edit {transformer.name} wdg={winding + 1} tap="
    run(dss, [f"{edit}{tap / 2!r}"])
    dss.Solution.BuildYMatrix(1, False)
    dss.Circuit.SetActiveElement(transformer.name)
    halved = as_complex(dss.CktElement.YPrim()).reshape(transformer.admittance.shape)
    run(dss, [f"{edit}{tap!r}"])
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
    dss: Engine,
    elements: Mapping[str, Element],
    read_element: Callable[[str], Element],
    unsupported: list[str],
) -> tuple[CapacitorControl, ...]:
    """Read the capacitor controls. Those that the JAX solver lacks go to ``unsupported``."""
    found: list[CapacitorControl] = []
    for name in each_enabled(dss, "capcontrol"):
        capacitor, monitored = f"capacitor.{text(dss, 'capacitor')}", text(dss, "element")
        if capacitor not in elements:
            continue
        kind, remote = text(dss, "type"), text(dss, "vbus")
        dss.Circuit.SetActiveElement(capacitor)
        steps, delta = number(dss, "numsteps"), text(dss, "conn") == "delta"
        known = kind in ("voltage", "current", "kvar", "powerfactor") and not remote
        plain = steps == 1 and not elements[capacitor].is_series
        shared = any(other.capacitor.name == capacitor for other in found)
        # The current in a tapped transformer or a switched capacitor is not a fixed function.
        sensed = monitored in elements and (kind == "voltage" or monitored.startswith("line."))
        if not (known and plain and sensed) or shared:
            unsupported.append(name)
            continue
        run(dss, bank_commands(capacitor, (1,)))
        dss.Solution.BuildYMatrix(1, False)
        switched_in = read_element(capacitor)
        found.append(_capacitor_control(dss, name, switched_in, elements[monitored], delta))
    return tuple(found)


def bank_commands(capacitor: str, states: tuple[int, ...]) -> list[str]:
    """The commands that put a bank's steps in these states."""
    steps = " ".join(map(str, states))
    return [
        f"Edit {capacitor} states=[{steps}]",
        f"{'Close' if any(states) else 'Open'} {capacitor} 1",
    ]


def _capacitor_control(
    dss: Engine, name: str, capacitor: Element, monitored: Element, delta: bool
) -> CapacitorControl:
    dss.Circuit.SetActiveElement(capacitor.name)
    rated_var = 1e3 * sum(numbers(dss, "kvar"))
    dss.Circuit.SetActiveElement(name)
    kind, terminal = text(dss, "type"), int(number(dss, "terminal")) - 1
    pt_ratio, ends = number(dss, "ptratio"), monitored.nodes[terminal]
    on, off = number(dss, "onsetting"), number(dss, "offsetting")
    if kind == "powerfactor":
        on, off = (value + 2 if value < 0 else value for value in (on, off))
    scale = {"voltage": pt_ratio, "current": number(dss, "ctratio"), "kvar": 1e3}.get(kind, 1.0)
    override = (0.0, math.inf)
    if is_set(dss, "voltoverride") and kind != "voltage":
        override = (pt_ratio * number(dss, "vmin"), pt_ratio * number(dss, "vmax"))
    phases, voltage_pick = _chosen_phases(text(dss, "ptphase"), monitored.phases)
    between_phases = delta and text(dss, "ptphase") not in _PICKS
    others = [ends[(k + 1) % capacitor.phases] if between_phases else GROUND for k in phases]
    shared_phases = min(capacitor.phases, monitored.phases)
    conductors, current_pick = _chosen_phases(text(dss, "ctphase"), shared_phases)
    return CapacitorControl(
        name=name,
        capacitor=capacitor,
        monitored=monitored.name,
        terminal=terminal,
        kind=kind,
        on=on * scale,
        off=off * scale,
        least_var=rated_var * number(dss, "pctminkvar") / 100,
        override=override,
        sensed=np.stack([ends[list(phases)], others], axis=1),
        voltage_pick=voltage_pick,
        conductors=conductors if kind == "current" else tuple(range(len(ends))),
        current_pick=current_pick,
        on_delay=number(dss, "delay"),
        off_delay=number(dss, "delayoff"),
        dead_time=number(dss, "deadtime"),
    )
