import json
from pathlib import Path

import pytest

from command_line import refusal, run
from jaxorpd.benchmark.file import read_benchmark

SAMPLE = Path(__file__).parents[1] / "samples" / "benchmark-v1.json"


def test_a_benchmark_is_shown_saved_and_never_overwritten_unasked(tmp_path):
    path = tmp_path / "mine.json"
    sizes = "--population", 40, "--population", 10**13
    arguments = "bench", "ieee30_19", *sizes, "--device", "cpu", "--repeats", 2, "--out", path
    done = run(*arguments)
    assert done.exit_code == 0
    assert "candidates/s" in done.stdout
    saved = read_benchmark(path)
    assert [(m.task, m.candidates) for m in saved.measurements] == [("evaluate", 40), ("run", 400)]
    assert all(len(m.seconds) == 2 and m.peak_memory_bytes > 0 for m in saved.measurements)
    assert [cell.population for cell in saved.skipped] == [10**13] * 2
    assert "--force" in refusal(*arguments)


def test_the_sample_of_format_1_opens_whole():
    assert read_benchmark(SAMPLE).to_dict() == json.loads(SAMPLE.read_text("utf-8"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["ieee30"], "ieee30_1"), (["--population", 0], "population"), (["--repeats", 0], "repeats")],
)
def test_bad_input_gets_one_message(arguments, message):
    assert message in refusal("bench", "--json", *arguments)
