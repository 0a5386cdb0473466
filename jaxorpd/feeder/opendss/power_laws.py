"""How the power of OpenDSS's loads and generators depends on their voltage."""

import math

import numpy as np
from jaxtyping import Int

from jaxorpd.feeder.circuit import LoadBranch
from jaxorpd.feeder.opendss.engine import Engine, as_complex

Terminal = Int[np.ndarray, " conductor"]  # the node at each conductor
Law = np.ndarray  # [region, (a, b, c)] per unit of rated power, as in `LoadBranch`

# The law of P and of Q, by model.
_LOAD_MODELS = {
    1: ("power", "power"),
    2: ("impedance", "impedance"),
    3: ("power", "motor"),
    4: ("exponential", "exponential"),
    5: ("current", "current"),
    6: ("limited", "fixed"),
    7: ("limited", "impedance"),
}
_GENERATOR_MODELS = {
    1: ("limited", "limited"),
    2: ("impedance", "impedance"),
    4: ("limited", "fixed"),
    5: ("limited", "impedance"),
}
_ZIP = 8
_DEFAULT_VOLTS = 12470 / math.sqrt(3)  # follows from the kv of a load that gives none


def load_branches(dss: Engine, nodes: Terminal) -> list[LoadBranch]:
    """The branches of the active load."""
    model = int(dss.number("model"))
    edges = (dss.number("vlowpu"), dss.number("vminpu"), dss.number("vmaxpu"))
    edges = (edges[0], max(edges[:2]), max(edges))
    pairs, volts = _connection(dss, nodes)
    rated = complex(dss.number("kw"), dss.number("kvar")) * 1e3 / len(pairs)
    varies = dss.text("status") == "variable"
    scale = dss.Solution.LoadMult() if varies else 1.0
    has_default_kv = math.isclose(volts, _DEFAULT_VOLTS)
    # Two things show only in the load's admittance: its growth, and a default of 7,200 V.
    if rated and dss.Solution.Year():
        scale = _branch_siemens(dss) * volts**2 / abs(rated)
    elif scale * rated and has_default_kv and (siemens := _branch_siemens(dss)):
        volts = math.sqrt(abs(scale * rated) / siemens)
    shapes, exponential, cut_off = _shapes(*edges), (0j, 0.0, 0.0), 0.0
    if model == _ZIP:
        *weights, cut_off = dss.numbers("zipv")
        parts = np.stack([shapes[name] for name in ("impedance", "current", "power")], axis=-1)
        active, reactive = parts @ weights[:3], parts @ weights[3:]
        active[0] = reactive[0] = shapes["impedance"][0]
    else:
        active, reactive = (shapes[name] for name in _LOAD_MODELS[model])
    law = scale * (rated.real * active + 1j * rated.imag * reactive)
    if has_fixed_q := model in (6, 7):  # it ignores the load multiplier
        law.imag[1:] = rated.imag * reactive[1:]
    if model == 4:
        exponential = (scale * rated, dss.number("cvrwatts"), dss.number("cvrvars"))
    follows = varies, varies and not has_fixed_q
    return [LoadBranch(pair, volts, edges, law, exponential, cut_off, follows) for pair in pairs]


def _branch_siemens(dss: Engine) -> float:
    """The admittance of one branch of the active load at its rated voltage."""
    other_end = 1 if dss.text("conn") == "delta" else dss.CktElement.NumConductors() - 1
    return abs(as_complex(dss.CktElement.YPrim())[other_end])


def generator_branches(dss: Engine, name: str, nodes: Terminal) -> list[LoadBranch] | None:
    """The branches of the active generator, PV system or store; None if it has no such law."""
    kind, model = name.partition(".")[0], int(dss.number("model"))
    if model not in _GENERATOR_MODELS or (kind != "generator" and not _follows_grid(dss, model)):
        return None
    edges = (0.0, dss.number("vminpu"), dss.number("vmaxpu"))
    pairs, volts = _connection(dss, nodes)
    drawn = -_output(dss, name, model) / len(pairs)
    active, reactive = (_shapes(*edges)[shape] for shape in _GENERATOR_MODELS[model])
    law = drawn.real * active + 1j * drawn.imag * reactive
    return [LoadBranch(pair, volts, edges, law) for pair in pairs]


def _follows_grid(dss: Engine, model: int) -> bool:
    special = dss.is_set("balanced") or dss.is_set("limitcurrent")
    return model <= 2 and not special and dss.text("controlmode") == "gfl"


def _output(dss: Engine, name: str, model: int) -> complex:
    """The power that the element is set to give, in VA."""
    kind, _, own_name = name.partition(".")
    if kind == "pvsystem":
        dss.PVsystems.Name(own_name)
        return 1e3 * complex(dss.PVsystems.kW(), dss.PVsystems.kvar())
    scaled = kind == "generator" and dss.text("status") == "variable"
    scale = dss.Solution.GenMult() if scaled else 1.0
    q_scale = 1.0 if model in (4, 5) else scale  # a fixed Q ignores the multiplier
    return 1e3 * complex(scale * dss.number("kw"), q_scale * dss.number("kvar"))


def _connection(dss: Engine, nodes: Terminal) -> tuple[list[tuple[int, int]], float]:
    """The node pairs of the active element, and the rated voltage across each."""
    phases, ends = dss.CktElement.NumPhases(), nodes.tolist()
    volts = 1e3 * dss.number("kv")
    if dss.text("conn") == "delta":
        return [(ends[k], ends[(k + 1) % len(ends)]) for k in range(phases)], volts
    to_neutral = volts / math.sqrt(3) if phases in (2, 3) else volts
    return [(end, ends[-1]) for end in ends[:phases]], to_neutral


def _shapes(low: float, least: float, most: float) -> dict[str, Law]:
    """Each way in which power may follow voltage, given the edges of the regions."""
    impedance, current, power, nothing = (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0)

    def blend(amps_at_edge: float) -> tuple[float, float, float]:
        """A current that is linear in u, from an impedance's at ``low``."""
        slope = (amps_at_edge - low) / (least - low) if least > low else 1.0
        return slope, low * (1 - slope), 0

    least, most = max(least, 1e-9), max(most, 1e-9)
    below, above = blend(1 / least), (most**-2, 0, 0)
    regions = {
        "impedance": (impedance, impedance, impedance),
        "current": (blend(1), current, (1 / most, 0, 0)),
        "power": (below, power, above),
        "motor": (below, impedance, above),
        "exponential": (below, nothing, above),
        "limited": ((least**-2, 0, 0), power, above),
        "fixed": (impedance, power, impedance),
    }
    return {name: np.array([impedance, *rows], float) for name, rows in regions.items()}
