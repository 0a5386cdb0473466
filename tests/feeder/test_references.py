"""Figures that OpenDSS gave for the IEEE test feeders, and worked examples."""

import json
from contextlib import nullcontext

import numpy as np
import pytest

import jaxorpd
from feeders import study_of
from jaxorpd.feeder.planning.weather import Weather, pv_output
from jaxorpd.feeder.settings import PvSettings

CONFIGURATIONS = [  # open switches, kW, least and most pu, taps
    ("sw7 sw8", 95.97758, 0.9792130, 1.0499601, [6, 0, 2, 0, 10, 4, 6]),
    ("sw5 sw8", 93.99091, 0.9601455, 1.0445706, [6, 0, 2, 0, 8, 3, 5]),
    ("sw4 sw8", 128.01282, 0.9346155, 1.0374909, [6, 0, 3, 1, 0, 0, 0]),
    ("sw3 sw8", 132.18762, 0.9619049, 1.0530358, [6, 0, 1, -1, 14, 7, 8]),
    ("sw2 sw8", 170.45087, 0.9061782, 1.0374903, [6, 0, 4, 1, 0, 0, 0]),
]


def test_ieee123_has_five_valid_configurations():
    study = study_of("ieee123")
    assert (study.backend, len(study.nodes)) == ("jax", 274)
    found = {" ".join(choice) for choice in study.controls[-1].choices}
    assert found == {opened for opened, *_ in CONFIGURATIONS}


@pytest.mark.parametrize(("opened", "loss", "least", "most", "taps"), CONFIGURATIONS)
def test_each_configuration_of_ieee123(opened, loss, least, most, taps):
    study = study_of("ieee123")
    flow = study.power_flow(study.vector({"switches": opened}))
    assert flow.loss == pytest.approx(loss, abs=1e-3)
    assert (flow.vm.min(), flow.vm.max()) == pytest.approx((least, most), abs=1e-6)
    assert flow.taps.tolist() == taps


def test_the_deviations_of_ieee123_as_given():
    study = study_of("ieee123")
    [point] = study.points(study.initial, ["ivd"])
    assert point.feasible
    assert point.objectives["vd"] == pytest.approx(6.5141, abs=1e-4)
    assert point.objectives["ivd"] == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("error::jaxorpd.Notice")
@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee123", "ieee8500"])
def test_the_public_ieee_feeders(shared, name):
    expected = json.loads((shared / "feeders" / "expected.json").read_text())["feeders"][name]
    # IEEE 34 has six delta loads that name one phase, and so draw a third of their power.
    misrated = pytest.warns(jaxorpd.Notice, match="bus 832 is rated for 24900 V")
    with misrated if name == "ieee34" else nullcontext():
        study = jaxorpd.load(shared / "feeders" / expected["master"])
    flow, nodes = study.power_flow(), [node.lower() for node in study.nodes]
    assert (study.backend, len(nodes)) == ("jax", expected["nodes"])
    assert flow.loss == pytest.approx(expected["loss_kw"], abs=1e-3)
    for end, value in (("min", flow.vm.min()), ("max", flow.vm.max())):
        at_node = flow.vm[nodes.index(expected[f"v_{end}_node"])]
        assert (value, at_node) == pytest.approx([expected[f"v_{end}_pu"]] * 2, abs=1e-6)
    assert dict(zip(map(str.lower, study.regulators), flow.taps, strict=True)) == expected["taps"]


@pytest.mark.parametrize(("mode", "loss"), [(1, 98.6527), (2, 94.9624), (3, 97.8721)])
def test_a_upqc_on_the_line_from_54_to_57(mode, loss):
    settings = {"upqc.mode": mode, "upqc.reference": 1.03, "upqc.count": 1}
    study = jaxorpd.load("ieee123", scenario=2, frozen_controls=True, **settings)
    plan = study.points(study.vector({"upqc1:kvar": 100, "upqc1:bus": "57"}))
    [point] = study.cross_checked(plan)
    assert study.backend == "jax"
    assert point.objectives["loss"] == pytest.approx(loss, abs=1e-4)
    assert point.details["opendss"]["loss"] == pytest.approx(loss, abs=1e-4)


def test_a_hot_pv_unit_and_one_below_its_cut_in():
    weather = Weather(np.array([1.0, 0.15]), np.array([60.0, 25.0]))
    assert 100 * pv_output(PvSettings(), weather) == pytest.approx([82.6173, 0], abs=1e-4)


def test_the_annual_cost_of_the_papers_compromise():
    study = study_of("ieee123")
    sizes = {"pv1:kw": 47, "pv2:kw": 25, "pv3:kw": 83}
    sizes |= {"upqc1:kvar": 9, "upqc2:kvar": 85, "upqc3:kvar": 100}
    # The paper's plan moves three switches, and sheds load. A valid one moves two.
    [point] = study.points(study.vector(sizes | {"switches": "sw5 sw8"}))
    assert point.objectives["cost"] == pytest.approx(22_418.55 - 1049.97 / 3, abs=0.01)


def test_prices_and_rates_can_be_set():
    prices = {"interest": 0.1, "inflation": 0, "pv_per_kw": 800, "pv_years": 2}
    settings = {f"cost.{name}": value for name, value in prices.items()}
    study = jaxorpd.load("ieee123", backend="opendss", **settings, **{"cost.replacement": False})
    [point] = study.points(study.vector({"pv1:kw": 10}))
    assert point.objectives["cost"] == pytest.approx(8000 * 0.1 * 1.21 / 0.21)
