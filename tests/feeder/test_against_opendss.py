"""The JAX solver against OpenDSS, on IEEE 123 and on feeders unlike it."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import opendssdirect
import pytest

import jaxorpd
from feeders import BASES, FOLDER, SOLVE, plain_opendss, random_plans, study_of, tiny
from jaxorpd.feeder.model.solver import Solver
from jaxorpd.feeder.opendss.solve import solve_in_opendss
from jaxorpd.feeder.planning.encoding import decode

pytestmark = pytest.mark.as_shipped

OWN = ["rural", "three_wire", "low_voltage"]


def both_solvers(study, count, weathers=1):
    plans, ours = study._backend.solve(random_plans(study, count), weathers)
    return ours, solve_in_opendss(study.planning, plans, weathers)


def to_earth(study, x):
    """The voltages as OpenDSS lists them."""
    volts = study.tables(x)["buses"]["vm_to_earth"]
    return dict(zip(map(str.lower, study.nodes), volts, strict=True))


def assert_alike(study, ours, theirs, where):
    gaps = np.abs(ours.voltages - theirs.voltages) / study.planning.circuit.base_volts
    assert gaps[where].max() < 1e-6
    np.testing.assert_allclose(ours.loss[where], theirs.loss[where], rtol=0, atol=1.0)  # watts
    np.testing.assert_allclose(ours.taps[where], theirs.taps[where], rtol=1e-9)
    np.testing.assert_array_equal(ours.closed[where], theirs.closed[where])


def test_200_random_plans_on_ieee123():
    study = study_of("ieee123")
    ours, theirs = both_solvers(study, 200)
    assert ours.converged.all() and theirs.converged.all()
    assert len(np.unique(ours.taps, axis=0)) > 50
    assert_alike(study, ours, theirs, ours.converged)


def test_every_weather_sample_agrees():
    study = study_of("ieee123")
    ours, theirs = both_solvers(study, 6, weathers=9)
    assert ours.converged.all() and len(np.unique(ours.loss)) == 6 * 9
    assert_alike(study, ours, theirs, ours.converged)


@pytest.mark.parametrize("name", OWN)
def test_random_plans_on_other_kinds_of_feeder(name):
    """Some fail in both: capacitor controls hunt, or a UPQC in a ring never settles."""
    study = study_of(name)
    ours, theirs = both_solvers(study, 60)
    both = ours.converged & theirs.converged
    assert study.backend == "jax" and both.mean() > 0.75
    assert (ours.converged != theirs.converged).mean() < 0.06
    assert_alike(study, ours, theirs, both)


@pytest.mark.parametrize("name", OWN)
def test_a_feeder_as_given_matches_plain_opendss(name):
    study, text = study_of(name), (FOLDER / f"{name}.dss").read_text()
    bases = "" if "voltagebases" in text else "Set voltagebases=[11 0.4]\nCalcVoltageBases"
    loss, voltages = plain_opendss(text + bases + SOLVE)
    flow = study.power_flow()
    assert flow.loss == pytest.approx(loss, abs=1e-3)
    assert to_earth(study, study.initial) == pytest.approx(voltages, abs=1e-6)


@pytest.mark.parametrize("name", ["ieee123", *OWN])
def test_plain_opendss_solves_an_exported_plan_to_its_nominal_loss(name):
    study = study_of(name)
    x = random_plans(study, 10)
    flow = study.power_flow(x)
    assert flow.converged.sum() >= 6
    for k in np.flatnonzero(flow.converged):
        loss, voltages = plain_opendss(study.export(x[k])["best.dss"])
        assert loss == pytest.approx(flow.loss[k], abs=1e-3)
        ours = to_earth(study, x[k])
        assert ours == pytest.approx({node: voltages[node] for node in ours}, abs=1e-6)


@pytest.mark.parametrize("name", OWN)
@pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice")
def test_a_new_capacitor_gives_its_kvar_however_its_bus_is_wired(name):
    study = jaxorpd.load(FOLDER / f"{name}.dss", backend="opendss", capacitors={"min_kvar": 1})
    dss, sites = opendssdirect.NewContext(), study.planning.capacitor_sites
    for bus in {(len(each.nodes), each.delta): each.bus for each in sites}.values():
        x = study.vector({"cap1:kvar": 2, "cap1:bus": bus})
        dss(study.export(x)["best.dss"])
        dss.Circuit.SetActiveElement("Capacitor.plan_cap1")
        profile = study.voltage_profile(x)
        vm = np.array(profile["vm"])[np.char.lower(profile["bus"]) == bus]
        assert -sum(dss.CktElement.Powers()[1::2]) == pytest.approx(2 * np.mean(vm**2), rel=1e-5)


def test_frozen_capacitor_banks_keep_the_state_of_the_base_case():
    frozen = jaxorpd.load(FOLDER / "rural.dss", backend="opendss", frozen_controls=True)
    loss, _ = plain_opendss(frozen.export(frozen.initial)["best.dss"])
    assert [frozen.power_flow().loss, loss] == pytest.approx([83.9354] * 2, abs=1e-3)


def test_a_regulator_that_is_fed_backwards_is_locked_in_the_export():
    study = study_of("ieee123")
    x = study.vector({"switches": "sw2 sw8"})
    assert study.tables(x)["regulators"]["locked"] == [False] * 4 + [True] * 3
    assert plain_opendss(study.export(x)["best.dss"])[0] == pytest.approx(170.4509, abs=1e-3)


def test_a_reversible_regulator_that_is_fed_backwards_keeps_acting(tmp_path):
    lines = (
        "New Transformer.Reg buses=[Far End] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01\n"
        "New RegControl.Reg transformer=Reg winding=2 ptratio=60 reversible=yes revvreg=124\n"
        "New Load.Far bus1=Far kv=12.47 kw=800 model=2"
    )
    flow = tiny(tmp_path, lines).power_flow()
    loss, _ = plain_opendss((tmp_path / "tiny.dss").read_text() + SOLVE)
    assert flow.taps[0] != 0 and flow.loss == pytest.approx(loss, abs=1e-4)


def test_opendss_does_not_start_a_plan_from_the_voltages_of_other_nodes(tmp_path):
    """A UPQC adds nodes to a solved circuit, which at times gave NaN from unset memory."""
    study = tiny(tmp_path, BASES + "Solve")
    x = random_plans(study, 100)
    assert study.power_flow(x).converged.all()
    assert "\nInit\n" in study.export(x[0])["best.dss"]


def test_an_exported_plan_is_a_feeder_to_plan_further(tmp_path):
    study = study_of("ieee123")
    x = random_plans(study, 1)[0]
    (tmp_path / "best.dss").write_text(study.export(x)["best.dss"])
    again = jaxorpd.load(tmp_path / "best.dss", backend="opendss")
    assert again.power_flow().loss == pytest.approx(study.power_flow(x).loss, abs=1e-3)
    assert again.power_flow(random_plans(again, 1)).converged.all()


def test_every_load_model_and_connection_in_every_voltage_region(tmp_path):
    connections = ["bus1=End kv={ll}", "bus1=End conn=delta kv={ll}", "phases=1 bus1=End.2 kv={ln}"]
    connections += ["phases=1 bus1=End.3.1 conn=delta kv={ll}", "phases=2 bus1=End.1.2 kv={ll}"]
    loads = [
        f"New Load.m{model}c{k}u{100 * u:.0f} {connection.format(ll=12.3 / u, ln=7.1 / u)} kw=8 "
        f"kvar=5 model={model} zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.6] cvrwatts=0.6 cvrvars=3"
        for model in range(1, 9)
        for k, connection in enumerate(connections)
        for u in (0.4, 0.55, 0.8, 0.98, 1.15)
    ]
    study = tiny(tmp_path, "\n".join([*loads, "Set loadmult=0.8"]), backend="jax")
    loss, _ = plain_opendss((tmp_path / "tiny.dss").read_text() + SOLVE)
    assert study.backend == "jax"
    assert study.power_flow().loss == pytest.approx(loss, rel=1e-6)


def test_the_opendss_back_end_gives_the_same_evaluation():
    ours, theirs = study_of("ieee123"), jaxorpd.load("ieee123", backend="opendss")
    x = random_plans(ours, 5)
    out, points = theirs.evaluate(x), ours.points(x, ["ivd"])
    assert theirs.backend == "opendss" and theirs.fingerprint != ours.fingerprint
    assert out.feasible.tolist() == [point.feasible for point in points]
    for name, values in out.objectives.items():
        assert values == pytest.approx([point.objectives[name] for point in points], abs=1e-4)


def test_the_opendss_back_end_outlives_a_change_of_the_environment(tmp_path, monkeypatch):
    """OpenDSS crashed when one of XLA's threads first called it after such a change."""
    study = tiny(tmp_path)
    for k in range(300):
        monkeypatch.setenv(f"JAXORPD_TEST_{k}", "1")
    with ThreadPoolExecutor(1) as new_thread:
        out = new_thread.submit(lambda: jax.device_get(study.evaluate(study.initial))).result()
    assert out.objectives["loss"] == pytest.approx(study.power_flow().loss)


def test_an_element_that_jax_lacks_falls_back_with_its_name(tmp_path):
    more = "New Generator.Holder bus1=End kv=12.47 kw=100 model=3 vpu=0.995 maxkvar=400"
    with pytest.warns(jaxorpd.Notice, match="lacks generator.holder"):
        study = tiny(tmp_path, more, backend="jax")
    assert study.backend == "opendss"
    assert study.evaluate(study.initial).converged


def test_a_solver_that_disagrees_with_opendss_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(Solver, "disagreement", lambda _: "differs by 1 pu")
    with pytest.warns(jaxorpd.Notice, match="differs by 1 pu"):
        assert tiny(tmp_path, backend="jax").backend == "opendss"


def test_two_upqcs_on_one_line_are_one_of_their_joint_size():
    study = study_of("ieee123")
    x = study.vector({"upqc1:kvar": 30, "upqc1:bus": "57", "upqc3:kvar": 50, "upqc3:bus": "57"})
    assert decode(study.planning, x[None]).upqc_kvar.tolist() == [[80, 0, 0]]
