import shutil

import pytest

from command_line import refusal, run
from jaxorpd.feeder.load import load_planning
from jaxorpd.grid.load import load_dispatch
from jaxorpd.runs.load import built_in_paths, is_feeder, network_path
from jaxorpd.support.errors import Notice
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.study_paths import DATA_FOLDER, moved_study_text


@pytest.mark.parametrize("name", built_in_paths())
def test_a_built_in_study_moves_with_its_network(tmp_path, name):
    assert run("init", name, "--out", tmp_path / "here" / "mine.toml").exit_code == 0
    mine = shutil.move(tmp_path / "here", tmp_path / "there") / "mine.toml"
    built_in = built_in_paths()[name]
    assert network_path(mine).parent == mine.parent
    assert network_path(mine).read_bytes() == network_path(built_in).read_bytes()
    copied, given = (dict(SettingsFile.read(path).data, network="") for path in (mine, built_in))
    given.pop("best_known", None)
    assert copied == given


def test_an_edited_network_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ieee30.m").write_text("mine")
    for _ in range(2):
        assert "ieee30_2.m" in run("init", "ieee30_14", "--force").stdout
    assert (tmp_path / "ieee30.m").read_text() == "mine"
    assert network_path(tmp_path / "ieee30_14.toml").name == "ieee30_2.m"


@pytest.mark.parametrize("folder", ["/gone/site-packages/", "../../gone/", "C:\\gone\\"])
def test_a_path_into_another_installation_stands_for_the_built_in_network(tmp_path, folder):
    study = tmp_path / "old.toml"
    study.write_text(f"network = '{folder}jaxorpd/data/networks/ieee57.m'")
    with pytest.warns(Notice, match="the built-in ieee57.m is used"):
        assert len(load_dispatch(study, {}).network.buses.ids) == 57
    study.write_text(f"network = '{folder}mine/ieee57.m'")
    assert "there is no file" in refusal("evaluate", study)


@pytest.mark.parametrize("folder", [DATA_FOLDER.as_posix(), "/gone/jaxorpd/data"])
def test_a_built_in_study_named_as_the_network_stands_for_its_network(tmp_path, folder):
    study = tmp_path / "old.toml"
    study.write_text(f"network = '{folder}/studies/ieee123.toml'\nswitches = []\npv.count = 2")
    assert is_feeder(study)
    assert load_planning(study, {}).settings.pv.count == 2


@pytest.mark.parametrize("weather", ["[weather]\nfile = 'w.csv'", 'weather = { File = "w.csv" }'])
def test_a_copied_study_finds_its_other_files(tmp_path, weather):
    (tmp_path / "a.toml").write_text(f"# network = 'no'\nnetwork = 'a.dss'  # note\n{weather}")
    for name in ("a.dss", "w.csv"):
        (tmp_path / name).touch()
    text = moved_study_text(SettingsFile.read(tmp_path / "a.toml"), tmp_path / "sub" / "b.toml")
    assert 'network = "../a.dss"  # note' in text
    assert '"../w.csv"' in text
