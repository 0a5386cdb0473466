"""How far round-off alone can put two solutions of one feeder apart.

An entry of the admittance matrix is only good to a relative eps. Each node therefore leaks a
current of up to ``eps |Y| |V|``, which is amperes at the ends of a near-zero jumper.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxorpd.feeder.circuit import Configuration, Element
from jaxorpd.feeder.planning.plans import Planning
from jaxorpd_kernels.three_phase.lu import Factors, solve_each

_EPS = np.finfo(float).eps
_PROBES = 4


class RoundOff(NamedTuple):
    voltages: Float[np.ndarray, "configuration node"]  # pu, as customers get them
    loss: Float[np.ndarray, " configuration"]  # watts, in summing the power into each element


def round_off(planning: Planning, factors: Factors) -> RoundOff:
    """Estimate it from the voltages that such leaks cause, with a few random phase angles."""
    circuit, states = planning.circuit, planning.configurations
    leaks = np.array([_leaks(each) for each in states])
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((_PROBES, leaks.shape[1])))
    moved = np.array([solve_each(factors, leaks * each)[:, :-1] for each in turns])
    volts = np.abs([each.voltages for each in states])
    watts = (leaks[:, :-1] * volts).sum(axis=1)
    return RoundOff(circuit.service.vm(moved).max(axis=0), watts)


def stiffest(planning: Planning) -> Element:
    """The element whose round-off leaks the most power."""
    circuit, base_volts = planning.circuit, np.append(planning.circuit.base_volts, 0)

    def volt_amperes(element: Element) -> float:
        volts = base_volts[element.nodes.ravel()]
        return volts @ np.abs(element.admittance) @ volts

    return max((circuit.elements | circuit.switches).values(), key=volt_amperes)


def _leaks(configuration: Configuration) -> Float[np.ndarray, " node+1"]:
    volts = np.append(np.abs(configuration.voltages), 0)
    amps = np.zeros_like(volts)
    for element in configuration.elements.values():
        nodes = element.nodes.ravel()
        np.add.at(amps, nodes, np.abs(element.admittance) @ volts[nodes])
    amps[-1] = 0  # the earth
    return _EPS * amps
