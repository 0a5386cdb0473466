"""Voltage bases that are wrong, missing, or unusual and right."""

import pytest

import jaxorpd
from feeders import SOLVE, by_node, plain_opendss, plain_volts, written

TWO_LEVELS = """\
New Circuit.t bus1=src basekv=20 pu=1.02
New Line.mv bus1=src bus2=a r1=2 x1=1.5
New Transformer.t buses=[a k] conns=[delta wye] kvs=[20 0.4] kvas=[400 400] xhl=4 taps=[1 1.025]
New Line.lv bus1=k bus2=b length=0.2 units=km r1=0.3 x1=0.08 r0=0.3 x0=0.08
New Load.b bus1=b kv=0.4 kw=60 kvar=0
"""


def with_bases(bases, script=TWO_LEVELS):
    return f"{script}Set voltagebases=[{bases}]\nCalcVoltageBases\n"


WRONG = {
    "phase to neutral": with_bases("11.547 0.23"),
    "one level left out": with_bases("20"),
    "in volts": with_bases("20000 400"),
    "another country's": with_bases("20 0.48"),
    "a near miss": with_bases("22 0.433"),
    "the default list": TWO_LEVELS + "CalcVoltageBases\n",
    "none": TWO_LEVELS,
    "one bus": with_bases("20 0.4") + "SetkVBase bus=b kvln=0.4\n",
    "set too early": with_bases("20 0.4", TWO_LEVELS[: TWO_LEVELS.index("New Line.lv")])
    + TWO_LEVELS[TWO_LEVELS.index("New Line.lv") :],
}


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_base_is_mended_with_a_notice(tmp_path, case):
    with pytest.warns(jaxorpd.Notice, match="source and transformers"):
        study = written(tmp_path, WRONG[case], **{"pv.buses": ["b"]})
    right = written(tmp_path, with_bases("20 0.4"), **{"pv.buses": ["b"]})
    _, expected = plain_opendss(with_bases("20 0.4") + SOLVE)
    assert by_node(study) == pytest.approx(expected, abs=1e-6)
    x = study.vector({"pv1:kw": 50})
    assert study.power_flow(x).loss == pytest.approx(right.power_flow(x).loss)
    _, exported = plain_opendss(study.export(x)["best.dss"])
    assert exported == pytest.approx(by_node(right, x), abs=1e-6)


@pytest.mark.filterwarnings("error::jaxorpd.Notice")
@pytest.mark.parametrize("winding", [0.41, 0.433])
def test_a_winding_rated_above_its_network_leaves_the_base(tmp_path, winding):
    script = with_bases("20 0.4", TWO_LEVELS.replace("0.4] kvas", f"{winding}] kvas"))
    script = script.replace("pu=1.02", "pu=0.98")
    expected = abs(plain_volts(script)[1]["b.1"]) / (400 / 3**0.5)
    assert by_node(written(tmp_path, script))["b.1"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("high", "low"), [(33, 13.2), (110, 35), (12.66, 0.22)])
def test_opendss_s_default_list_is_no_base_even_if_it_is_near(tmp_path, high, low):
    script = (
        f"New Circuit.t bus1=src basekv={high}\n"
        f"New Transformer.t buses=[src b] kvs=[{high} {low}]\n"
        f"New Load.b bus1=b kv={low} kw=100\n"
    )
    with pytest.warns(jaxorpd.Notice, match="lists no voltage bases"):
        study = written(tmp_path, script + "CalcVoltageBases", scenario=3)
    _, expected = plain_opendss(with_bases(f"{high} {low}", script) + SOLVE)
    assert by_node(study) == pytest.approx(expected, abs=1e-6)


def test_an_autotransformer_sets_the_level_beyond_it(tmp_path):
    script = (
        "New Circuit.t bus1=src basekv=12.47\n"
        "New AutoTrans.t buses=[src a] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900]\n"
        "New Line.l bus1=a bus2=b\nNew Load.b bus1=b kv=4.16 kw=300\n"
    )
    with pytest.warns(jaxorpd.Notice, match="4.16 kV for 12.47"):
        study = written(tmp_path, with_bases("12.47", script), backend="jax", scenario=3)
    _, expected = plain_opendss(with_bases("12.47 4.16", script) + SOLVE)
    assert (study.backend, by_node(study)) == ("jax", pytest.approx(expected, abs=1e-6))


@pytest.mark.parametrize("pu", [0.7, 1.7])
def test_a_feeder_far_outside_its_limits_is_not_plainly_feasible(tmp_path, pu):
    with pytest.warns(jaxorpd.Notice, match="limits are widened"):
        study = written(tmp_path, with_bases("20 0.4").replace("pu=1.02", f"pu={pu}"))
    [point] = study.points(study.initial)
    assert point.details["vm_max"] == pytest.approx(1.025 * pu, abs=0.01)
    assert len(point.details["unenforced"]) == 12
