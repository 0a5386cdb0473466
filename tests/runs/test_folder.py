import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import jaxorpd
from jaxorpd.runs.folder import check_folder, note_report_files

SAMPLE = Path(__file__).parents[1] / "samples" / "result-v1.json"
NETWORK_FILES = {"result.json", "best.m", "buses.csv", "generators.csv", "branches.csv"}


@pytest.fixture(scope="module")
def study():
    return jaxorpd.load("ieee30_19")


@pytest.fixture(scope="module")
def result():
    return jaxorpd.load_result(SAMPLE)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_the_first_format_still_opens(result):
    assert (result.study, result.objectives) == ("ieee30_19", ("loss", "vd"))
    assert result.best in result.front
    assert result.initial.objectives["loss"] == pytest.approx(5.8223, abs=1e-4)
    assert result.history["best"].shape == (result.iterations, 2)


def test_a_result_comes_back_as_it_was_saved(tmp_path, study, result):
    history = {"best": np.array([[np.nan, 1.0]]), "violation": np.array([np.inf])}
    fronts = ({"evaluations": 8, "objectives": []}, {"evaluations": 16, "objectives": [[5.0, 0.5]]})
    saved = dataclasses.replace(result, history=history, fronts=fronts, unpolished=result.initial)
    jaxorpd.save(saved, study, tmp_path / "new" / "folder")
    back = jaxorpd.load_result(tmp_path / "new" / "folder")
    np.testing.assert_equal(back.history, history)
    assert dataclasses.replace(back, history={}) == dataclasses.replace(saved, history={})


@pytest.mark.parametrize(
    ("edit", "message"),
    [({"version": 2}, "Upgrade"), ({"format": "x"}, "is not a"), ({"best": {}}, "damaged")],
)
def test_a_newer_or_damaged_result_is_refused(tmp_path, edit, message):
    (tmp_path / "result.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | edit))
    with pytest.raises(jaxorpd.InputError, match=message):
        jaxorpd.load_result(tmp_path)


@pytest.mark.parametrize("name", ["result.json", "best.m", "buses.csv", "front.csv"])
def test_no_file_is_overwritten_without_force(tmp_path, study, result, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(jaxorpd.InputError, match="--force"):
        check_folder(tmp_path, study, force=False)
    with pytest.raises(jaxorpd.InputError, match="--force"):
        jaxorpd.save(result, study, tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_force_removes_the_earlier_results_files_and_no_others(tmp_path, study, result):
    jaxorpd.save(result, study, tmp_path)
    (tmp_path / "figures").mkdir()
    for name in ("figures/front.png", "figures/mine.png", "notes.csv"):
        (tmp_path / name).write_text("")
    note_report_files(tmp_path, [tmp_path / "figures/front.png"])

    jaxorpd.save(dataclasses.replace(result, objectives=("loss",)), study, tmp_path, force=True)

    assert set(contents(tmp_path)) == NETWORK_FILES | {"figures/mine.png", "notes.csv"}


def test_force_removes_nothing_outside_the_folder(tmp_path, study, result):
    (tmp_path / "out").mkdir()
    (tmp_path / "mine.csv").write_text("mine")
    listing = {"format": "jaxorpd-result", "files": ["../mine.csv", str(tmp_path / "mine.csv")]}
    (tmp_path / "out" / "result.json").write_text(json.dumps(listing))
    jaxorpd.save(result, study, tmp_path / "out", force=True)
    assert (tmp_path / "mine.csv").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, study, result, monkeypatch):
    jaxorpd.save(result, study, tmp_path)
    before, write = contents(tmp_path), Path.write_bytes

    def fail_on_the_front(path, data):
        if data.startswith(b"point,"):
            raise OSError(28, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", fail_on_the_front)
    with pytest.raises(OSError, match="No space"):
        jaxorpd.save(dataclasses.replace(result, best=result.initial), study, tmp_path, force=True)
    assert contents(tmp_path) == before
