import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest

import jaxorpd
from command_line import refusal, run
from jaxorpd import InputError, Notice
from jaxorpd.report.content import Report, Section, Table
from jaxorpd.report.publish import publish
from jaxorpd.runs.solve import Prepared
from jaxorpd.sweeps import worker
from sweeping import SMALL, stored_runs, write_sweep

pytestmark = pytest.mark.as_shipped

NARROW = {"vm_min": 0.9999, "vm_max": 1.0}  # no point is feasible


def sweep(folder, progress=None, **keys):
    return jaxorpd.sweep(SMALL | keys, folder, report=False, progress=progress)


def without_timings(result):
    return result.table().drop(columns="seconds")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("undisturbed"), seeds=60)


def assert_as_undisturbed(result, undisturbed):
    assert stored_runs(result.folder) == stored_runs(undisturbed.folder)
    assert without_timings(result).equals(without_timings(undisturbed))
    assert not list(result.folder.rglob("*.tmp"))


def test_a_row_is_what_solve_gives_for_that_seed(undisturbed):
    row = undisturbed.table().iloc[17]
    alone = jaxorpd.solve("ieee30_19", "pso", population=40, iterations=40, seed=17)
    assert row.iloc[:8].tolist() == ["ieee30_19", "pso", "loss", 40, 40, 17, True, 1600]
    assert row[["loss", "vd", "lindex"]].to_dict() == alone.best.objectives
    assert list(undisturbed.results())[17].best == alone.best


def test_a_killed_sweep_goes_on_and_no_second_one_gets_in(tmp_path, undisturbed):
    file, out = write_sweep(tmp_path / "sweep.toml", seeds=60), tmp_path / "out"
    arguments = ["sweep", file, "--out", out, "--no-report"]
    with subprocess.Popen([sys.executable, "-m", "jaxorpd", *arguments]) as first:
        try:
            while len(list(out.glob("runs/*/*.json"))) < 3:
                assert first.poll() is None
                time.sleep(0.002)
            first.send_signal(signal.SIGSTOP)
            second = refusal(*arguments)
        finally:
            first.kill()
    assert "another sweep is running" in second
    (out / f".{'0' * 32}.tmp").write_text("half a file")

    resumed = sweep(out, seeds=60)
    assert 3 <= resumed.reused < 60 == resumed.reused + resumed.ran
    assert_as_undisturbed(resumed, undisturbed)


def test_a_full_disk_stops_the_sweep_and_loses_nothing(tmp_path, undisturbed, monkeypatch):
    def flush(_):
        if len(list(tmp_path.glob("out/runs/*/*.json"))) >= 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    file = write_sweep(tmp_path / "sweep.toml", seeds=60)
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", flush)
        done = run("sweep", file, "--out", tmp_path / "out")
    assert (done.exit_code, "No space left" in done.stderr) == (1, True)
    resumed = sweep(tmp_path / "out", seeds=60)
    assert resumed.reused == 5
    assert_as_undisturbed(resumed, undisturbed)


@pytest.fixture
def held(monkeypatch):
    """The names of files that cannot be replaced, as on Windows while Excel has them open."""
    names, replace = set(), Path.replace

    def refuse(draft, target):
        if target.name in names:
            raise PermissionError(errno.EACCES, "Access is denied", str(draft), None, str(target))
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", refuse)
    return names


def test_a_table_that_excel_holds_does_not_end_the_sweep(tmp_path, held):
    sweep(tmp_path, seeds=1)
    held.add("runs.csv")
    done = run("sweep", write_sweep(tmp_path / "s.toml", seeds=3), "--out", tmp_path, "--no-report")
    assert (done.exit_code, done.stderr.count("has it open")) == (0, 1)
    assert ("3/3" in done.stdout, "is out of date" in done.stdout) == (True, True)
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 2
    assert not list(tmp_path.glob("*.tmp"))

    with pytest.warns(Notice, match="has it open"):
        closed_midway = sweep(tmp_path, lambda done, _: done and held.clear(), seeds=5)
    assert (closed_midway.reused, closed_midway.unwritten_table) == (3, None)
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 6


def test_a_reports_table_that_excel_holds_does_not_end_the_report(tmp_path, held):
    table = Table("losses", "Losses", ["loss"], [[4.5]])
    held.add("a-losses.csv")
    with pytest.warns(Notice, match="a-losses.csv is out of date"):
        page = publish(Report("Title", [Section("A", [table], "a")]), tmp_path)
    assert "4.5" in page.read_text()


def test_a_run_cut_short_by_ctrl_c_is_not_stored(tmp_path, monkeypatch):
    search = Prepared.search_together

    def interrupted_at_seed_2(self, seeds, width):
        return search(self, seeds, lambda *_: 2 in seeds and signal.raise_signal(signal.SIGINT))

    monkeypatch.setattr(worker, "WIDEST_BATCH", 2)
    monkeypatch.setattr(Prepared, "search_together", interrupted_at_seed_2)
    done = run("sweep", write_sweep(tmp_path / "sweep.toml"), "--out", tmp_path)
    assert done.exit_code == 130
    assert len(stored_runs(tmp_path)) == 2
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 3


def test_only_missing_runs_are_added_and_settings_never_mix(tmp_path):
    first = sweep(tmp_path, seeds=2).table()
    more = sweep(tmp_path, seeds=3)
    assert (more.ran, more.reused) == (1, 2)
    assert more.table()[:2].equals(first)

    changed = sweep(tmp_path, seeds=2, study_settings={"ieee30_19": {"limits": NARROW}})
    assert (changed.ran, changed.table()["feasible"].tolist()) == (2, [False, False])

    twin = {"twin": {"algorithm": "pso"}}
    back = sweep(tmp_path, seeds=2, algorithms=["pso", "twin"], settings=twin)
    assert (back.ran, back.reused) == (0, 4)


def test_a_damaged_run_is_done_again(tmp_path):
    before = stored_runs(sweep(tmp_path, seeds=2).folder)
    next(tmp_path.glob("runs/*/seed-1.json")).write_text('{"format": "jaxorpd-res')
    with pytest.warns(Notice, match="counts as missing"):
        assert sweep(tmp_path, seeds=2).ran == 1
    assert stored_runs(tmp_path) == before


def test_a_failed_run_is_recorded_and_tried_again(tmp_path, monkeypatch):
    finish = Prepared.finish
    file = write_sweep(tmp_path / "sweep.toml", seeds=3)
    with monkeypatch.context() as broken:
        broken.setattr(
            Prepared, "finish", lambda *run: finish(*run[:2], run[2] + 0 // (run[2] - 1))
        )
        done = run("sweep", file, "--out", tmp_path, "--no-report")
    assert done.exit_code == 1
    assert "pso on ieee30_19 (loss), seed 1: ZeroDivisionError" in done.stderr
    (error,) = tmp_path.glob("runs/*/seed-1.error.txt")
    assert "Traceback" in error.read_text()

    again = sweep(tmp_path, seeds=3)
    assert (again.ran, again.reused, again.failures, error.exists()) == (1, 2, [], False)


def test_an_infeasible_run_is_a_result(tmp_path):
    narrow = "[study_settings.ieee30_19.limits]\nvm_min = {vm_min}\nvm_max = {vm_max}"
    narrow = narrow.format(**NARROW)
    file = write_sweep(tmp_path / "sweep.toml", narrow, seeds=2)
    done = run("sweep", file, "--out", tmp_path, "--no-report")
    assert (done.exit_code, "0/2" in done.stdout) == (0, True)
    table = jaxorpd.sweep(file, tmp_path, report=False).table()
    assert table["feasible"].tolist() == [False, False]
    assert (table["loss"] > 4).all()


def test_further_seeds_compile_nothing(tmp_path, caplog):
    sweep(tmp_path, seeds=1)
    with jax.log_compiles():
        assert sweep(tmp_path, seeds=4).ran == 3
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("name", ["runs.csv", "result.json", "report.html", "sweep.json"])
def test_other_files_are_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=name):
        sweep(tmp_path)
    assert (tmp_path / name).read_text() == "{}"


def test_a_newer_folder_is_refused(tmp_path):
    (tmp_path / "sweep.json").write_text('{"format": "jaxorpd-sweep", "version": 2}')
    for use in (sweep, jaxorpd.write_report):
        with pytest.raises(InputError, match="Upgrade jaxorpd"):
            use(tmp_path)


def test_the_unpolished_figure_has_columns_of_its_own(tmp_path):
    table = sweep(tmp_path, seeds=1, polish=True).table()
    plain = sweep(tmp_path, seeds=1).table()
    assert table["loss"][0] < table["unpolished_loss"][0] == plain["loss"][0]
    assert "unpolished_loss" not in plain
