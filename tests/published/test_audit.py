import csv

import pytest

import jaxorpd
from reference import stored

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")


def as_printed(name):
    """A control's name as the papers print it, a parallel branch by repeating it."""
    kind, _, where = name.partition(":")
    patterns = {"vg": "VG{} (pu)", "tap": "T{}", "qc": "QC{} (MVAr)"}
    return patterns[kind].format(where.partition("#")[0].replace("-", "–"))


@pytest.mark.parametrize(
    ("study", "count"), [("ieee30_19", 26), ("ieee30_14", 36), ("ieee57_25", 13), ("ieee118_77", 4)]
)
def test_the_published_vectors_get_their_recorded_verdicts(tmp_path, study, count):
    published = stored("published")["vectors"]
    vectors = [each for each in published if each["study"] == study]
    rows = [["Variables", *(each["id"] for each in vectors)]]
    for name in vectors[0]["controls"]:
        rows.append([as_printed(name), *(each["controls"][name] for each in vectors)])
    rows.append(["Ploss (MW)", *(each["claimed"]["loss_mw"] or "NR" for each in vectors)])
    with (tmp_path / "table.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)

    points = jaxorpd.audit(study, tmp_path / "table.csv")

    assert len(points) == count
    for point, vector in zip(points, vectors, strict=True):
        oracle = vector["oracle"]
        assert point.details["label"] == vector["id"]
        assert point.details.get("claimed", {}).get("loss") == vector["claimed"]["loss_mw"]
        verdict = point.converged, point.feasible, len(point.violations)
        assert verdict == (oracle["converged"], oracle["feasible"], oracle["violation_count"])
        expected = {"loss": oracle["loss_mw"], "vd": oracle["vd"], "lindex": oracle["lindex"]}
        assert point.objectives == pytest.approx(expected, abs=2e-6)


def test_a_claimed_objective_beyond_the_standard_ones_is_recomputed(tmp_path):
    (tmp_path / "table.csv").write_text("VG1,vd2\n1.05,0.5")
    [point] = jaxorpd.audit("ieee30_19", tmp_path / "table.csv")
    assert point.details["claimed"] == {"vd2": 0.5}
    assert list(point.objectives) == ["loss", "vd", "lindex", "vd2"]
