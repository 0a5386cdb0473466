"""The limits that a feeder study only reports."""

import warnings

import numpy as np
import opendssdirect
import pytest

import jaxorpd
from feeders import BASES, SOLVE, TINY, plain_opendss, tiny, written
from jaxorpd.presentation.verdict import verdict
from jaxorpd.problem.point import unenforced

OVERLOADED = """\
New Circuit.t bus1=src basekv=12.47
New Transformer.Reg buses=[src r] kvs=[12.47 12.47] kvas=[300 300] xhl=0.01 %loadloss=0.001
New RegControl.Reg transformer=Reg winding=2 vreg=124 band=2 ptratio=60
New Line.Thin bus1=r bus2=a normamps=15
New Line.Unrated bus1=a bus2=c normamps=0
New Transformer.Shop buses=[c b] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=2
New Load.b bus1=b kv=0.48 kw=400 kvar=100
Set voltagebases=[12.47 0.48]
CalcVoltageBases
"""


def test_overloads_are_reported_as_opendss_rates_them(tmp_path):
    study, dss = written(tmp_path, OVERLOADED), opendssdirect.NewContext()
    [point] = study.points(study.initial)
    dss(OVERLOADED + SOLVE)
    expected = {}
    for name in ("Line.Thin", "Transformer.Reg", "Transformer.Shop"):
        dss.Circuit.SetActiveElement(name)
        amps = np.max(dss.CktElement.CurrentsMagAng()[: 12 if "Line" in name else 6 : 2])
        expected[name.partition(".")[2]] = 100 * amps / dss.CktElement.NormalAmps()
    assert {v.where: v.value for v in unenforced(point)} == pytest.approx(expected, rel=1e-4)
    assert point.feasible and "1 line is overloaded and 2 transformers are" in verdict(point)


@pytest.mark.parametrize("settings", [{}, {"limits.voltage": False}])
def test_a_voltage_that_only_a_widened_or_dropped_limit_allows_is_reported(tmp_path, settings):
    study = tiny(tmp_path, "Edit Vsource.Source pu=0.94", **settings)
    [point] = study.points(study.initial)
    assert point.feasible and "but 9 voltages are out of range" in verdict(point)


def test_the_files_own_band_is_named(tmp_path):
    with pytest.warns(jaxorpd.Notice, match="normvminpu and normvmaxpu, 0.97-1.05"):
        tiny(tmp_path, "Set normvminpu=0.97")


@pytest.mark.parametrize("backend", ["jax", "opendss"])
@pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice")
def test_a_load_behind_an_open_conductor_is_reported(tmp_path, backend):
    more = "Edit Load.Town conn=delta\nOpen Line.Spur 1 2\n"
    study = tiny(tmp_path, more, backend=backend)
    [point] = study.points(study.initial)
    expected = plain_opendss(TINY + more + BASES + SOLVE)[1]["end.2"]
    assert {v.where: v.value for v in unenforced(point)} == pytest.approx({"End.2": expected}, 1e-5)
    assert "but 1 voltage is out of range" in verdict(point)


def test_a_load_that_is_rated_for_another_voltage_is_named(tmp_path):
    with pytest.warns(
        jaxorpd.Notice, match="Middle is rated for 12470 V and connected across 7200"
    ):
        tiny(tmp_path, "New Load.One bus1=Middle.1 phases=1 kv=12.47 kw=90")
    with warnings.catch_warnings(action="error", category=jaxorpd.Notice):
        tiny(tmp_path, "New Load.One bus1=Middle.1.2 phases=1 kv=12.47 kw=90")
