"""The figures are MATPOWER 8.1's own, in MW."""

import copy
import pickle

import numpy as np
import pytest
from pypower.api import case30, ppoption, runpf
from scipy.io import savemat

from jaxorpd.grid.io.matpower import columns as c
from jaxorpd.grid.io.matpower.script import parse_script
from jaxorpd.grid.load import load_dispatch, load_grid
from jaxorpd.support.errors import InputError, Notice
from networks import MATPOWER, case9, case_fields, solve_as_given

LOSSES = {
    "case9": 4.641021,
    "case14": 13.393272,
    "case_ieee30": 17.556948,
    "case30": 2.443803,
    "case39": 43.641126,
    "case57": 27.863752,
    "case118": 132.862872,
    "case300": 408.315582,
    "case33bw": 0.202677,
    "case69": 0.224992,
    "case89pegase": 132.426521,
    "case1354pegase": 1663.467495,
    "case2869pegase": 2782.964939,
    "case9241pegase": 7931.720389,
    "case_ACTIVSg200": 12.606897,
}
EVERY = slice(None)


def loss_of(source, **settings):
    return solve_as_given(load_dispatch(source, settings))[0]


def split_generator(*edits):
    shares = ("gen", [1, 3], c.PG, [100, 63]), ("gen", 3, [c.QMAX, c.QMIN], [100, -100])
    return case9(*shares, *edits, gen=[1])


def renumbered(case, number):
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = number(case[table][:, columns])
    return case


def two_copies():
    other = renumbered(case9(), lambda n: n + 10)
    return other | {name: np.vstack([case9()[name], other[name]]) for name in c.HEADINGS}


SHAPES = {
    "generator out": (lambda: case9(("gen", 2, c.GEN_STATUS, 0)), 3.628528),
    "generator on a PQ bus": (lambda: case9(("bus", 2, c.BUS_TYPE, 1)), 4.641679),
    "branch out": (lambda: case9(("branch", 2, c.BR_STATUS, 0)), 9.491380),
    "isolated bus": (lambda: case9(("bus", 9, [0, 1], [10, 4]), bus=[4]), 4.641021),
    "bus numbers": (lambda: renumbered(case9(), lambda n: 1000 - 7 * n), 4.641021),
    "numbered from 0": (lambda: renumbered(case9(), lambda n: n - 1), 4.641021),
    "phase lead": (lambda: case9(("branch", 2, c.SHIFT, 5)), 4.785260),
    "phase lag": (lambda: case9(("branch", 2, c.SHIFT, -5)), 4.894027),
    "vector group": (lambda: case9(("branch", 0, c.SHIFT, 150)), 4.641021),
    "tap at 1": (lambda: case9(("branch", 0, c.TAP, 1.05)), 4.849204),
    "tap at 4": (lambda: case9(("branch", 0, [0, 1, c.TAP], [4, 1, 1.05])), 4.719010),
    "parallel branches": (lambda: case9(branch=[2]), 3.758165),
    "infinite limits": (lambda: case9(("gen", EVERY, [3, 4], [np.inf, -np.inf])), 4.641021),
    "missing limits": (
        lambda: case9(("bus", EVERY, [11, 12], 0), ("gen", EVERY, 3, np.nan)),
        4.641021,
    ),
    "no stored voltages": (lambda: case9(("bus", EVERY, c.VM, 0)), 4.641021),
    "two slacks": (lambda: case9(("bus", 1, c.BUS_TYPE, 3)), 2.853792),
    "islands": (two_copies, 9.282043),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_case_has_matpowers_loss(name):
    assert loss_of(MATPOWER / f"{name}.m") == pytest.approx(LOSSES[name], abs=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_network_shape_has_matpowers_loss(shape):
    make, loss = SHAPES[shape]
    assert loss_of(make()) == pytest.approx(loss, abs=1e-6)


@pytest.mark.parametrize(("opened", "loss"), [([], 0.123291), ([7, 9, 14, 32, 37], 0.139551)])
def test_ties_of_a_distribution_case(opened, loss):
    case = case_fields("case33bw")
    case["branch"][:, c.BR_STATUS] = ~np.isin(np.arange(1, 38), opened)
    assert loss_of(case) == pytest.approx(loss, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "notice", "loss"),
    [
        (lambda: split_generator(("gen", 3, c.VG, 1.05)), "bus 2 have conflicting", 4.522754),
        (lambda: case9(("gen", 0, c.GEN_STATUS, 0)), "so bus 2 is the slack", 10.847778),
        (lambda: case9(("bus", 0, c.BUS_TYPE, 2)), "type 3, so bus 1 is the slack", 4.641021),
        (lambda: case9() | {"dcline": [[4, 9, 1, 10, 8.9]]}, "1 DC line", 4.641021),
    ],
)
def test_what_matpower_does_in_silence_gets_a_notice(make, notice, loss):
    with pytest.warns(Notice, match=notice):
        assert loss_of(make()) == pytest.approx(loss, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: case9(("bus", 9, 0, 10), bus=[4]), "bus 10 has no branch in service"),
        (lambda: case9(("bus", EVERY, c.BUS_TYPE, 1)), "island with no slack"),
        (lambda: case9(("branch", 3, c.BR_STATUS, 0)), "bus 3 has no branch in service"),
        (lambda: case9(("branch", [2, 4], c.BR_STATUS, 0)), r"no slack bus \(buses 3, 6\)"),
        (lambda: case9(("gen", EVERY, c.GEN_STATUS, 0)), "bus 1 is the slack bus, but has no gen"),
        (lambda: case9(("bus", slice(1, 9), c.BUS_TYPE, 4)), "every energised bus is a slack"),
        (lambda: case9(bus=[4]), "bus 5 is listed twice"),
        (lambda: case9(("bus", 4, 0, 5.5)), "bus 5.5 needs a whole number"),
        (lambda: case9(("gen", 1, 0, 77)), "generator 2 .* unknown bus 77"),
        (lambda: case9(("bus", 4, c.PD, np.nan)), "bus 5 has Pd = nan"),
        (lambda: case9(("bus", 4, c.VMIN, 1.2)), "bus 5 has Vmin 1.2 above Vmax 1.1"),
        (lambda: case9(("gen", 1, c.QMIN, 400)), "Qmin 400 above Qmax 300"),
        (lambda: case9(("gen", 1, c.VG, 0)), "Vg = 0"),
        (lambda: case9(("gen", 1, c.VG, 345)), "Vg = 345, which must be in pu"),
        (lambda: case9(("bus", 4, [c.VMIN, c.VMAX], [95, 105])), "Vmin = 95, which must be in pu"),
        (lambda: case9(("branch", 0, c.BR_X, 0)), r"branch 1 \(1-4\) has no impedance"),
        (lambda: case9() | {"baseMVA": 0}, "baseMVA must be"),
        (lambda: case9() | {"gen": [[1, 2], [3]]}, "gen must be a table"),
        (lambda: case9() | {"bus": np.ones((9, 5))}, "5 columns and needs 13"),
        (lambda: case9() | {"bus": np.ones((100_001, 13))}, "limit of 100,000"),
        (lambda: case9() | {"svc": [[1, 2]]}, "svc holds FACTS"),
        (lambda: {"bus": case9()["bus"]}, "mpc.gen is missing"),
    ],
)
def test_a_bad_case_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        load_dispatch(make(), {})


def test_an_error_in_a_file_names_the_line(tmp_path):
    text = (MATPOWER / "case9.m").read_text().replace("\t5\t6\t0.039", "\t5\t66\t0.039")
    (tmp_path / "bad.m").write_text(text)
    line = text[: text.index("\t66\t")].count("\n") + 1
    with pytest.raises(InputError, match=rf"bad.m, line {line}: branch 3 .* unknown bus 66"):
        load_dispatch(tmp_path / "bad.m", {})
    (tmp_path / "bad.m").write_text(text[: text.index("\t66\t")])
    with pytest.raises(InputError, match=rf"line {line}: .*truncated"):
        load_dispatch(tmp_path / "bad.m", {})


def test_load_scaling_and_a_base_case_that_does_not_converge():
    assert loss_of(case9(), load_scale=2) == pytest.approx(17.198035, abs=1e-6)
    with pytest.raises(InputError, match="base case does not converge"):
        load_grid(case9(), {"load_scale": 3})


def test_default_controls_of_a_bare_case():
    case = case9(
        ("branch", [0, 9, 10, 11], c.TAP, [1.0, 0.85, 0.95, 1.02]),
        ("branch", 10, c.BR_STATUS, 0),
        ("bus", [4, 6], c.BS, [20, -10]),
        ("gen", 2, c.GEN_STATUS, 0),
        branch=[0, 0, 0],
    )
    dispatch = load_dispatch(case, {})
    assert [(k.name, k.lower, k.upper, k.initial) for k in dispatch.controls] == [
        ("vg:1", 0.9, 1.1, 1.04),
        ("vg:2", 0.9, 1.1, 1.025),
        ("tap:1-4#2", 0.85, 1.1, 0.85),
        ("tap:1-4#4", 0.9, 1.1, 1.02),
        ("qc:5", 0, 20, 20),
        ("qc:7", -10, 0, -10),
    ]
    assert dispatch.summary[-1] == "Limits only reported: slack P; branch ratings"


def test_a_pypower_case_is_solved_as_pypower_does_and_left_unchanged():
    case = case30()
    before = copy.deepcopy(case)
    solved, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    for source in (case, solved):
        assert loss_of(source) == pytest.approx(solved["branch"][:, [13, 15]].sum(), abs=1e-7)
    load_dispatch(case, {"load_scale": 2})
    np.testing.assert_equal(case, before)


@pytest.mark.parametrize("as_struct", [True, False])
@pytest.mark.parametrize("name", ["case14", "case33bw"])
def test_a_mat_file(tmp_path, name, as_struct):
    case = case_fields(name)
    savemat(tmp_path / "a.MAT", {"any_name": case} if as_struct else case, do_compression=True)
    dispatch = load_dispatch(tmp_path / "a.MAT", {})
    assert solve_as_given(dispatch)[0] == pytest.approx(LOSSES[name], abs=1e-6)
    unsolved = [np.nan] * len(case["bus"])
    written = dispatch.file.export([], unsolved, unsolved, [])["best.m"]
    np.testing.assert_equal(parse_script(written, "best.m").fields, case)


@pytest.mark.parametrize("data", [b"", b"# Created by Octave 7.3\n", b"MATLAB 5.0" + b"\1" * 300])
def test_a_mat_file_that_cannot_be_read(tmp_path, data):
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match=r"a\.mat: "):
        load_dispatch(tmp_path / "a.mat", {})


@pytest.fixture(scope="module")
def switching():
    """Two generators share bus 2, bus 10 is isolated, and generator 3 has no Q to give."""
    case = split_generator(("gen", 2, [c.QMAX, c.QMIN], 0), ("branch", 0, c.TAP, 1.05))
    case["bus"] = np.vstack([case["bus"], [10, 4, *case["bus"][4, 2:]]])
    case["bus_name"] = [f"'; =bus {n}" for n in range(1, 11)]
    settings = {"enforce_q_limits": True, "load_scale": 1.1, "controls.qc:5.max": 30}
    study = pickle.loads(pickle.dumps(load_grid(case, settings)))
    return study, study.vector({"vg:2": 1.05, "vg:3": 1.1, "tap:1-4": 0.97, "qc:5": 12.5})


def test_a_plain_power_flow_of_the_written_case_gives_the_same_loss(switching):
    study, x = switching
    written = parse_script(study.export(x)["best.m"], "best.m").fields
    plain = {name: written[name] for name in ("version", "baseMVA", *c.HEADINGS)}
    solved, _ = runpf(plain, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    loss = study.points(x)[0].objectives["loss"]
    assert solved["branch"][:, [13, 15]].sum() == pytest.approx(loss, abs=1e-6)
    assert solved["gen"][2, c.QG] == pytest.approx(0, abs=1e-4)
    assert written["gen"][[1, 3], c.VG].tolist() == [1.05, 1.05]
    assert written["bus_name"][0, 0] == "'; =bus 1"
    np.testing.assert_equal(written["gencost"], case9()["gencost"])


def test_tables_keep_the_files_rows(switching):
    study, x = switching
    buses, generators, branches = study.tables(x).values()
    assert buses["bus"] == list(range(1, 11))
    assert (buses["type"][9], buses["vm"][9], buses["name"][9]) == ("isolated", None, "'; =bus 10")
    assert generators["bus"] == [1, 2, 3, 2]
    assert generators["q_mvar"][1] == pytest.approx(3 * generators["q_mvar"][3])
    assert sum(branches["loss_mw"]) == pytest.approx(study.points(x)[0].objectives["loss"])


@pytest.fixture(scope="module")
def generators_only():
    """Three buses in a row. The slack is fixed above its limit, and bus 2 has no Q to give."""
    case = case9(
        ("branch", [0, 1], c.F_BUS, [1, 2]),
        ("branch", [0, 1], c.T_BUS, [2, 3]),
        ("bus", 0, c.VMAX, 1.03),
        ("gen", 1, [c.QMAX, c.QMIN], 0),
    )
    case |= {"bus": case["bus"][:3], "branch": case["branch"][:2]}
    settings = {"enforce_q_limits": True, "controls.vg:1": False, "controls.vg:2.step": 0.05}
    study = load_grid(case, settings)
    x = study.vector({"vg:2": 1.1})
    return study, x, study.points(x)[0]


def test_a_network_without_a_load_bus_has_no_weakest_one(generators_only):
    *_, point = generators_only
    assert (point.objectives["vd"], point.objectives["lindex"]) == (0, 0)
    assert "weakest_bus" not in point.details


def test_a_fixed_set_point_outside_its_limits_is_reported(generators_only):
    *_, point = generators_only
    found = [each for each in point.details["unenforced"] if each["what"] == "vm_max"]
    assert found == [{"what": "vm_max", "where": 1, "value": pytest.approx(1.04), "limit": 1.03}]


def test_a_switched_generator_keeps_a_stepped_set_point_and_is_listed(generators_only):
    study, x, point = generators_only
    np.testing.assert_array_equal(study.evaluate(x, "loss").held, x)
    written = parse_script(study.export(x)["best.m"], "best.m").fields
    solved, _ = runpf(written, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert point.feasible and solved["gen"][1, c.QG] == pytest.approx(0, abs=1e-4)
    assert point.details["switched"] == [{"bus": 2, "vm": pytest.approx(solved["bus"][1, c.VM])}]
