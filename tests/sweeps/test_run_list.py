import json
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxorpd
from command_line import refusal
from jaxorpd import InputError, Notice
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.sweeps.run_list import list_runs
from preparing import prepare
from sweeping import SMALL, copy_study, write_sweep

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def unchecked_base_case(monkeypatch):
    """Loading a user's study compiles a power flow, which listing runs has no use for."""
    monkeypatch.setattr(DispatchStudy, "points", lambda *_: [SimpleNamespace(converged=True)])


pytestmark = pytest.mark.usefixtures("unchecked_base_case")


def groups(**keys):
    return list_runs(SMALL | keys).manifest.groups


def test_every_combination_is_listed():
    found = groups(
        studies=["ieee30_19", "ieee57_25"],
        algorithms=["pso", "apo"],
        objectives=[["loss"], ["vd"]],
        population=[10, 20],
        iterations=[5, 10],
        seeds=[7, 3, 7],
    )
    assert len(found) == len({group.key for group in found}) == 32
    assert {group.seeds for group in found} == {(7, 3)}


def test_an_equal_budget_sets_the_iterations():
    found = groups(population=[10, 30], iterations=None, evaluations=200)
    assert [(group.population, group.iterations) for group in found] == [(10, 20), (30, 6)]


def test_a_method_that_draws_again_stays_within_the_budget():
    settings = {"popso": {"redraws": 1}}
    with pytest.warns(Notice, match="never exceeds the budget"):
        (group,) = groups(algorithms="popso", iterations=None, evaluations=400, settings=settings)
    assert group.iterations == 5


def test_a_budget_does_not_stretch_the_short_search_of_auto():
    own = prepare("ieee30_19", "auto", population=40).iterations
    with pytest.warns(Notice, match="but not its polish"):
        (group,) = groups(algorithms="auto", iterations=None, evaluations=100_000)
    assert group.iterations == own


def test_a_single_objective_method_is_skipped_for_a_front():
    with pytest.warns(Notice, match="pso minimises one objective, so it is skipped for loss.vd"):
        found = groups(algorithms=["pso", "nsga2"], objectives=[["loss", "vd"]])
    assert [group.algorithm for group in found] == ["nsga2"]


def test_experiments_inherit_and_their_seeds_add_up():
    experiments = [{"seeds": 2}, {"seeds": [1, 5]}, {"objectives": [["vd"]], "evaluations": 200}]
    loss, vd = groups(seeds=3, experiments=experiments)
    assert (loss.seeds, loss.iterations) == ((0, 1, 5), 40)
    assert (vd.seeds, vd.iterations) == ((0, 1, 2), 5)


def test_the_key_follows_the_settings_in_force_and_not_the_names():
    default = prepare("ieee30_19", "pso").settings["c1"]
    settings = {"same": {"algorithm": "pso", "c1": default}, "other": {"algorithm": "pso", "c1": 1}}
    plain, same, other = groups(algorithms=["pso", "same", "other"], settings=settings)
    assert plain.key == same.key != other.key
    (loaded,) = groups(study_settings={"ieee30_19": {"limits": {"vm_max": 1.09}}})
    assert loaded.key != plain.key


def test_the_key_follows_the_contents_of_the_network(tmp_path):
    copy_study(tmp_path)
    file = write_sweep(tmp_path / "sweep.toml", studies=["mine.toml"])
    (before,) = list_runs(file).manifest.groups
    assert list_runs(file).manifest.groups == (before,)
    network = tmp_path / "net.m"
    network.write_text(network.read_text().replace("21.7", "21.8", 1))
    (after,) = list_runs(file).manifest.groups
    assert (after.study, after.key != before.key) == ("mine", True)


@pytest.mark.parametrize("entry", ["day.csv", [{"file": "day.csv"}]])
def test_the_key_follows_a_table_of_conditions_beside_the_sweep_file(tmp_path, entry):
    value = json.dumps(entry).replace(":", "=")
    file = write_sweep(tmp_path / "s.toml", f"[study_settings.ieee30_19]\nconditions = {value}")
    keys = []
    for scale in (0.8, 0.8, 0.9):
        (tmp_path / "day.csv").write_text(f"hour,load_scale\n1,{scale}\n2,1\n")
        keys.append(list_runs(file).manifest.groups[0].key)
    assert keys[0] == keys[1] != keys[2]


def test_studies_of_one_name_are_told_apart(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        copy_study(tmp_path / name)
    file = write_sweep(tmp_path / "sweep.toml", studies=["a/mine.toml", "b/mine.toml"])
    assert [group.study for group in list_runs(file).manifest.groups] == ["mine", "b/mine.toml"]


@pytest.mark.parametrize(
    ("keys", "extra", "message"),
    [
        ({"studies": ["ieee30_19", "ieee57"]}, "", "line 1: studies[2]: unknown study 'ieee57'"),
        ({"studies": ["gone.m"]}, "", "there is no file"),
        ({"studies": []}, "", "studies"),
        ({"studies": [3]}, "", "studies[1]"),
        ({"algorithms": ["pso", "apopos"]}, "", "Did you mean 'apopso'"),
        ({"objectives": [["loss"], ["cost"]]}, "", "for ieee30_19: unknown objective 'cost'"),
        ({"objectives": ["loss", "vd"]}, "", "list of lists"),
        ({"objectives": [[]]}, "", "objectives[1]"),
        ({"objectives": [["loss", "vd"]]}, "", "nothing to run"),
        ({"seed": 3}, "", "Did you mean 'seeds'"),
        ({"seeds": 0}, "", "a count from 1"),
        ({"seeds": 10**12}, "", "a count from 1"),
        ({"seeds": [1, -1]}, "", "seeds[2]"),
        ({"seeds": [1.5]}, "", "seeds[1]"),
        ({"population": [20, 0]}, "", "population[2]"),
        ({"population": 10**13}, "", "memory"),
        ({"evaluations": 100}, "", "not both"),
        ({"preset": "papr"}, "", "Did you mean 'paper'"),
        ({"paper": "mine"}, "", "unknown paper"),
        ({"version": 2}, "", "upgrade jaxorpd"),
        ({}, "[settings.pso]\nc3 = 1", "settings.pso: pso on ieee30_19: unknown parameter 'c3'"),
        ({}, "[settings.pso]\npolish = 1", "polish"),
        ({}, "[settings.pos]\nc1 = 1", "Did you mean 'pso'"),
        ({}, "[study_settings.ieee30_19]\nloadscal = 1", "Did you mean 'load_scale'"),
        ({}, "[study_settings.ieee30]\nload_scale = 1", "Did you mean 'ieee30_19'"),
        ({}, "[[experiments]]\nevaluations = 5", "less than one iteration"),
        ({}, "[reference_fronts]\nieee30_19 = 'sweep.toml'", "two or more objectives"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(tmp_path, keys, extra, message):
    file = write_sweep(tmp_path / "sweep.toml", extra, **keys)
    assert message in refusal("sweep", file, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--workers", "0"], "workers"),
        (["--workers", "2", "--scheduler", "127.0.0.1:1"], "not both"),
        (["--device", "tpu9"], "tpu9"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    file = write_sweep(tmp_path / "sweep.toml")
    assert message in refusal("sweep", file, "--out", tmp_path / "out", *options)
    assert not (tmp_path / "out").exists()


def test_without_dask_workers_are_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        jaxorpd.sweep(SMALL, tmp_path, workers=2)


def test_the_sample_of_version_1_still_opens():
    found = list_runs(SAMPLES / "sweep-v1.toml").manifest.groups
    assert [(group.study, group.algorithm, group.iterations) for group in found] == [
        ("ieee30_19", "pso", 10),
        ("ieee30_19", "slow", 10),
        ("heavy", "pso", 10),
        ("heavy", "slow", 10),
        ("ieee30_19", "nsga2", 10),
    ]
