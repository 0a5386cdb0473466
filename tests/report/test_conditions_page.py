import dataclasses

import numpy as np
import pytest

from conditioned import PEAK, RESULT, with_hours
from jaxorpd.report.content import Band, Chart, Report, Section, Series, Table
from jaxorpd.report.pages.run import run_report
from jaxorpd.report.publish import publish
from jaxorpd.report.stored import StoredRun
from reporting import item, paragraphs, rows


@pytest.fixture(scope="module")
def run():
    return StoredRun.read(RESULT)


def over_hours(run, count, **hours):
    points = {name: with_hours(run.result.best, count, **hours) for name in ("initial", "best")}
    return run_report(dataclasses.replace(run, result=dataclasses.replace(run.result, **points)))


def series(panel, label):
    return next(e for e in panel.layers if isinstance(e, Series) and e.label == label)


def test_the_table_and_the_figure_add_up_to_the_objective(run):
    report = run_report(run)
    table = rows(item(report, Table, "conditions"))
    mean = sum(row["Weight"] * row["Loss (MW)"] for row in table)
    assert mean == pytest.approx(run.result.best.objectives["loss"])
    assert [row["State"] for row in table] == ["binds", "holds", "holds", "holds"]
    assert "binds: 03:00, on vm_max at 12." in paragraphs(report)
    assert "weighted means" in item(report, Table, "objectives").caption
    loss, voltages = item(report, Chart, "conditions").panels
    assert list(series(loss, "After").y) == [row["Loss (MW)"] for row in table]
    assert list(series(loss, "Binds").x) == [0]
    assert list(series(voltages, "After").y) == [row["Lowest (pu)"] for row in table]
    profile = item(report, Chart, "voltage-profile")
    band = [layer for layer in profile.panels[0].layers if isinstance(layer, Band)][-1]
    assert min(band.low) == pytest.approx(min(row["Lowest (pu)"] for row in table))
    assert f"condition {PEAK}" in profile.caption


def test_a_controls_values_share_a_place_and_a_row(run):
    report = run_report(run)
    [panel] = item(report, Chart, "controls").panels
    after = series(panel, "After")
    values = [run.result.best.controls[f"vg:2@{name}"] for name in ("03:00", "08:00", PEAK)]
    shares = after.y[after.x == panel.x.names.index("vg:2")]
    np.testing.assert_allclose(0.9 + 0.2 * shares / 100, sorted(values))
    assert item(report, Table, "controls-by-condition").rows[0] == ["vg:2 (pu)", 1.045, *values]
    assert len(item(report, Table, "controls").rows) == 5


def test_a_year_keeps_the_page_short(run):
    report = over_hours(run, 8760, violated=range(500), diverged=[7000])
    assert "does not converge in condition h7000" in " ".join(report.warnings)
    whole, notable = (item(report, Table, name) for name in ("conditions", "notable-conditions"))
    assert whole.files_only and len(whole.rows) == 8760 and len(notable.rows) == 12
    assert {"h7000", "h8759"} <= {row[0] for row in notable.rows}
    [worst] = rows(item(report, Table, "violations"))
    assert (worst["Condition"], worst["Conditions"]) == ("h499", 500)
    few = rows(item(over_hours(run, 9, violated=[2, 4]), Table, "violations"))
    assert [row["Condition"] for row in few] == ["h2", "h4"]


def test_a_conditions_name_stays_text(run, tmp_path):
    names = ((Table, "conditions"), (Table, "controls-by-condition"), (Chart, "conditions"))
    items = [item(run_report(run), *each) for each in names]
    page = publish(Report("", [Section("", items)]), tmp_path).read_text("utf-8")
    assert "peak &lt;b&gt;" in page and PEAK not in page
    for name in ("conditions", "controls-by-condition"):
        assert f"'{PEAK}" in (tmp_path / f"tables/{name}.csv").read_text("utf-8")
        assert r"\textless{}b" in (tmp_path / f"tables/{name}.tex").read_text("utf-8")
