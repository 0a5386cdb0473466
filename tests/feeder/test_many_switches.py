"""States that are not listed, with capacitors and the optional limits, judged by OpenDSS."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pytest

import jaxorpd
from feeders import FOLDER, random_plans
from jaxorpd.feeder.opendss.solve import solve_in_opendss
from jaxorpd.feeder.study import FeederStudy
from jaxorpd.runs.load import locate, network_path

LIMITS = {"line_loading": 110, "transformer_loading": 45, "unbalance": 1.5, "reverse_kw": 0}
KINDS = ["line_loading", "transformer_loading", "unbalance_max", "reverse_flow"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    parts = network_path(locate("ieee123")), FOLDER / "ieee123_ties.dss"
    path = tmp_path_factory.mktemp("tied") / "tied.dss"
    path.write_text("\n".join(part.read_text() for part in parts))
    pv = {"max_kw": 4000, "buses": ["13", "35", "67", "101"]}
    more = {"capacitors": {"count": 2, "step": 50}, "limits": LIMITS | {"voltage": False}}
    return jaxorpd.load(path, switches="all", weather_samples=1, pv=pv, **more)


def test_random_states_agree_with_opendss(study):
    plans, ours = study._backend.solve(random_plans(study, 30), 1)
    theirs = solve_in_opendss(study.planning, plans, 1)
    both = ours.converged & theirs.converged
    assert (study.backend, len(study.radial.switches), study.radial.count) == ("jax", 78, 10)
    assert both.sum() >= 27 and len(np.unique(plans.is_open, axis=0)) == 30
    assert len(np.unique(plans.locked, axis=0)) > 2
    gaps = np.abs(ours.voltages - theirs.voltages) / study.planning.circuit.base_volts
    assert gaps[both].max() < 1e-6
    np.testing.assert_allclose(ours.loss[both], theirs.loss[both], rtol=0, atol=1.0)  # watts
    np.testing.assert_allclose(ours.taps[both], theirs.taps[both], rtol=1e-9)


def broken_in_opendss(dss):
    """By OpenDSS's own currents, sequence voltages and source power."""
    values = {("reverse_flow", "150"): dss.Circuit.TotalPower()[0]}
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        kind, _, short = name.lower().partition(".")
        if kind in ("line", "transformer") and dss.CktElement.Enabled() and "plan_" not in short:
            amps = dss.CktElement.CurrentsMagAng()[::2]
            amps = amps if kind == "line" else amps[: dss.CktElement.NumPhases()]
            values[f"{kind}_loading", short] = 100 * max(amps) / dss.CktElement.NormalAmps()
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        if len(dss.Bus.Nodes()) == 3 and "plan_" not in bus:
            _, positive, negative = dss.Bus.SeqVoltages()
            values["unbalance_max", bus] = 100 * negative / positive
    most = dict(zip(KINDS, LIMITS.values(), strict=True))
    return {key: value for key, value in values.items() if value > most[key[0]] + 0.01}


def test_a_written_plan_feeds_all_and_breaks_the_limits_that_are_named(study):
    x, dss, seen = random_plans(study, 30)[:10], opendssdirect.NewContext(), set()
    for row, point in zip(x, study.points(x), strict=True):
        dss(study.export(study.vector(point.controls))["best.dss"])
        assert dss.Circuit.Losses()[0] / 1e3 == pytest.approx(point.objectives["loss"], abs=1e-3)
        assert min(dss.Circuit.AllBusMagPu()) > 0.7
        assert point.controls["switches"] == study.named(row)["switches"]
        named = {(each.what, each.where.lower()): each.value for each in point.violations}
        assert named == pytest.approx(broken_in_opendss(dss), rel=1e-4)
        seen |= {what for what, _ in named}
    assert seen == set(KINDS)


def test_a_search_is_told_of_the_same_violations_on_both_back_ends(study):
    x = random_plans(study, 30)[:6]
    excess = [sum(v.value - v.limit for v in each.violations) / 100 for each in study.points(x)]
    for each in (study, FeederStudy("tied", replace(study._backend, solver=None))):
        assert np.asarray(each.evaluate(x).violation) == pytest.approx(excess, abs=1e-4)


def test_the_feeder_as_given_is_the_start_and_moved_switches_are_charged(study):
    ties = ["sw7", "sw8", *(f"T{k}" for k in range(1, 9))]
    exchanged = study.vector({"switches": ["line.SW5", *ties[1:]], "cap1:kvar": 100})
    given, moved = study.points(np.array([study.initial, exchanged]))
    assert given.controls["switches"] == tuple(ties) and given.objectives["cost"] == 0
    assert given.objectives["loss"] == pytest.approx(95.9776, abs=1e-3)
    assert moved.objectives["cost"] == pytest.approx((2 * 2581 + 100 * 10) * 0.1356025)
    with pytest.raises(jaxorpd.InputError, match="some buses are not fed"):
        study.vector({"switches": ["sw5", *ties[:1], *ties[2:]]})  # sw8 has only one phase
