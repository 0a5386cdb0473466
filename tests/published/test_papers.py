"""The shipped experiments, and the figures that their papers print."""

import csv
import json

import pandas
import pytest

from command_line import refusal, run
from jaxorpd.published import papers
from jaxorpd.sweeps.run_list import list_runs
from reference import stored

pytestmark = pytest.mark.as_shipped

BUDGETS = {"apopso": (200, 100), "popso": (100, 50), "hybrid": (50, 100)}  # from the papers


def planned(paper, quick=False):
    groups = list_runs(papers.sweep_file(paper, quick)).manifest.groups
    return {(group.study, group.algorithm, group.objectives): group for group in groups}


def vectors(paper):
    return {
        (study, row.pop("label")): {name: float(cell) for name, cell in row.items() if cell}
        for study, path in papers.printed_vectors(paper).items()
        for row in csv.DictReader(path.read_text("utf-8").splitlines())
    }


@pytest.mark.parametrize("paper", papers.PAPERS)
def test_every_printed_result_is_run_at_the_papers_budget(paper):
    groups, printed, rows = planned(paper), papers.printed_figures(paper), vectors(paper)
    assert {(group.population, group.iterations) for group in groups.values()} == {BUDGETS[paper]}
    assert planned(paper, quick=True).keys() <= groups.keys()
    for claim in printed["claims"]:
        assert (claim["study"], claim["algorithm"], tuple(claim["objectives"])) in groups
        if "vector" in claim:
            assert claim["values"].items() <= rows[claim["study"], claim["vector"]].items()
    for each in printed.get("statistics", ()):
        group = groups[each["study"], each["algorithm"], (each["objective"],)]
        assert len(group.seeds) == each["runs"]


def test_the_shipped_vectors_are_the_published_ones():
    published = stored("published")["vectors"]
    shipped = [row for paper in papers.PAPERS for row in vectors(paper).values()]
    assert len(shipped) == len(published) == 79
    for vector in published:
        claimed = {k.removesuffix("_mw"): v for k, v in vector["claimed"].items() if v is not None}
        assert pytest.approx(claimed | vector["controls"]) in shipped, vector["id"]


def test_a_quick_reproduction_stands_beside_the_paper(tmp_path):
    done = run("reproduce", "popso", "--quick", "--out", tmp_path)
    assert (done.exit_code, "Recomputed" in done.stdout) == (0, True)
    comparison = pandas.read_csv(tmp_path / "tables" / "paper-comparison.csv", index_col="Figure")
    row = comparison.loc["least loss"]
    assert (row["Claimed"], row["Vector feasible"], row["Feasible runs"]) == (4.519, False, "3/3")
    assert row["Recomputed"] == pytest.approx(5.0813, abs=1e-4)  # by PYPOWER
    fronts = [json.loads(path.read_text())["front"] for path in tmp_path.glob("runs/*/*.json")]
    least = min(point["objectives"]["loss"] for front in fronts for point in front)
    assert row["Best known"] < row["Our best"] == pytest.approx(least)
    assert "Taher and Pakdel" in (tmp_path / "report.html").read_text("utf-8")


def test_an_unknown_paper_is_refused(tmp_path):
    assert "Did you mean 'popso'" in refusal("reproduce", "poppso", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
