"""The voltage that customers get, and how units are connected, against circuits written by hand."""

import numpy as np
import pytest

from feeders import by_node, plain_volts, written

pytestmark = pytest.mark.filterwarnings("ignore:no bus of this feeder")

PHASE = 400 / 3**0.5
SERVICE = """\
New Circuit.lv bus1=src basekv=0.4
New Line.service phases=2 bus1=src.1.0 bus2=b.1.{n} length=1
~ rmatrix=[0.2|0 0.2] xmatrix=[0.02|0 0.02] cmatrix=[0|0 0]
New Load.house phases=1 bus1=b.1.{n} kv=0.23 kw=9 kvar=0 vminpu=0.8
Set voltagebases=[0.4]
CalcVoltageBases
"""
STREET = """\
New Circuit.lv bus1=src basekv=11
New Transformer.t buses=[src k.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
{earthing}
New LineCode.four nphases=4 rmatrix=[.1|0 .1|0 0 .1|0 0 0 .15] xmatrix=[.03|0 .03|0 0 .03|0 0 0 .03]
~ cmatrix=[50|0 50|0 0 50|0 0 0 50]
New Line.one bus1=k.1.2.3.4 bus2=a.1.2.3.4 linecode=four length=0.5
New Line.two bus1=a.1.2.3.4 bus2=b.1.2.3.4 linecode=four length=0.5
New Load.one phases=1 bus1=b.1.4 kv=0.23 kw=12 pf=0.95 vminpu=0.8
New Load.two phases=1 bus1=b.2.4 kv=0.23 kw=3 pf=0.95
Set voltagebases=[11 0.4]
CalcVoltageBases
"""
EARTHED = STREET.format(earthing="New Reactor.rod phases=1 bus1=k.4 bus2=k.0 r=5 x=0")
THREE_WIRE = """\
New Circuit.d bus1=src basekv=33
New Transformer.t {windings} kvs=[33 11] kvas=[5000 5000] xhl=5
New Line.main bus1=a bus2=b length=3 units=km r1=0.3 x1=0.35 r0=0.5 x0=1.4 c1=10 c0=5
New Line.spur phases=2 bus1=b.1.2 bus2=c.1.2 length=0.05 r1=0.6 x1=0.1 r0=0.6 x0=0.1 c1=200 c0=200
New Load.b bus1=b conn=delta kv=11 kw=900 kvar=300
New Load.c phases=1 bus1=c.1.2 conn=delta kv=11 kw=20 kvar=5
Set voltagebases=[33 11]
CalcVoltageBases
"""
DELTA = "buses=[src a] conns=[delta delta]"
SPLIT_PHASE = """\
New Circuit.us bus1=src basekv=12.47
New Transformer.t phases=1 windings=3 buses=[src.1 x.1.4 x.4.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
New Reactor.rod phases=1 bus1=x.4 bus2=x.0 r=5 x=0
New Line.drop phases=3 bus1=x.1.2.4 bus2=b.1.2.4 r1=0.03 r0=0.03 x1=0.01 x0=0.01 c1=0 c0=0
New Load.one phases=1 bus1=b.1.4 kv=0.12 kw=6 pf=0.95
New Load.two phases=1 bus1=b.2.4 kv=0.12 kw=1 pf=0.95
Set voltagebases=[12.47 0.208]
CalcVoltageBases
"""
# The script, a node, what its customers have it against, and their nominal volts.
CUSTOMERS = {
    "neutral": (SERVICE.format(n=4), "b.1", "b.4", PHASE),
    "neutral numbered as a phase": (SERVICE.format(n=2), "b.1", "b.2", PHASE),
    "four wires": (EARTHED, "b.1", "b.4", PHASE),
    "a pole without load": (EARTHED, "a.3", "a.4", PHASE),
    "neutral without earth": (STREET.format(earthing=""), "b.1", "b.4", PHASE),
    "split phase": (SPLIT_PHASE, "b.2", "b.4", 208 / 3**0.5),
    "delta": (THREE_WIRE.format(windings=DELTA), "b.3", "b.1", 11e3),
    "two wires of a delta": (THREE_WIRE.format(windings=DELTA), "c.1", "c.2", 11e3),
    "beside a lone wire": (
        THREE_WIRE.format(windings=DELTA).replace(
            "Set volt", "New Line.stub phases=1 bus1=b.3 bus2=d.3 c1=30 c0=30\nSet volt"
        ),
        *("b.1", "b.2", 11e3),
    ),
    "unearthed star": (
        THREE_WIRE.format(windings="buses=[src a.1.2.3.4] conns=[delta wye]"),
        *("b.1", "b.2", 11e3),
    ),
    "star without a way back": (
        THREE_WIRE.format(windings="buses=[src.1.2.3.4 a] conns=[wye wye]"),
        *("b.1", "b.2", 11e3),
    ),
    "earthed star": (
        THREE_WIRE.format(windings="buses=[src a] conns=[delta wye]"),
        *("b.1", None, 11e3 / 3**0.5),
    ),
}


@pytest.mark.parametrize("case", CUSTOMERS)
def test_a_voltage_is_the_one_that_customers_get(tmp_path, case):
    script, node, other, nominal = CUSTOMERS[case]
    study, (_, volts) = written(tmp_path, script), plain_volts(script)
    expected = abs(volts[node] - volts.get(other, 0)) / nominal
    assert by_node(study)[node] == pytest.approx(expected, abs=1e-6)
    profile = study.voltage_profile(study.initial)
    assert min(profile["vm"]) > 0.9 and max(profile["vm"]) < 1.04


def test_limits_and_deviation_go_by_that_voltage(tmp_path):
    study = written(tmp_path, SERVICE.format(n=4), **{"limits.vm_min": 0.95})
    [point], out = study.points(study.initial), study.evaluate(study.initial)
    assert [(v.where, round(v.value, 4)) for v in point.violations] == [("b.1", 0.9272)]
    assert not out.feasible and out.objectives["vd"] == pytest.approx(1 - 0.9272, abs=1e-4)


# The script, and a unit at its bus b as one would write it by hand.
UNITS = {
    "neutral": (SERVICE.format(n=4), f"phases=1 bus1=b.1.4 kv={PHASE / 1e3}"),
    "four wires": (EARTHED, "bus1=b.1.2.3.4 kv=0.4"),
    "split phase": (SPLIT_PHASE, "phases=2 bus1=b.1.2.4 kv=0.208"),
    "delta": (THREE_WIRE.format(windings=DELTA), "bus1=b conn=delta kv=11"),
}
LOSSLESS = {"pv.temperature_curve": [[0, 1], [99, 1]], "pv.efficiency_curve": [[0, 1], [1, 1]]}


@pytest.mark.parametrize("case", UNITS)
def test_a_pv_unit_is_connected_as_the_customers_are(tmp_path, case):
    script, unit = UNITS[case]
    (tmp_path / "sun.csv").write_text("irradiance,temp_cell\n1000,25\n")
    settings = {"weather.file": str(tmp_path / "sun.csv"), "weather_samples": 1, "pv.count": 1}
    settings |= {"backend": "jax", "scenario": 3, "pv.buses": ["b"]}
    study = written(tmp_path, script, **settings, **LOSSLESS)
    x = study.vector({"pv1:kw": 6})
    loss, _ = plain_volts(f"{script}New Generator.pv {unit} kw=6 kvar=0")
    assert study.backend == "jax"
    assert study.power_flow(x).loss == pytest.approx(loss, abs=1e-5)
    assert plain_volts(study.export(x)["best.dss"])[0] == pytest.approx(loss, abs=1e-5)


def test_a_upqc_holds_the_voltage_to_the_neutral(tmp_path):
    settings = {"backend": "jax", "scenario": 2, "upqc.count": 1, "upqc.mode": 1}
    study = written(tmp_path, EARTHED, **settings)
    x = study.vector({"upqc1:kvar": 20, "upqc1:bus": "b"})
    loss, volts = plain_volts(study.export(x)["best.dss"])
    held = [abs(volts[f"plan_upqc1.{phase}"] - volts["plan_upqc1.4"]) for phase in (1, 2, 3)]
    assert held == pytest.approx([PHASE] * 3, rel=1e-6)
    assert (study.backend, study.power_flow(x).loss) == ("jax", pytest.approx(loss, abs=1e-5))


@pytest.mark.parametrize("seed", range(8))
def test_the_numbers_of_the_conductors_do_not_matter(tmp_path, seed):
    rng = np.random.default_rng(seed)
    script, numbers = EARTHED, {}
    for bus in "ab":
        numbers[bus] = first, second, _, neutral = rng.permutation(7)[:4] + 1
        script = script.replace(f"={bus}.1.2.3.4", f"={bus}." + ".".join(map(str, numbers[bus])))
    for old, new in (("one", first), ("two", second)):
        load = f"Load.{old} phases=1 bus1=b."
        script = script.replace(f"{load}{1 + (old == 'two')}.4 ", f"{load}{new}.{neutral} ")
    found, expected = by_node(written(tmp_path, script)), by_node(written(tmp_path, EARTHED))
    for bus, order in numbers.items():
        ours = [found[f"{bus}.{number}"] for number in order[:3]]
        assert ours == pytest.approx([expected[f"{bus}.{k}"] for k in (1, 2, 3)], abs=1e-6)
