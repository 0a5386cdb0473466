import json
import shutil
from pathlib import Path

import pytest

from command_line import refusal, run
from jaxorpd.report.content import Chart
from jaxorpd.report.pages.benchmark import Crossover, benchmark_report, crossovers

SAMPLE = Path(__file__).parents[1] / "samples" / "benchmark-v1.json"


def write_model(path, kind, overhead, each):
    """A made-up device, on which a batch takes ``overhead + each * buses * population`` seconds."""
    stored = json.loads(SAMPLE.read_text())
    stored["measurements"] = [
        stored["measurements"][0]
        | {"device": {"kind": kind, "name": "Model", "count": 1}, "study": f"case{buses}"}
        | {"buses": buses, "population": 10**power, "candidates": 10**power}
        | {"seconds": [overhead + each * buses * 10**power]}
        | {"peak_memory_bytes": 300_000_000 + 8 * buses * 10**power}
        for buses in (30, 300)
        for power in range(7)
    ]
    path.write_text(json.dumps(stored))
    return path


def test_a_crossover_is_interpolated_between_different_populations():
    curves = {"flat": [(1, 100), (1e4, 100)], "rising": [(10, 1), (1e5, 1e4)], "none": []}
    assert crossovers(curves) == [
        Crossover(pytest.approx(1000), pytest.approx(100), "flat", "rising")
    ]


def test_curves_cross_once_at_a_shared_point_and_never_beyond_their_ends():
    flat = [(1, 10), (10, 10), (100, 10)]
    (found,) = crossovers({"a": flat, "b": [(1, 20), (10, 10), (100, 5)]})
    assert (found.x, found.below) == (pytest.approx(10), "b")
    assert crossovers({"a": flat, "b": [(1, 20), (10, 10), (100, 20)]}) == []
    assert crossovers({"a": flat, "b": [(1000, 1), (10000, 100)]}) == []


def test_a_folder_of_files_is_drawn_together_with_the_crossover(tmp_path):
    write_model(tmp_path / "laptop.json", "cpu", 1e-4, 2e-7)
    write_model(tmp_path / "cluster.json", "gpu", 1e-2, 2e-9)
    assert run("report", tmp_path).exit_code == 0
    _, small, large = (
        (tmp_path / "tables" / "evaluate-crossovers.csv").read_text("utf-8").splitlines()
    )
    assert small.endswith("CPU: 1 × Model,GPU: 1 × Model")
    exact = [(1e-2 - 1e-4) / ((2e-7 - 2e-9) * buses) for buses in (30, 300)]
    assert [int(row.split(",")[1]) for row in (small, large)] == pytest.approx(exact, rel=0.1)
    figures = {path.stem for path in tmp_path.glob("figures/*.pdf")}
    assert figures == {"evaluate-throughput", "evaluate-memory", "evaluate-network-size"}


def test_one_device_in_two_files_is_two_curves(tmp_path):
    report = benchmark_report([SAMPLE, shutil.copy(SAMPLE, tmp_path / "again.json")])
    chart = next(item for item in report.sections[1].items if isinstance(item, Chart))
    names = [layer.label.partition(",")[0] for layer in chart.panels[0].layers]
    assert names == ["benchmark-v1", "again"]


def test_no_other_report_is_overwritten(tmp_path, sample):
    assert "holds another sweep.json" in refusal("report", SAMPLE, "--out", sample)
    assert "only benchmarks" in refusal("report", sample, SAMPLE)
    assert "not a jaxorpd-benchmark" in refusal(
        "report", next(sample.glob("runs/*/*.json")), "--out", tmp_path
    )
    (tmp_path / "report.html").write_text("mine")
    assert "holds another report.html" in refusal("report", SAMPLE, "--out", tmp_path)
