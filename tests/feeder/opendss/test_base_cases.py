"""Taps and controls in the feeder as given, and in its other switch states."""

import pytest

import jaxorpd
from feeders import BASES, plain_volts, tiny, written

LOOP = """\
New Circuit.t bus1=src basekv=12.47
New Line.head bus1=src bus2=a switch=yes
New Transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 taps=[1 1.05]
New RegControl.rc transformer=reg winding=2 vreg=124 band=2 ptratio=60
New Line.one bus1=r bus2=b length=4 units=km r1=0.4 x1=0.4 r0=0.8 x0=1.2
New Line.two bus1=src bus2=c length=2 units=km r1=0.4 x1=0.4 r0=0.8 x0=1.2
New Line.tie bus1=c bus2=b switch=yes enabled=no
New Load.a bus1=a kv=12.47 kw=500 kvar=200
New Load.b bus1=b kv=12.47 kw=1500 kvar=500
"""
MOVED = "\nLine.head.enabled=no\nLine.tie.enabled=yes"


@pytest.mark.parametrize(
    "fixing", ["Set controlmode=off", "RegControl.rc.maxtapchange=0", "RegControl.rc.enabled=no"]
)
def test_a_fixed_tap_stays_when_it_is_fed_backwards(tmp_path, fixing):
    script = LOOP + BASES + fixing
    loss, _ = plain_volts(script + MOVED)
    study = written(tmp_path, script)
    [point] = study.points(study.vector({"switches": "head"}))
    assert point.details["nominal_loss"] == pytest.approx(loss, abs=1e-4) and not point.feasible
    assert written(tmp_path, script + MOVED).power_flow().loss == pytest.approx(loss, abs=1e-4)


def test_too_few_control_rounds_name_the_setting_and_the_control(tmp_path):
    script = LOOP.replace("1.05]", "0.95]") + BASES + "Set maxcontroliter=2\nSolve"
    with pytest.raises(jaxorpd.InputError, match=r"maxcontroliter=2 .* regcontrol\.rc"):
        written(tmp_path, script)


def test_a_control_that_hunts_is_named(tmp_path):
    bank = "New Capacitor.c bus1=End kvar=900\nNew CapControl.cc capacitor=c element=Line.Spur"
    with pytest.raises(jaxorpd.InputError, match=r"capcontrol\.cc kept moving"):
        tiny(tmp_path, f"{bank} type=kvar on=100 off=-100")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("Vsource.Source.frequency=50", "DefaultBaseFrequency=50"),
        ("Vsource.Source.pu=0", "pu of 0"),
        ("Vsource.Source.bus1=Elsewhere", "'Elsewhere'"),
    ],
)
def test_a_feeder_without_voltage_is_told_so(tmp_path, change, words):
    with pytest.raises(jaxorpd.InputError, match=f"every voltage .*is 0.*{words}"):
        tiny(tmp_path, change)


def test_generators_under_a_multiplier_stay_in_jax(tmp_path):
    lines = [
        f"New Generator.{status}{model} bus1=End kv=12.47 kw=90 kvar=30 {model=} status={status}"
        for model in (1, 2, 4, 5)
        for status in ("variable", "fixed")
    ]
    study = tiny(tmp_path, "\n".join([*lines, "Set genmult=0.7"]), backend="jax", scenario=3)
    loss, _ = plain_volts((tmp_path / "tiny.dss").read_text())
    assert (study.backend, study.power_flow().loss) == ("jax", pytest.approx(loss, abs=1e-6))


@pytest.mark.parametrize(
    "lines",
    [
        "New Load.Delta bus1=End conn=delta kv=12.47 kw=500\nSet year=5 %growth=3 loadmult=0.8",
        "New Load.NoKv bus1=End kw=9000 model=2",
    ],
)
def test_loads_that_have_grown_or_give_no_kv_stay_in_jax(tmp_path, lines):
    study = tiny(tmp_path, lines, backend="jax", scenario=3)
    loss, _ = plain_volts((tmp_path / "tiny.dss").read_text())
    assert (study.backend, study.power_flow().loss) == ("jax", pytest.approx(loss, rel=1e-6))


def test_a_load_that_is_open_draws_nothing(tmp_path):
    opened = tiny(tmp_path, "New Load.Off bus1=End kv=12.47 kw=500\nOpen Load.Off 1")
    assert not opened.planning.circuit.unsupported
    assert opened.power_flow().loss == pytest.approx(tiny(tmp_path).power_flow().loss)
