"""Controls that have a value for each condition."""

import numpy as np
import pytest

import jaxorpd
from conditioned import RESULT, STUDY
from jaxorpd.published.vectors.read import read_vectors
from jaxorpd.support.files import csv_text

NAMES = [
    "night 1.5",
    "08:00",
    "2",
    "load x0.1",
    "80%",
    "a;b|c",
    "x = 1, y",
    "@home (MW)",
    "L" * 250,
]


@pytest.fixture(scope="module")
def study():
    each = {"each": True}
    controls = {
        "vg:*": each,
        "vg:13": {"each": False},
        "tap:6-9": each,
        "qc:10": each | {"min": 0, "max": 5},
    }
    conditions = [{"name": name} for name in NAMES]
    return jaxorpd.load("ieee30_19", conditions=conditions, controls=controls)


@pytest.fixture
def read(tmp_path, study):
    def read(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return read_vectors(tmp_path / "table.csv", study)

    return read


@pytest.mark.filterwarnings("error::jaxorpd.Notice")
def test_our_own_headings_read_back_exactly(study, read):
    x = study.from_unit(np.random.default_rng(0).random((2, len(study.names))))
    as_rows = {"point": [1, 2], **dict(zip(study.names, x.T.tolist(), strict=True))}
    as_columns = {"control": study.names, "A": x[0].tolist(), "B": x[1].tolist()}
    for table in (as_rows, as_columns):
        np.testing.assert_array_equal([each.x for each in read(csv_text(table))], x)


@pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
def test_a_stored_result_gives_its_own_figures():
    [point] = jaxorpd.audit(STUDY, RESULT)
    assert point.controls == jaxorpd.load_result(RESULT).best.controls and point.feasible
    assert point.objectives == pytest.approx(point.details["claimed"], rel=1e-7)
    assert "lindex_worst" in point.details["claimed"]


def test_a_plain_name_sets_every_value_that_has_no_heading_of_its_own(study, read):
    text = "Name,A\nVG1@Night 1.5 (pu),1.01\nV1,1.07\nQC10@80% (pu),0.03\nWorst-case L-index,0.2\n"
    with pytest.warns(jaxorpd.Notice, match="keep their initial values") as notices:
        [vector] = read(text)
    assert "vg:1@" not in str(notices[0].message)
    assert vector.x[study.columns_of("vg:1")].tolist() == [1.01] + [1.07] * (len(NAMES) - 1)
    assert (study.named(vector.x)["qc:10@80%"], vector.claimed) == (3, {"lindex_worst": 0.2})


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("V1@noon", "unknown condition with a weight 'noon'"),
        ("vg:13@08:00", "vg:13 has one value"),
        ("T6-10@08:00", "The tap of branch 6-10 is no control"),
        ("V3", "Bus 3 has no generator"),
    ],
)
def test_a_heading_that_names_no_value_says_why(read, heading, message):
    with pytest.raises(jaxorpd.InputError, match=message):
        read(f"V2,{heading}\n1,1\n")
