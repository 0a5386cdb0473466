"""The made-up feeders of the tests, and plain OpenDSS as their reference."""

import functools
import warnings
from pathlib import Path

import jax
import numpy as np
import opendssdirect

import jaxorpd

FOLDER = Path(__file__).parents[1] / "feeder" / "feeders"
TINY = """\
New Circuit.Tiny bus1=Source basekv=12.47
New Line.Trunk bus1=Source bus2=Middle length=3
New Line.Spur bus1=Middle bus2=End length=2
New Load.Town bus1=End kv=12.47 kw=900 kvar=300
"""
BASES = "Set voltagebases=[12.47]\nCalcVoltageBases\n"
SOLVE = "\nSet tolerance=1e-9 maxiterations=100 maxcontroliter=100\nSolve"
_PLAIN = opendssdirect.NewContext()


@functools.cache
def study_of(name):
    """Loaded once, so that the tests share its compiled code."""
    if name == "ieee123":
        return jaxorpd.load(name)
    with warnings.catch_warnings(action="ignore", category=jaxorpd.Notice):
        return jaxorpd.load(FOLDER / f"{name}.dss")


def random_plans(study, count):
    return np.asarray(study.sample(jax.random.key(0), count))


def tiny(folder, more="", **settings):
    """A feeder of three buses, by default on the back end that needs no compiling."""
    (folder / "tiny.dss").write_text(TINY + more + "\n" + BASES)
    return jaxorpd.load(folder / "tiny.dss", **{"backend": "opendss"} | settings)


def plain_opendss(script):
    """The loss in kW and the voltages in pu by node, with none of our code involved."""
    _PLAIN("Clear\nSet DefaultBaseFrequency=60\n" + script)
    assert _PLAIN.Solution.Converged()
    circuit = _PLAIN.Circuit
    voltages = dict(zip(circuit.AllNodeNames(), circuit.AllBusMagPu(), strict=True))
    return circuit.Losses()[0] / 1e3, voltages


def plain_volts(script):
    """The loss in kW and the complex volts to earth by node, whatever the bases."""
    loss, voltages = plain_opendss(script + SOLVE)
    volts = np.array(_PLAIN.Circuit.AllBusVolts()).view(complex)
    return loss, dict(zip(voltages, volts, strict=True))


def written(folder, script, **settings):
    """The study of a script, by default on the back end that needs no compiling."""
    (folder / "feeder.dss").write_text(script)
    return jaxorpd.load(folder / "feeder.dss", **{"backend": "opendss"} | settings)


def by_node(study, x=None):
    return dict(zip(map(str.lower, study.nodes), study.power_flow(x).vm, strict=True))
