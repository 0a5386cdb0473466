"""The bound against points that PYPOWER and pandapower find feasible."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pytest
from pypower import idx_brch as branches
from pypower import idx_bus as buses
from pypower import idx_gen as gens
from scipy.optimize import minimize_scalar

import jaxorpd
from jaxorpd.grid.bound import conic, envelope
from jaxorpd.grid.bound.prove import prove_bound
from jaxorpd.grid.dispatch.definition import Dispatch
from jaxorpd.grid.flow.model import Model
from jaxorpd.grid.kinds import limits
from jaxorpd.grid.kinds.controls import ShuntControl, VoltageControl
from jaxorpd.grid.load import load_dispatch
from jaxorpd.problem.bound import stored_bounds
from jaxorpd.runs.bounds import known_bound
from jaxorpd.runs.load import built_in_studies
from networks import MATPOWER, case9, runpf
from small_nets import loss_by_runpp, medium_voltage

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")


def random_case(rng):
    """Meshed, with taps, shifts, conductances, and one slack or two. It has no limits yet."""
    count = int(rng.integers(4, 9))
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.5, 0.5], (count, 1)).astype(float)
    bus[:, buses.BUS_I] = np.arange(1, count + 1)
    bus[:3, buses.BUS_TYPE] = 3, rng.choice([2, 2, 3]), 2
    bus[:2, buses.VA] = 5, rng.uniform(3, 6)
    bus[:, 2:6] = rng.uniform([0, -5, 0, -10], [40, 20, 3, 15], (count, 4))
    bus[:, 2:6] *= rng.random((count, 4)) < [0.7, 0.7, 0.3, 0.4]
    gen = np.zeros((3, 21))
    gen[:, :10] = [0, 0, 0, 999, -999, 1, 100, 1, 999, -999]
    gen[:, [gens.GEN_BUS, gens.PG]] = np.column_stack([[1, 2, 3], rng.uniform(0, 50, 3)])
    gen[:, gens.VG] = rng.uniform(1.0, 1.04, 3)
    ends = {(int(rng.integers(k)), k) for k in range(1, count)}
    ends |= {tuple(sorted(rng.choice(count, 2, replace=False))) for _ in range(3)}
    branch = np.zeros((len(ends), 13))
    branch[:, :2] = rng.permuted(sorted(ends), axis=1) + 1
    branch[:, 2:5] = rng.uniform([0.005, 0.04, 0], [0.06, 0.2, 0.05], (len(ends), 3))
    branch[:, branches.BR_STATUS] = 1
    tapped = rng.choice(len(ends), 2, replace=False)
    branch[tapped, branches.TAP] = rng.uniform(0.95, 1.05, 2)
    branch[tapped[0], branches.SHIFT] = rng.uniform(-3, 3)
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def hemmed_in(case, solved, rng, room):
    """Limits up to ``room`` from the solution, or on its wrong side by less than the tolerance."""

    def around(values, scale, tolerance):
        gaps = room * scale * rng.random((2, len(values)))
        side = rng.choice(3, len(values))
        gaps[0, side == 0] = gaps[1, side == 1] = -0.9 * tolerance
        gaps[1, side == 0] += tolerance
        gaps[0, side == 1] += tolerance
        return np.column_stack([values - gaps[0], values + gaps[1]])

    case, bus, gen, branch = copy.deepcopy(case), solved["bus"], solved["gen"], solved["branch"]
    vm = bus[:, buses.VM]
    case["bus"][:, [buses.VMIN, buses.VMAX]] = np.vstack(
        [around(vm[:3], 0.1, 1e-6), around(vm[3:], 0.1, 1e-4)]
    )
    q, p = gen[:, gens.QG], gen[:, gens.PG]
    case["gen"][:, [gens.QMIN, gens.QMAX]] = around(q, 50, np.minimum(0.01, abs(q) / 200).min())
    case["gen"][0, [gens.PMIN, gens.PMAX]] = around(p[:1], 50, min(0.01, abs(p[0]) / 200))[0]
    flow = np.hypot(branch[:, [13, 15]], branch[:, [14, 16]]).max(axis=1) + 1e-6
    rating = around(flow, 50, min(0.01, flow.min() / 200))[:, 1]
    case["branch"][:, branches.RATE_A] = rating * (flow > 0.01)
    start, end = bus[branch[:, :2].astype(int).T - 1, buses.VA]
    case["branch"][:, [branches.ANGMIN, branches.ANGMAX]] = around(start - end, 20, 0.01)
    return case


@pytest.mark.parametrize("seed", range(24))
def test_no_feasible_point_of_a_random_network_lies_below_the_bound(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    solved, loss = runpf(case)
    room = [1e-3, 0.1, 1.0][seed % 3]
    settings = {"limits.branches": True, "limits.slack_p": True, "enforce_q_limits": seed % 4 == 3}
    if seed % 5 == 4:
        settings["controls.vg:3"] = False
    case = hemmed_in(case, solved, rng, room)
    if room < 0.01:
        for each in load_dispatch(case, settings).devices:
            if not isinstance(each, VoltageControl):
                name, given = each.control.name, each.control.initial
                settings[f"controls.{name}"] = {"min": given - 1e-4, "max": given + 1e-3}
    # The network as given is another point, so that the controls have to move.
    case["bus"][:, buses.BS] *= 1.5
    case["branch"][case["branch"][:, branches.TAP] > 0, branches.TAP] = 1.07
    dispatch = load_dispatch(case, settings)
    for most_work in (0, np.inf):  # the cones, and the best that there is
        bound = prove_bound(dispatch, most_work=most_work)
        assert not bound["infeasible"]
        assert bound["loss"] <= loss
    if room < 0.01:  # so little freedom is left that a model of another network would show
        assert bound["loss"] > 0.995 * loss


def tangled_net(rng):
    """Taps on both sides and with an angle, a star point, an open end, and a lossy shunt."""
    net = medium_voltage(transformers=2)
    net.trafo["tap_side"] = ["hv", "lv"]
    net.trafo["tap_step_degree"] = [0.0, rng.choice([-50.0, 70.0])]
    net.trafo["tap_pos"] = rng.integers(-1, 2, 2)
    third = pp.create_bus(net, 10)
    pp.create_transformer3w(net, 0, 1, third, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0
    pp.create_load(net, third, *rng.uniform(1, 5, 2))
    spare = pp.create_line(net, 2, 1, 9, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, 1, spare, "l", closed=False)
    pp.create_shunt(net, 2, q_mvar=-1, p_mw=0.02, step=int(rng.integers(4)), max_step=3)
    return net


@pytest.mark.parametrize("seed", range(2))
def test_a_pandapower_net_held_to_one_point_has_that_points_loss_as_its_bound(seed):
    net = tangled_net(np.random.default_rng(seed))
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    loss = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w"))
    net.trafo["tap_pos"], net.trafo3w["tap_pos"], net.shunt["step"] = [-7, 9], -4, 1
    free = prove_bound(load_dispatch(net, {"limits.vm_min": 0.9, "limits.vm_max": 1.1}))
    net.bus["min_vm_pu"] = net.bus["max_vm_pu"] = net.res_bus.vm_pu
    for kind in ("line", "trafo", "trafo3w"):
        net[kind]["max_loading_percent"] = net[f"res_{kind}"].loading_percent
    dispatch = load_dispatch(net, {"limits.branches": True})
    assert np.isinf(dispatch.network.nodes.vm_max).sum() == 2
    assert len(dispatch.controls) == 5
    held = prove_bound(dispatch)
    assert 0 < free["loss"] <= loss
    assert 0.97 * loss < held["loss"] <= loss
    net.line["max_loading_percent"] *= 0.5
    assert prove_bound(load_dispatch(net, {"limits.branches": True}))["infeasible"]


def test_the_bound_of_a_radial_net_is_its_optimum():
    net = medium_voltage()
    dispatch = load_dispatch(net, {"controls": {"qc:bus.2": {"max": 8}}})
    pp.create_shunt(net, 2, q_mvar=0)

    def loss(mvar):
        net.shunt["q_mvar"] = -mvar
        return loss_by_runpp(net)

    best = minimize_scalar(loss, bounds=(0, 8), options={"xatol": 0.01})
    assert best.fun * (1 - 1e-4) < prove_bound(dispatch)["loss"] <= best.fun


@pytest.mark.parametrize("seed", range(3))
def test_branches_of_next_to_no_impedance_leave_the_bound_close(seed):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    case["bus"][1, buses.BUS_TYPE] = 2
    to_a_load = case["branch"][:, :2].max(axis=1) > 3
    short = np.flatnonzero(to_a_load & (case["branch"][:, branches.TAP] == 0))[0]
    case["branch"][short, [branches.BR_R, branches.BR_X]] = 0, 1e-5
    solved, loss = runpf(case)
    dispatch = load_dispatch(hemmed_in(case, solved, rng, 1e-3), {"limits.branches": True})
    assert 0.99 * loss < prove_bound(dispatch)["loss"] <= loss


def test_a_radial_case_with_such_a_branch_has_its_one_points_loss_as_its_bound():
    bound = prove_bound(jaxorpd.load(MATPOWER / "case141.m").dispatch)
    assert (
        0.6326 < bound["loss"] < 0.632696
    )  # the slack's voltage is its only control, and is fixed


def test_a_generator_that_switches_may_leave_a_set_point_that_is_no_control():
    case = case9(("gen", slice(1, 3), slice(gens.QMAX, gens.VG), [[np.inf, -np.inf], [-25, -26]]))
    only_a_shunt = {"controls": {"qc:5": {"max": 1}}}
    assert prove_bound(load_dispatch(case, only_a_shunt))["infeasible"]
    switched = copy.deepcopy(case)
    switched["bus"][2, buses.BUS_TYPE], switched["gen"][2, gens.QG] = 1, -25
    switched["gen"][1, [gens.QMAX, gens.QMIN]] = 300, -300
    loss = runpf(switched)[1]
    bound = prove_bound(load_dispatch(case, only_a_shunt | {"enforce_q_limits": True}))
    assert 0.98 * loss < bound["loss"] <= loss


@pytest.mark.parametrize(
    ("columns", "limits"), [(branches.RATE_A, 100), ([branches.ANGMIN, branches.ANGMAX], [-2, 30])]
)
def test_only_enforced_limits_count(columns, limits):
    case = case9(("branch", 6, columns, limits))  # the only way out for 163 MW
    assert prove_bound(load_dispatch(case, {})) == prove_bound(load_dispatch(case9(), {}))
    assert prove_bound(load_dispatch(case, {"limits.branches": True}))["infeasible"]


def test_the_verdict_turns_where_the_load_can_no_longer_be_carried():
    """Over a reactance x, a load P at unity power factor has V⁴ - V² + (P x)² = 0."""
    case = random_case(np.random.default_rng(0))
    case["bus"] = np.array(
        [[k, t, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1, 0.9] for k, t in ((1, 3), (2, 1))]
    )
    case["gen"] = case["gen"][:1]
    case["branch"] = np.array([[1, 2, 0, 0.5, 0, 0, 0, 0, 0, 0, 1, 0, 0]])
    lowest = 0.9 - 1e-4
    most = 100 * np.sqrt(lowest**2 - lowest**4) / 0.5
    for share, infeasible in ((0.99999, False), (1.001, True)):
        case["bus"][1, buses.PD] = share * most
        assert prove_bound(load_dispatch(case, {}))["infeasible"] == infeasible


def test_a_fixed_output_beyond_its_limit_leaves_no_setting():
    case = case9(("bus", 2, buses.BUS_TYPE, 1), ("gen", 2, gens.QG, 9), ("gen", 2, gens.QMAX, 5))
    bound = prove_bound(load_dispatch(case, {}))
    assert bound["infeasible"]
    assert "qg_max at 3" in bound["note"]


def test_the_figure_holds_whatever_the_solver_returns(monkeypatch):
    study, rng = jaxorpd.load(MATPOWER / "case14.m"), np.random.default_rng(0)
    exact, honest = prove_bound(study.dispatch)["loss"], conic.Conic.suggested_dual
    figures = []
    for factor, noise in [(1, 1e-6), (1, 1e-3), (1.01, 0), (1e9, 0), (-1, 0), (0, 1e300), (0, 0)]:

        def spoilt(self, *arguments, factor=factor, noise=noise):
            dual = honest(self, *arguments)[0]
            return factor * dual + noise * rng.normal(size=len(dual)), True

        monkeypatch.setattr(conic.Conic, "suggested_dual", spoilt)
        bound = prove_bound(study.dispatch, most_work=1e4)
        assert not bound["infeasible"]
        figures.append(-np.inf if bound["loss"] is None else bound["loss"])
    assert 0.99 * exact < figures[0]
    assert max(figures) <= exact * (1 + 1e-5)


def test_a_network_too_large_falls_back_to_cones():
    dispatch = jaxorpd.load("ieee57_25").dispatch
    cones, some_cliques = (prove_bound(dispatch, most_work=work) for work in (0, 60_000))
    assert cones["relaxation"] == some_cliques["relaxation"] == "cone"
    assert "too large" in cones["note"]
    assert 23.6 < cones["loss"] <= some_cliques["loss"] < 24.51


def test_an_unknown_control_or_limit_gives_no_figure(monkeypatch):
    @dataclass(frozen=True)
    class Storage(ShuntControl):
        pass

    dispatch = jaxorpd.load("ieee30_19").dispatch
    *others, last = dispatch.devices
    bound = prove_bound(replace(dispatch, devices=(*others, Storage(**vars(last)))))
    assert (bound["loss"], bound["infeasible"]) == (None, False)
    assert last.control.name in bound["note"]

    monkeypatch.setattr(limits, "LIMITS", [limits.LIMITS[0]._replace(name="flicker")])
    bound = prove_bound(dispatch)
    assert bound["loss"] is None
    assert "flicker" in bound["note"]


def test_the_relaxation_was_written_for_every_field_of_a_dispatch():
    """Model a new field in the relaxation, or refuse it in `check_controls`, before adding it."""
    assert set(Dispatch.__dataclass_fields__) == {
        *("network", "devices", "enforce_q_limits", "fixed_violations"),
        "limits",  # a limit of an unknown kind is refused
        *("name", "file", "title", "summary", "objectives", "vd_reference", "weights"),
        *("fixed_unenforced", "unchecked", "start", "best_known", "suggestions"),
        "siting",  # refused
        "conditions",  # refused
    }


@pytest.mark.parametrize(
    "listed", [e for e in built_in_studies() if "vd" in e.best_known], ids=lambda e: e.name
)
def test_each_built_in_bound_is_proven_again(listed):
    study = jaxorpd.load(listed.name)
    stored, best = known_bound(study)["loss"], listed.best_known["loss"]
    assert stored == listed.bound["loss"] == stored_bounds()[listed.name]["loss"]
    assert prove_bound(study.dispatch)["loss"] == pytest.approx(stored, rel=2e-4)
    assert 0.997 * best < stored < best
    # The stored bound serves with and without switching.
    held, switched = (
        envelope.envelope_of(Model(replace(study.dispatch, enforce_q_limits=switching)))
        for switching in (False, True)
    )
    assert all(map(np.array_equal, held, switched))
