import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxorpd.grid.load import load_dispatch, study_template
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.runs.load import built_in_paths
from jaxorpd.support.errors import InputError
from networks import MATPOWER, solve_as_given
from reference import stored

BASE_LOSSES = {
    "ieee30_19": 5.8223,
    "ieee30_14": 5.2729,
    "ieee57_25": 27.8638,
    "ieee118_77": 132.8629,
    "ieee118_popso": 132.8629,
}


def ranges(dispatch):
    controls = dispatch.controls
    return {each.name: (each.lower, each.upper, each.step, each.initial) for each in controls}


@pytest.fixture
def load(tmp_path):
    shutil.copy(MATPOWER / "case14.m", tmp_path)

    def load(text, **settings):
        (tmp_path / "a.toml").write_text(f'network = "case14.m"\n{text}', encoding="utf-8")
        return load_dispatch(tmp_path / "a.toml", settings)

    return load


@pytest.mark.parametrize("name", BASE_LOSSES)
def test_a_built_in_study_has_its_base_loss(name):
    loss, _ = solve_as_given(load_dispatch(built_in_paths()[name], {}))
    assert loss == pytest.approx(BASE_LOSSES[name], abs=1e-4)


@pytest.mark.parametrize("name", BASE_LOSSES)
def test_a_built_in_study_has_the_reference_controls_and_limits(name):
    given = stored("studies")[name]
    dispatch = load_dispatch(built_in_paths()[name], {})
    assert list(ranges(dispatch).items()) == [
        (c["name"], (c["min"], c["max"], c["step"] or 0, c["initial"])) for c in given["controls"]
    ]
    nodes, limits = dispatch.network.nodes, given["limits"]
    assert set(nodes.vm_min[nodes.kind == 1]) == {limits["load_vm_min"]}
    assert set(nodes.vm_max[nodes.kind == 1]) == {limits["load_vm_max"]}
    q_max = [each["max"] for each in limits["gen_q_mvar"]]
    np.testing.assert_allclose(100 * dispatch.network.generators.q_max, q_max)


def test_a_built_in_study_loads_without_the_slow_libraries():
    code = "import sys, jaxorpd; jaxorpd.load('ieee30_19'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "pandas", "pandapower"} & set(loaded)


def test_best_known_values_go_when_the_problem_changes():
    path = built_in_paths()["ieee30_19"]
    assert load_dispatch(path, {"enforce_q_limits": True}).best_known["loss"] == 4.5309391
    assert load_dispatch(path, {"load_scale": 1.1}).best_known == {}


def test_the_sample_of_format_1():
    dispatch = load_dispatch(Path(__file__).parents[1] / "samples" / "dispatch-study-v1.toml", {})
    assert list(ranges(dispatch).items())[3:] == [
        ("vg:8", (0.95, 1.08, 0, 1.01)),
        ("vg:11", (0.95, 1.08, 0, 1.082)),
        ("tap:6-9", (0.9, 1.1, 0.0125, 0.978)),
        ("tap:6-10", (0.95, 1.1, 0.0125, 0.969)),
        ("tap:4-12", (0.9, 1.1, 0.0125, 0.932)),
        ("qc:30", (-5, 10, 2.5, 0)),
    ]
    network = dispatch.network
    assert (network.nodes.vm_min[[28, 29]].tolist(), network.nodes.vm_max[29]) == ([0.95, 1], 1.08)
    assert (network.generators.q_max[1], network.branches.rating[0, 1]) == (0.4, 1.3)
    assert network.nodes.load.sum().real == pytest.approx(2.834 * 1.05)
    assert (dispatch.objectives, dispatch.vd_reference) == (("loss", "vd"), 1.02)
    assert dispatch.limits == {"slack_q": False, "slack_p": True, "branches": True}


def test_only_listed_controls_count_and_an_override_keeps_the_defaults(load):
    assert list(ranges(load('[controls]\n"QC: 9" = true\n"tap:4\u20137" = {}'))) == [
        "qc:9",
        "tap:4-7",
    ]
    stepped = ranges(load("", **{"controls.tap:*.step": 0.01, "controls.vg:8": False}))
    assert (len(stepped), stepped["tap:5-6"][2]) == (8, 0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("objectivs = 1", "line 2: .*Did you mean 'objectives'"),
        ('objectives = ["los"]', "line 2: .*Did you mean 'loss'"),
        ("weights = [1, 2]", "three weights"),
        ("version = 2", "newer"),
        ("load_scale = -1", "line 2: load_scale"),
        ("[limits]\nvm_min = 1.1\nvm_max = 1", "line 2: limits: vm_min 1.1 is above vm_max 1"),
        ("[limits]\nvm_min = 1.07", "bus 1 would have vm_min 1.07 above vm_max 1.06"),
        ("[limits]\nvm_max = 110", "line 3: limits.vm_max"),
        ("[limits.bus]\n99 = {vm_min = 1}", "line 3: .*unknown bus '99'"),
        ("[limits.bus]\n4 = {q_max = 1}", "no generator holds the voltage of bus 4"),
        ("[limits.bus]\n2 = {q_min = 60}", "bus 2 would have q_min above q_max"),
        ("[limits.branch_mva]\n1-3 = 5", "unknown branch '1-3'"),
        (
            '[controls]\n"vg:1" = {min = 1.1, max = 1}',
            "line 3: controls.vg:1: min 1.1 is above max",
        ),
        ('[controls]\n"vg:*" = {min = 1.07}', "line 3: .*vg:1 has min 1.07 above max 1.06"),
        ('[controls]\n"vg:1" = {mx = 1}', "Did you mean 'max'"),
        ('[controls]\n"vg:1" = {}\n"VG:1" = {}', "given twice"),
        ('[controls]\n"vg:4" = {}', "no generator in service holds the voltage of bus 4"),
        ('[controls]\n"qc:99" = {max = 5}', "unknown control 'qc:99'"),
        ('[controls]\n"qc:4" = {}', "give its max"),
        ('[controls]\n"tap:7-4" = {}', "has this branch as 4-7"),
        ('[controls]\n"tap:4-7" = {min = -8, max = 8}', "is in pu"),
        ('[controls]\n"tap:4-7" = {step = 1.25}', "a step of 1.25 does not suit"),
        ("[controls]", "no controls"),
    ],
)
def test_a_bad_study_is_refused_with_its_key(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "network: it is required"),
        ('network = "x.m"', "line 1: network: there is no file"),
        ('network = "a.toml"', "must end in"),
    ],
)
def test_a_study_needs_a_network(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_dispatch(tmp_path / "a.toml", {})


@pytest.mark.parametrize(
    "source", [MATPOWER / "case14.m", MATPOWER / "case300.m", built_in_paths()["ieee30_14"]]
)
def test_a_template_is_short_and_gives_the_same_study(tmp_path, source):
    out = tmp_path / "study.toml"
    out.write_text(study_template(source, out), encoding="utf-8")
    written, bare = (DispatchStudy(load_dispatch(each, {})) for each in (out, source))
    assert written.fingerprint == bare.fingerprint
    assert not written.best_known
    assert len(out.read_text(encoding="utf-8").splitlines()) < 50


@pytest.mark.parametrize(("key", "count"), [("conditions", 2), ("outages", 20)])
def test_each_example_of_conditions_in_a_template_works_alone(tmp_path, key, count):
    out = tmp_path / "study.toml"
    out.write_text(study_template(MATPOWER / "case14.m", out).replace(f"# {key} = ", f"{key} = "))
    assert len(load_dispatch(out, {}).conditions.names) == count


def test_the_examples_in_a_template_work(tmp_path):
    network, out = tmp_path / 'a "b"\\.m', tmp_path / "study.toml"
    shutil.copy(MATPOWER / "case118.m", network)
    out.write_text(re.sub(r'(?m)^# (?=[\w."]\S* = [{\d])', "", study_template(network, out)))
    dispatch = load_dispatch(out, {})
    assert ranges(dispatch)["qc:2"] == (0, 5, 1, 0)
    assert dispatch.network.nodes.vm_min[1:3].tolist() == [0.98, 0.95]
