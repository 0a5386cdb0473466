"""The map of a network, and a feeder's figures."""

import dataclasses
import json

import numpy as np
import opendssdirect
import pandapower
import pandapower.networks
import pandapower.topology
import pytest

import jaxorpd
from feeders import BASES, TINY, tiny
from jaxorpd.problem.layout import Device, Layout, Link
from jaxorpd.report.content import Chart, ColoredPoints, Labels, Series, Table
from jaxorpd.report.figures import print_figures
from jaxorpd.report.figures.placement import placement
from jaxorpd.report.pages.run import run_report
from jaxorpd.report.stored import StoredRun
from jaxorpd.runs.record import result_to_dict
from reporting import item, paragraphs, rows

RING = """\
Edit Line.Trunk units=mi
Edit Line.Spur units=kft
New Line.Side bus1=Source bus2=Far length=500 units=m
New Line.Tie bus1=Far bus2=End length=0.1 units=km
Open Line.Tie 1
"""
PLAN = {"pv1:kw": 100.0, "pv1:bus": "Middle", "switches": ["Spur"]}


def series(panel, marker):
    drawn = (each for each in panel.layers if isinstance(each, Series))
    return next(each for each in drawn if each.style.marker == marker)


@pytest.fixture
def grid_run(sample):
    """A released result, with the layout that a new one has."""
    stored = StoredRun.read(next(sample.glob("runs/*/seed-4.json")))
    assert "stored without the network's layout" in paragraphs(run_report(stored))
    return dataclasses.replace(stored, layout=jaxorpd.load("ieee30_19").layout())


@pytest.fixture
def feeder_run(sample, tmp_path):
    """A plan that closes the tie, stored in the frame of another result: a search would compile."""
    study = tiny(tmp_path, RING, switches=["Spur", "Tie"], pv={"count": 1}, upqc={"count": 0})
    initial, best = study.points(np.array([study.initial, study.vector(PLAN)]))
    frame = jaxorpd.load_result(next(sample.glob("runs/*/seed-4.json")))
    units = {name: study.objectives[name].unit for name in best.objectives}
    result = dataclasses.replace(frame, initial=initial, best=best, units=units)
    (tmp_path / "result.json").write_text(json.dumps(result_to_dict(result, study)))
    return StoredRun.read(tmp_path / "result.json")


def test_a_pandapower_nets_layout_is_its_own():
    net = pandapower.networks.create_cigre_network_mv()
    layout = jaxorpd.load(net).layout()
    places, given = placement(layout)
    assert given == 1
    for bus, geo in net.bus.geo.items():
        assert places[layout.buses.index(str(bus))].tolist() == json.loads(geo)["coordinates"]
    for respect in (True, False):
        graph = pandapower.topology.create_nxgraph(net, respect_switches=respect)
        links = [link for link in layout.links if not (respect and link.open)]
        ours = {frozenset(int(layout.buses[end]) for end in link[:2]) for link in links}
        assert ours == set(map(frozenset, graph.edges()))


def test_a_grids_map_shows_voltages_controls_and_violations(grid_run):
    before, after = item(run_report(grid_run), Chart, "map").panels
    places, _ = placement(grid_run.layout)
    for panel, profile in zip((before, after), grid_run.profiles.values(), strict=True):
        (shades,) = (each for each in panel.layers if isinstance(each, ColoredPoints))
        assert shades.values.tolist() == profile["vm"]
    assert series(after, "square").x.tolist() == places[[0, 1, 4, 7, 10, 12], 0].tolist()
    assert series(after, "diamond").x[0] == pytest.approx(places[[5, 8], 0].mean())  # tap:6-9
    rings = [e for e in before.layers if isinstance(e, Series) and e.style.color == "#CC0000"]
    low = np.array(grid_run.profiles["initial"]["vm"]) < 0.95
    assert rings[0].x.tolist() == places[low, 0].tolist()


def test_controls_that_would_hide_the_voltages_are_counted_instead(grid_run):
    layout = dataclasses.replace(grid_run.layout, devices=(Device("shunt", "qc:10", (9,)),) * 500)
    chart = item(run_report(dataclasses.replace(grid_run, layout=layout)), Chart, "map")
    assert "500 shunt controls are too many" in chart.caption
    assert "Reactive source" not in [getattr(e, "label", "") for e in chart.panels[0].layers]


def test_a_network_that_diverges_as_given_has_no_before(grid_run):
    given = grid_run.result.initial
    diverged = dataclasses.replace(
        given, converged=False, feasible=False, objectives=dict.fromkeys(given.objectives)
    )
    result = dataclasses.replace(grid_run.result, initial=diverged)
    profiles = {"best": grid_run.profiles["best"]}
    report = run_report(dataclasses.replace(grid_run, result=result, profiles=profiles))
    chart = item(report, Chart, "map")
    assert [panel.title for panel in chart.panels] == ["After"]
    assert "does not converge" in chart.caption
    assert print_figures.render(chart)["png"]
    assert rows(item(report, Table, "objectives"))[0]["Before"] is None


@pytest.mark.parametrize("seed", range(12))
def test_every_bus_gets_a_place_and_given_places_are_kept(seed):
    rng = np.random.default_rng(seed)
    count, share = [1, 2, 3, 40][seed % 4], [0, 0.3, 0.8][seed % 3]
    links = tuple(Link(int(rng.integers(k)), k) for k in range(1, count) if rng.random() < 0.9)
    given = tuple(tuple(rng.normal(size=2)) if rng.random() < share else None for _ in range(count))
    places, used = placement(Layout(tuple(map(str, range(count))), given, links, (0,), ()))
    assert np.isfinite(places).all()
    assert len(np.unique(places, axis=0)) == count
    assert not used or all(xy in (None, tuple(at)) for xy, at in zip(given, places, strict=True))


@pytest.mark.parametrize(
    ("stage", "switching"), [("Before", ""), ("After", "Close Line.Tie 1\nOpen Line.Spur 1\n")]
)
def test_a_feeders_profile_goes_by_the_distance_of_opendss(feeder_run, stage, switching):
    dss = opendssdirect.NewContext()
    head = "Edit Vsource.source bus1=Head\nNew Line.Head bus1=Head bus2=Source length=1e-6 units=km"
    cut = "Disable Line.Spur" if switching else "Disable Line.Tie"
    dss(f"{TINY}{RING}{switching}{cut}\n{head}\nNew EnergyMeter.m Line.Head\n{BASES}Solve")
    expected = dict(zip(dss.Circuit.AllBusNames(), dss.Circuit.AllBusDistances(), strict=True))
    panel = item(run_report(feeder_run), Chart, "voltage-profile").panels[0]
    (dots,) = (each for each in panel.layers if isinstance(each, Series) and each.label == stage)
    buses = [text.split()[1].rstrip(":").lower() for text in dots.hover]
    assert len(buses) == 4
    assert dots.x == pytest.approx([expected[bus] for bus in buses], abs=1e-3)


def test_a_feeders_figures_show_sites_and_switches(feeder_run):
    report = run_report(feeder_run)
    units, switches = item(report, Chart, "controls").panels
    assert units.y.names == ["pv1: 100 kW at bus Middle"]
    assert [each.label for each in units.layers if isinstance(each, Series)] == ["After"]
    opened = [[switches.y.names[k] for k in np.flatnonzero(e.x)] for e in switches.layers]
    assert opened == [["Tie"], ["Spur"]]
    before, after = (
        [list(each.texts) for each in panel.layers if isinstance(each, Labels)][1:]
        for panel in item(report, Chart, "map").panels
    )
    assert (before, after) == ([["Tie"]], [["pv1"], ["Spur"]])
