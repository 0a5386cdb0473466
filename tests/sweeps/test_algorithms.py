"""Users' own algorithms in a sweep, beside the built-in ones."""

import importlib
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import jaxorpd
import wolves
from command_line import refusal, run
from sweeping import SMALL, stored_runs, write_sweep

pytestmark = pytest.mark.as_shipped

NAMES = ["pso", "apopso", "mine.py:grey_wolf", "gwo-jax"]
SETTINGS = '[settings.gwo-jax]\nalgorithm = "mine.py:GreyWolf"\nreach = 1.5\n'


@pytest.fixture
def file(tmp_path):
    (tmp_path / "code").mkdir()
    shutil.copy(wolves.__file__, tmp_path / "code/mine.py")
    return write_sweep(tmp_path / "code/sweep.toml", SETTINGS, algorithms=NAMES, seeds=3)


def test_a_run_is_that_of_solve_and_only_edited_code_runs_again(file, tmp_path):
    results = list(jaxorpd.sweep(file, tmp_path / "out", report=False).results())
    for result, own in ((results[7], wolves.grey_wolf), (results[10], wolves.GreyWolf(1.5))):
        assert result.best == jaxorpd.solve("ieee30_19", own, "loss", 40, 40, seed=1).best
    assert results[10].settings["source"] == "mine.py:GreyWolf"
    assert results[10].settings["reach"] == 1.5

    def ran():
        return jaxorpd.sweep(file, tmp_path / "out", report=False).ran

    assert ran() == 0
    file.write_text(file.read_text().replace("1.5", "1.25"))
    assert ran() == 3
    with file.with_name("mine.py").open("a") as code:
        code.write("EDITED = True\n")
    assert ran() == 6


def test_after_a_kill_workers_without_the_files_finish_the_same_sweep(file, tmp_path):
    pytest.importorskip("distributed")
    file.write_text(file.read_text().replace("seeds = 3", "seeds = 8"))
    alone = jaxorpd.sweep(file, tmp_path / "alone", report=False)
    command = [sys.executable, "-m", "jaxorpd", "sweep", file, "--out", tmp_path / "out"]
    with subprocess.Popen([*command, "--no-report"]) as first:
        while len(list(tmp_path.glob("out/runs/*/*.json"))) < 17 and first.poll() is None:
            time.sleep(0.002)
        first.kill()

    def remove_the_files(done, total):
        shutil.rmtree(file.parent, ignore_errors=True)

    rest = jaxorpd.sweep(file, tmp_path / "out", workers=1, report=False, progress=remove_the_files)
    assert (rest.failures, rest.reused >= 17, rest.ran > 0) == ([], True, True)
    assert stored_runs(rest.folder) == stored_runs(alone.folder)


def test_objects_in_a_dict_reach_a_worker_that_cannot_import_them(file, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.syspath_prepend(file.parent)
    mine = importlib.import_module("mine")
    shutil.rmtree(file.parent)
    keys = SMALL | {
        "algorithms": [mine.grey_wolf, mine.GreyWolf(), mine.GreyWolf(1.0), "short"],
        "settings": {"short": {"algorithm": lambda *given: mine.grey_wolf(*given, reach=1)}},
        "seeds": 1,
    }
    try:
        spread = jaxorpd.sweep(keys, tmp_path / "a", workers=1, report=False)
        alone = jaxorpd.sweep(keys, tmp_path / "b", report=False)
    finally:
        del sys.modules["mine"]
    assert list(spread.table()["algorithm"]) == ["grey_wolf", "GreyWolf", "GreyWolf (2)", "short"]
    assert stored_runs(spread.folder) == stored_runs(alone.folder)


def test_a_function_that_keeps_a_log_is_not_run_again_for_that(tmp_path):
    log = []

    def pso(*given):
        log.append("started")
        wolves.grey_wolf(*given)

    keys = SMALL | {"algorithms": [pso], "seeds": 2}
    first, second = (jaxorpd.sweep(keys, tmp_path, report=False) for _ in range(2))
    assert (first.ran, second.ran, len(log)) == (2, 0, 2)
    assert set(first.table()["algorithm"]) == {"pso (2)"}


def test_frozen_numbers_are_refused_before_any_run(file, tmp_path):
    code = file.with_name("mine.py")
    code.write_text(code.read_text().replace("jax.random.uniform(key, (2,", "np.random.random((2,"))
    message = refusal("sweep", file, "--out", tmp_path / "out")
    assert "jax.random" in message and "plain function" in message and "gwo-jax" in message
    assert not (tmp_path / "out").exists()


def test_a_failing_function_fails_its_own_runs_and_shows_its_line(file, tmp_path):
    code = file.with_name("mine.py")
    code.write_text(code.read_text().replace("np.argsort(costs, kind", "np.argsort(cots, kind"))
    done = run("sweep", file, "--out", tmp_path / "out", "--no-report")
    assert done.exit_code == 1 and "9 new, 0 already stored, 3 failed" in done.stdout
    assert "mine.py, line 14: best = np.argsort(cots" in done.stderr


@pytest.mark.parametrize(
    ("name", "value"), [("keep", 3), ("compromise", "topsis"), ("weights", [1, 2]), ("archive", 5)]
)
def test_an_option_for_fronts_gets_the_same_notice_as_in_solve(tmp_path, name, value):
    option = {"settings": {name: value}} if name == "archive" else {name: value}
    with pytest.warns(jaxorpd.Notice, match=f"{name} has no effect") as alone:
        jaxorpd.solve("ieee30_19", "apopso", "loss", 40, 40, **option)
    keys = SMALL | {"algorithms": ["apopso"], "seeds": 1, "settings": {"apopso": {name: value}}}
    with pytest.warns(jaxorpd.Notice) as swept:
        assert jaxorpd.sweep(keys, tmp_path, report=False).ran == 1
    assert {str(each.message) for each in swept} == {str(each.message) for each in alone}


def test_a_function_that_sets_its_own_seed_gets_a_notice(tmp_path, recwarn):
    def fixed(cost, controls, population, iterations, rng):
        wolves.grey_wolf(cost, controls, population, iterations, np.random.default_rng(42))

    jaxorpd.sweep(SMALL | {"algorithms": [wolves.grey_wolf, fixed]}, tmp_path, report=False)
    told = [str(each.message) for each in recwarn if "very same run" in str(each.message)]
    assert [each.split()[0] for each in told] == ["fixed"]


def test_the_global_generators_follow_the_seed_on_a_worker(tmp_path):
    pytest.importorskip("distributed")
    from random import random

    from numpy.random import rand

    def search(cost, controls, population, iterations, rng):
        from dask.sizeof import sizeof

        if threading.current_thread() is not threading.main_thread():
            sizeof(list(range(100)))  # as a worker's heartbeat does at any moment
        while True:
            cost(rand(population, controls) * random())  # noqa: NPY002

    keys = SMALL | {"algorithms": [search]}
    here = jaxorpd.sweep(keys, tmp_path / "here", report=False)
    there = jaxorpd.sweep(keys, tmp_path / "there", workers=1, report=False)
    assert there.failures == [] and stored_runs(there.folder) == stored_runs(here.folder)
