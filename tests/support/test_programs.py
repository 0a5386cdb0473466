"""What is compiled, and what is found again. These count compilations, and time nothing."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxorpd
from compilations import compilations
from jaxorpd.optimizers.registry import ALGORITHMS
from jaxorpd.optimizers.step import _trace_step
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.solve import prepare
from jaxorpd.support import cache_folder, programs
from jaxorpd.support.programs import compiled
from jaxorpd.support.tracing import trace

pytestmark = pytest.mark.as_shipped

X = np.arange(3.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, on disk and in memory."""
    monkeypatch.setattr(programs, "_in_memory", type(programs._in_memory)())
    monkeypatch.setitem(settings := dict(jax.config.values), "jax_compilation_cache_dir", tmp_path)
    monkeypatch.setattr(type(jax.config), "values", settings)
    # JAX's own cache stays the suite's, which a slow compile must not enter while ours is off.
    least = "jax_persistent_cache_min_compile_time_secs"
    before, settings[least] = settings[least], float("inf")
    yield tmp_path / "jaxorpd" / "programs"
    jax.config.update(least, before)


def in_a_new_process(scale=X, identity="scaled"):
    """The answer, and how often the function was traced and compiled for it."""
    programs._in_memory.clear()
    traces = []

    def function(x):
        traces.append(x)
        return jnp.clip(x * scale, 0, 100)

    with compilations() as events:
        answer = compiled(lambda: trace(function, X), identity)(X)
    assert np.array_equal(answer, X * scale)
    return len(traces), len(events)


def test_a_known_function_is_not_traced_and_other_numbers_are_not_compiled(folder):
    assert in_a_new_process() == (1, 1)
    assert in_a_new_process() == (0, 0)
    assert in_a_new_process(X + 1, "other") == in_a_new_process(X + 2, None) == (1, 0)
    assert in_a_new_process(2.0, None) == in_a_new_process(3.0, None) == (1, 1)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-9] + bytes(9)])
def test_a_damaged_entry_is_replaced_silently(folder, damage, capfd):
    in_a_new_process()
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert [in_a_new_process(), in_a_new_process()] == [(1, 1), (0, 0)]
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no modes")
@pytest.mark.parametrize("what", ["folder", "entries", "owner"])
def test_what_another_user_could_have_written_is_not_read(folder, what, monkeypatch):
    in_a_new_process()
    for path in {"folder": [folder], "entries": folder.iterdir()}.get(what, ()):
        path.chmod(0o777)
    if what == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert in_a_new_process() == (1, 1)


def test_a_cache_that_cannot_be_written_or_is_turned_off_costs_only_time(folder):
    folder.parent.write_text("a file in the way")
    assert in_a_new_process() == in_a_new_process() == (1, 1)
    folder.parent.unlink()
    jax.config.values["jax_enable_compilation_cache"] = False
    assert in_a_new_process() == in_a_new_process() == (1, 1)
    assert not folder.exists()


def test_the_key_covers_the_source_the_processor_and_the_flags(folder, monkeypatch):
    in_a_new_process()
    monkeypatch.setattr(programs, "_source", lambda: "edited")
    assert in_a_new_process() == (1, 0)  # the structure turns out to be the same
    monkeypatch.setattr(programs, "processor_features", lambda: "another")
    assert in_a_new_process() == (1, 1)
    monkeypatch.setattr(jax, "__version__", "99")
    assert in_a_new_process() == (1, 1)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert in_a_new_process() == (1, 1)


def test_the_cap_drops_the_entries_longest_unused(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache_folder.write(key, bytes(1000))
        os.utime(folder / key, (age, age))
    cache_folder.read("a")
    cache_folder.write("d", bytes(1000))
    assert sorted(entry.name for entry in folder.iterdir()) == ["a", "c", "d"]


def test_functions_that_differ_only_in_a_callback_are_not_mixed_up(folder):
    def program(callback):
        return compiled(lambda: trace(lambda x: jax.pure_callback(callback, x, x), X))

    assert np.array_equal(program(np.negative)(X), -X)
    assert np.array_equal(program(np.square)(X), X**2)


def test_one_evaluator_serves_every_algorithm_population_load_and_limit():
    def count(algorithm, population, **settings):
        with compilations() as events:
            jaxorpd.solve(jaxorpd.load("ieee30_19", **settings), algorithm, "loss", population, 5)
        return len(events)

    count("pso", 21)
    assert count("pso", 21, load_scale=1.013, **{"limits.vm_max": 1.087}) == 0
    assert count("pso", 21, **{"controls.qc:10.max": 4.3}) == 0
    assert (count("apo", 21), count("pso", 1501)) == (1, 1)  # their own ask and tell


@pytest.mark.parametrize("name", [name for name, entry in ALGORITHMS.items() if entry.maker])
def test_every_algorithm_can_be_kept_between_processes(name):
    objectives = ["loss", "vd"] if ALGORITHMS[name].kind == "multi" else "loss"
    search = prepare("ieee30_19", RunOptions(name, objectives, 20, 10)).search
    assert search.method.identity and _trace_step(search).digest


COMMANDS = """
import sys
from jax import monitoring
from jaxorpd.cli import app

events = []
monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
for words in sys.argv[1:]:
    app(["solve", *words.split()], standalone_mode=False)
print(sum("/compile/" in event for event in events), "evosax" in sys.modules, file=sys.stderr)
"""


def test_a_warm_command_traces_nothing():
    commands = ["ieee30_19", *(f"ieee30_19 -a {a} --iterations 5" for a in ("apopso", "cma-es"))]
    commands.append("ieee30_19 -a nsga2 --iterations 20 --objective loss,vd --keep 3")
    arguments = [sys.executable, "-c", COMMANDS, *commands]
    cold, warm = (subprocess.run(arguments, capture_output=True, text=True) for _ in range(2))
    assert warm.stderr.splitlines()[-1] == "0 False", warm.stderr
    assert cold.returncode == 0
    losses = [[line for line in each.stdout.splitlines() if "MW" in line] for each in (cold, warm)]
    assert losses[0] == losses[1] != []
