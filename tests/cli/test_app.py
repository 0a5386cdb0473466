import os
import subprocess
import sys

import pytest

from command_line import refusal, run, run_json
from jaxorpd.cli.terminal import printable
from jaxorpd.grid.load import load_dispatch
from jaxorpd.optimizers.registry import ALGORITHMS
from jaxorpd.runs.load import BUILT_IN_FOLDER


@pytest.mark.parametrize("arguments", ["--help", "solve --help", "studies", "algorithms"])
def test_help_and_lists_answer_without_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxorpd", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas"}


@pytest.mark.parametrize("arguments", ["algorithms", "algorithms --json"])
def test_a_closed_pipe_ends_the_command_quietly(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxorpd", *arguments.split()]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_studies_are_listed_with_their_best_known_values():
    listed = {each["name"]: each for each in run_json("studies")}
    assert listed["ieee30_19"]["best_known"]["loss"] == pytest.approx(4.5309, abs=1e-4)
    assert all(text in run("studies").stdout for text in [*listed, "4.53094"])


@pytest.mark.parametrize("name", ALGORITHMS)
def test_each_algorithm_is_listed_with_its_parameters(name):
    listing, shown = run("algorithms").stdout, run("algorithms", name).stdout
    assert f"\n{name} " in listing
    assert all(f"\n{parameter.name} " in shown for parameter in ALGORITHMS[name].parameters)
    assert max(map(len, (listing + shown).splitlines())) <= 80


def test_init_writes_a_study_that_loads_and_never_overwrites_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = BUILT_IN_FOLDER.parent / "networks" / "ieee30.m"
    assert run("init", network).exit_code == 0
    assert (
        load_dispatch(tmp_path / "ieee30.toml", {}).controls == load_dispatch(network, {}).controls
    )
    (tmp_path / "ieee30.toml").write_text("mine")
    assert "--force" in refusal("init", network)
    assert (tmp_path / "ieee30.toml").read_text() == "mine"
    assert "must end in .toml" in refusal("init", network, "--out", "case.m", "--force")


def test_nothing_that_a_terminal_obeys_is_printed():
    assert printable("a\x1b[2J\u202e\né") == "a\\x1b[2J\\u202e\\né"
    assert "\x1b" not in refusal("evaluate", "\x1b[2J.m")
