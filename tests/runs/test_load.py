import shutil

import pytest

import jaxorpd
from jaxorpd.runs.load import BUILT_IN_FOLDER, is_feeder


def test_a_built_in_is_loaded_once_and_a_study_is_passed_through():
    study = jaxorpd.load("ieee30_19")
    assert jaxorpd.load("ieee30_19") is study
    assert jaxorpd.load(study) is study
    with pytest.raises(jaxorpd.InputError, match="already loaded"):
        jaxorpd.load(study, load_scale=2)


def test_the_network_that_a_study_file_names_decides_its_kind(tmp_path):
    (tmp_path / "feeder.toml").write_text('Network = "Master.DSS"', encoding="utf-16")
    shutil.copy(BUILT_IN_FOLDER / "ieee30_19.toml", tmp_path / "grid.toml")
    assert is_feeder(tmp_path / "feeder.toml")
    assert not is_feeder(tmp_path / "grid.toml")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("IEEE57-25", "Did you mean 'ieee57_25'"),
        ("", "unknown study"),
        ("missing.m", "missing.m: no such file"),
        (".", "is a folder"),
        (5, "not int"),
    ],
)
def test_what_is_no_study_is_named(source, message):
    with pytest.raises(jaxorpd.InputError, match=message):
        jaxorpd.load(source)
