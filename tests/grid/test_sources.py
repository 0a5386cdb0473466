"""Reactive sources, taps that move together and loads that follow their voltage."""

import copy
import tomllib

import jax
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from scipy.optimize import minimize_scalar

import jaxorpd
from by_pandapower import solved
from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.reader import read_m
from jaxorpd.grid.load import load_dispatch, study_template
from jaxorpd.support.errors import InputError, Notice
from networks import case9, runpf
from small_nets import loss_by_runpp, medium_voltage, written

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
    pytest.mark.filterwarnings("ignore::jaxorpd.support.errors.Notice"),
]
SHARES = [f"const_{law}_{part}_percent" for law in "iz" for part in "pq"]
JOINED = {"tap:trafo.0": {"with": ["tap:trafo.1"]}}


def with_inverter(transformers=1, **limits):
    net = medium_voltage(transformers)
    pp.create_sgen(net, 2, 1, **limits)
    return net


def ranges(network, controls, **settings):
    dispatch = load_dispatch(network, {"controls": {"vg:*": False} | controls} | settings)
    every = (each for each in dispatch.controls if each.parts.kind == "q")
    return {each.name: (each.lower, each.upper) for each in every}


@pytest.fixture(scope="module")
def cigre():
    """Inverters, storage, a scaled source, a generator, and loads of every law beside them."""
    net = pandapower.networks.create_cigre_network_mv(with_der="all")
    net.load[SHARES] = np.random.default_rng(0).uniform(0, 50, (len(net.load), 4))
    net.sgen.loc[8, ["scaling", "q_mvar"]] = 0.5, 0.2
    pp.create_gen(net, 14, 0.3, 0.98, min_q_mvar=-3, max_q_mvar=3)
    study = jaxorpd.load(net, controls={"q:*": {"power_factor": 0.9}})
    return net, study, np.array(study.sample(jax.random.key(0), 70))


def by_runpp(net, study, x):
    net = copy.deepcopy(net)
    for name, value in study.named(x).items():
        table, _, index = name.partition(":")[2].partition(".")
        if name.startswith("q:"):
            net[table].loc[int(index), "q_mvar"] = value / net[table].scaling[int(index)]
        else:
            net[table].loc[int(index), "vm_pu"] = value
    pp.runpp(net, numba=False, tolerance_mva=1e-11, max_iteration=50)
    return net, net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def test_sources_beside_loads_that_follow_their_voltage_are_solved_as_in_runpp(cigre):
    net, study, x = cigre
    assert sum(name.startswith("q:") for name in study.names) == len(net.sgen) + len(net.storage)
    out = study.evaluate(x, "loss")
    for k in (0, 69):
        expected, loss = by_runpp(net, study, x[k])
        assert out.objectives["loss"][k] == pytest.approx(loss, abs=1e-7)
        flow = study.power_flow(x[k])
        np.testing.assert_allclose(flow.vm, expected.res_bus.vm_pu, atol=1e-8)
        np.testing.assert_allclose(flow.qg[1], expected.res_gen.q_mvar, atol=1e-6)
        assert loss_by_runpp(written(study, x[k])) == pytest.approx(loss, abs=1e-7)


def test_their_gradient_is_that_of_runpp(cigre):
    net, study, x = cigre
    slope = jax.jit(jax.grad(lambda rows: study.evaluate(rows, "loss").objectives["loss"].sum()))(x)
    is_source = np.char.startswith(study.names, "q:")
    for moved in (is_source, ~is_source):
        step = 1e-3 * moved * (study.upper - study.lower) * np.cos(np.arange(len(moved)))
        rise = by_runpp(net, study, x[0] + step)[1] - by_runpp(net, study, x[0] - step)[1]
        assert 2 * slope[0] @ step == pytest.approx(rise, rel=1e-4)


def test_newton_knows_how_loads_follow_their_voltage(monkeypatch):
    """With the exact Jacobian, four factorisations are enough even where the voltage sags."""
    from jaxorpd_kernels.balanced import newton

    net = medium_voltage()
    net.load[["p_mw", "const_z_p_percent", "const_i_q_percent"]] = 50, 100, 100
    monkeypatch.setattr(newton, "FULL_NEWTON", newton.FULL_NEWTON._replace(factorisations=4))
    study = jaxorpd.load(net)
    point = study.points(study.initial)[0]
    assert point.converged
    pp.runpp(net, numba=False, max_iteration=100, tolerance_mva=1e-9)
    np.testing.assert_allclose(study.power_flow().vm, net.res_bus.vm_pu, atol=1e-7)


def test_matpower_generators_on_a_pq_bus_share_their_q_within_their_limits(tmp_path):
    edits = ("bus", 2, c.BUS_TYPE, 1), ("gen", [2, 3], c.QMIN, [-30, 0]), ("gen", 3, c.PG, 0)
    case = case9(*edits, ("gen", [2, 3], c.QMAX, [30, 5]), gen=[2])
    study = jaxorpd.load(case, controls={"q:3": {}})
    assert (study.names[-1], study.lower[-1], study.upper[-1]) == ("q:3", -30, 35)
    x = study.vector({"q:3": 33.0})
    point, expected = study.points(x)[0], solved(case, study.named(x))
    for name in ("loss", "vd", "lindex"):
        assert point.objectives[name] == pytest.approx(getattr(expected, name), abs=1e-6)
    (tmp_path / "best.m").write_text(study.export(x)["best.m"])
    back = read_m(tmp_path / "best.m").fields
    assert runpf(back)[1] == pytest.approx(expected.loss, abs=1e-6)
    q = back["gen"][2:, c.QG]
    assert q.sum() == pytest.approx(33) and (q <= [30, 5]).all()
    assert study.tables(x)["generators"]["q_mvar"][2:] == pytest.approx(q)


def test_auto_finds_the_best_q_and_common_tap_and_the_bound_is_below_it():
    net = with_inverter(2, min_q_mvar=-5, max_q_mvar=5)
    net.load[["p_mw", "q_mvar"]] = 9, 4

    def least_loss(position):
        trial = copy.deepcopy(net)
        trial.trafo.tap_pos = position

        def loss(q):
            trial.sgen.q_mvar = q
            return loss_by_runpp(trial)

        found = minimize_scalar(loss, bracket=(3, 4, 5), tol=1e-3)
        pp.runpp(trial, numba=False)
        return found.fun if trial.res_bus.vm_pu.max() <= 1.05 else np.inf

    result = jaxorpd.solve(jaxorpd.load(net, controls={"q:*": {}} | JOINED), bound=True)
    position = result.best.controls["tap:trafo.0"]
    assert result.best.feasible and "tap:trafo.1" not in result.best.controls
    assert result.best.objectives["loss"] <= min(map(least_loss, position + np.r_[-1, 0, 1])) + 1e-6
    assert 0.97 < result.bound["loss"] / result.best.objectives["loss"] <= 1


def test_joined_taps_take_one_position_in_the_range_that_they_share():
    net = medium_voltage(2)
    net.trafo.loc[1, ["tap_min", "tap_pos", "tap_step_percent"]] = -4, 2, 1.0
    with pytest.warns(Notice, match="differ as given"):
        study = jaxorpd.load(net, controls=JOINED)
    assert (study.names[-1], study.lower[-1], study.upper[-1]) == ("tap:trafo.0", -4, 9)
    x = study.vector({"tap:trafo.0": -3})
    net.trafo.tap_pos = -3
    assert study.points(x)[0].objectives["loss"] == pytest.approx(loss_by_runpp(net), abs=1e-8)
    assert written(study, x).trafo.tap_pos.tolist() == [-3, -3]


def test_a_sources_range_is_within_its_limits_and_its_power_factor():
    net = with_inverter(min_q_mvar=-0.2, max_q_mvar=3)
    pp.create_storage(net, 1, -2, 1)
    with pytest.warns(Notice, match=r"leaves out q:storage\.0"):
        assert ranges(net, {"q:*": {}}) == {"q:sgen.0": (-0.2, 3)}
    found = ranges(net, {"q:*": {"power_factor": 0.8}, "q:storage.0": {"max": 1}})
    assert found == {
        "q:sgen.0": pytest.approx((-0.2, 0.75)),
        "q:storage.0": pytest.approx((-1.5, 1)),
    }
    free = ranges(net, {"q:sgen.0": {"min": -9, "max": 9}}, **{"limits.generator_q": False})
    assert free == {"q:sgen.0": (-9, 9)}


def test_a_range_beyond_the_apparent_power_is_named():
    with pytest.warns(Notice, match="sgen.0: the range of Q reaches beyond sn_mva"):
        dispatch = load_dispatch(with_inverter(sn_mva=1), {"controls.q:*.power_factor": 0.9})
    assert "sn_mva of sgen.0" in dispatch.summary[-1]


def test_the_summary_and_init_name_an_entry_that_turns_the_sources_on(tmp_path):
    pp.to_json(with_inverter(), tmp_path / "net.json")
    text = study_template(tmp_path / "net.json", tmp_path / "study.toml")
    [line] = [line for line in text.splitlines() if line.startswith('# "q:')]
    (tmp_path / "study.toml").write_text(text.replace(line, line[2:]))
    assert load_dispatch(tmp_path / "study.toml", {}).controls[-1].name == "q:sgen.0"
    [said] = [each for each in load_dispatch(tmp_path / "net.json", {}).summary if "q:*" in each]
    assert "turn on: the Q of 1 source" in said and tomllib.loads(line[2:])


@pytest.mark.parametrize(
    ("controls", "problem"),
    [
        ({"q:*": {}, "q:sgen.1": False}, "q:sgen.0 has no Q limits"),
        ({"q:sgen.0": {"max": 1}}, "q:sgen.0 has no Q limits"),
        ({"q:sgen.1": {"max": 4}}, "has Q limits of 2 to 3 Mvar"),
        ({"q:sgen.1": {"power_factor": 0.9}}, "no more than 0.4843 Mvar"),
        ({"q:sgen.1": {"power_factor": 90}}, "power_factor"),
        ({"q:sgen.7": {}}, "unknown control"),
        ({"tap:trafo.0": {"power_factor": 0.9}}, "takes no power_factor"),
        ({"tap:*": {"with": "tap:trafo.1"}}, "it joins named taps"),
        ({"tap:trafo.0": {"with": "vg:ext_grid.0"}}, "it joins named taps"),
        ({"tap:trafo.0": {"with": "tap:trafo.0"}}, "has an entry of its own"),
        ({"tap:trafo.0": {"with": "tap:trafo.5"}}, "unknown control"),
        ({"tap:trafo.0": {"with": ["tap:trafo.1"] * 2}}, "already follows"),
    ],
)
def test_bad_entries_are_refused(controls, problem):
    net = with_inverter(2)
    pp.create_sgen(net, 2, 1, 2.5, min_q_mvar=2, max_q_mvar=3)
    with pytest.raises(InputError, match=problem):
        load_dispatch(net, {"controls": controls})


@pytest.mark.parametrize(("bus", "problem"), [(2, "holds its voltage"), (5, "has no generator")])
def test_a_matpower_bus_without_a_source_is_refused(bus, problem):
    with pytest.raises(InputError, match=problem):
        load_dispatch(case9(), {f"controls.q:{bus}": {}})
