"""Reading alone: no power flow is solved here."""

import copy
import json
import random
import zipfile

import openpyxl
import pytest

from jaxorpd import Control, FunctionProblem, InputError
from jaxorpd.problem.evaluation import Objective
from jaxorpd.published.vectors.names import Names
from jaxorpd.tables import sheets
from table_reading import TWO, Reading, study

PLAN = FunctionProblem(
    [
        Control("pv1:kw", 0, 5000, unit="kW"),
        Control.categorical("pv1:bus", ["7", "n2", "pv1", "na"]),
        Control.categorical("pv2:bus", ["7", "n2", "pv1", "na"]),
    ],
    {"cost": lambda x: x[:, 0]},
)


def workbook(**pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    return book


@pytest.mark.parametrize(
    ("name", "headings"),
    {
        "vg:1": [
            "VG1",
            "Vg 1 (pu)",
            "V_{G1}",
            "$V_{G1}$ [p.u.]",
            "v1",
            "VG:1",
            "ＶＧ１",
            "vg_1_pu",
        ],
        "tap:6-9": ["T6-9", "T11 (6–9)", "T_{6−9}", "Tap 6 - 9", "tap_6_9", "T(6,9)", "T11"],
        "qc:10": ["QC10 (MVAr)", "Q_{C10}", "Qc 10, Mvar", "Qsh10", "Q10", "shunt at bus 10"],
        "loss": ["Ploss (MW)", "P_{loss}", "loss_mw", "Active power losses", "PL", "claimed loss"],
        "vd": ["VD (pu)", "TVD", r"$\sum \Delta V$", "ΣΔV", "Voltage deviation"],
        "lindex": ["L-index (pu)", "L", "Lmax", "VSI"],
    }.items(),
)
def test_names_as_people_type_them(name, headings):
    names = Names(study("ieee30_19"))
    assert {each: names.meaning(each).names for each in headings} == dict.fromkeys(
        headings, (name,)
    )


def test_a_further_objective_is_claimed_only_under_its_own_name(read):
    problem = copy.copy(study("ieee30_19"))
    further = {"qloss": Objective("Mvar"), "vsi_inverse": Objective()}
    # They come first, so that order cannot decide, and replace the study's own of these names.
    problem.objectives = further | problem.objectives | further
    usual = "VG1,1.05\nVG2,1\nPloss,4.5\nVSI,0.12\nReactive power loss,20"
    assert read(usual, problem).claimed == [{"loss": 4.5, "lindex": 0.12}]
    named = "VG1,1.05\nQ loss (kvar),20000\nVSI inverse,8"
    assert read(named, problem).claimed == [{"qloss": 20, "vsi_inverse": 8}]


@pytest.mark.parametrize(
    "text",
    [
        "vg:1,tap:6-9,qc:10\n1.06,0.97,4\n1.07,1.02,2.5",
        "VG1,1.06,1.07\nT6-9,0.97,1.02\nQC10,4,2.5\n",
        "Variable,A,B\nVG1,1.06,1.07\nT6-9,0.97,1.02\nQC10,4,2.5\nTotal,6.03,4.59",
        "Table 2, results\n\nVariable;A;B\nVG1;1,060;1,070\n;;\nT6–9;0,97;1,02\nQC10;4;2,5\n",
        "sep=;\nVG1;T6-9;QC10;\n1,06;0,97;4;\n1,07;1,02;2,5;\nTotal;1,99;6,5\n",
        'VG1,T6-9,QC10\r\n"1,06","0,97",4\r\n"1,07","1,02","2,5"\r\nSource: a paper\r\n',
        "VG1\tT6-9\tQC10\npu\t-\tpu\n1.06\t0.97\t0.04\n1.07\t1.02\t0.025",
        "Name,Unit,A,B,Remarks\nVG1,pu,1.06,1.07,ok\nTaps\nT6-9,,0.97,1.02\nQC10,kvar,4000,2500",
        "VG1,T6-9,QC10,Time (s),Note\n1.06 pu,0.97,4 MVAr,12,ok\n107e-2,1.02,0.025 p.u.,13,ok",
        "| VG1 | T6-9 | QC10 |\n|---|---|---|\n| 1.06 | 0.97 | 4 |\n| 1.07 | 1.02 | 2.5 |",
        "Variable,A,B,Variable,A,B\nVG1,1.06,1.07,QC10,4,2.5\nT6-9,0.97,1.02,,,",
        "VG1,T6-9,QC10\n1.06,0.97,4\nQC10,VG1,T6-9\n2.5,1.07,1.02",
        ",vg:1,tap:6-9,qc:10\n0,1.06,0.97,4\n1,1.07,1.02,2.5",
        "A,B,Variable\n1.06,1.07,VG1\n0.97,1.02,T6-9\n4,2.5,QC10",
        "No.,Variable,A,B\n1,VG1,1.06,1.07\n2,T6-9,0.97,1.02\n3,QC10,4,2.5",
        "Variable,2019,2020\nVG1,1.06,1.07\nT6-9,0.97,1.02\nQC10,4,2.5",
    ],
)
def test_every_layout_gives_the_same_vectors(read, text):
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert read(text, encoding=encoding).changed == TWO


@pytest.mark.parametrize(
    "document",
    [
        TWO,
        {"points": [{"controls": each, "objectives": {"loss": None}} for each in TWO]},
        {"best": {"controls": TWO[0]}, "front": [{"controls": each} for each in TWO[::-1]]},
        {"a": TWO[0], "b": TWO[1]},
        {"VG1": [1.06, 1.07], "T6-9": ["0.97", "1.02"], "QC10 (pu)": [0.04, 0.025]},
    ],
)
def test_every_json_shape_gives_the_same_vectors(read, document):
    assert read(json.dumps(document), suffix=".json").changed == TWO


@pytest.mark.parametrize(
    "text", ["VG1\n1.06", "VG1,1.06", "vg1;1,06", "VG1\n1,06", "x,A\nVG1,1.06"]
)
def test_a_single_control(read, text):
    reading = read(text)
    assert reading.changed == [{"vg:1": 1.06}]
    assert "18 controls keep their initial values" in reading.notices


def test_a_papers_table_with_grouped_headings_and_claims(read):
    reading = read(
        "Table 3. Comparison\n"
        "Variables,MW Loss Minimization,,Vd Minimization\n"
        ",DE,GSA,DE\n"
        "VG1,1.1,1.071,1.01\n"
        "QC10 (MVAr),5,NR,−1\n"
        "Ploss (kW),4555,4514.3,6475.5\n"
        "L-index (pu),0.5513,NA,0.57\n"
    )
    assert reading.labels == [
        "MW Loss Minimization / DE",
        "MW Loss Minimization / GSA",
        "Vd Minimization / DE",
    ]
    assert reading.claimed[:2] == [{"loss": 4.555, "lindex": 0.5513}, {"loss": 4.5143}]
    assert reading.changed[1:] == [{"vg:1": 1.071}, {"vg:1": 1.01, "qc:10": -1}]
    assert "left out in column 3" in reading.notices


def test_a_reversed_tap_keeps_its_value_and_gets_a_notice(read):
    reading = read("T27-28,VG1\n0.97,1.06")
    assert reading.changed == [{"vg:1": 1.06, "tap:28-27": 0.97}]
    assert "'T27-28' is read as tap:28-27: its ends are reversed" in reading.notices


@pytest.mark.parametrize(
    "text",
    [
        "T4–18,1.01\nT4–18,1.02",
        "T4-18#2,T4-18\n1.02,1.01",
        "T20 (4-18),T19 (4-18)\n1.02,1.01",
        "T18-4,T18-4\n1.01,1.02",
    ],
)
def test_a_repeated_tap_is_the_next_parallel_branch(read, text):
    assert read(text, "ieee57_25").changed == [{"tap:4-18": 1.01, "tap:4-18#2": 1.02}]


def test_the_shunt_unit_applies_only_to_unlabelled_shunts(read):
    text = "QC10,QC15 (Mvar),QC19 (pu)\n0.07,3,0.29"
    expected = {"qc:10": 7, "qc:15": 3, "qc:19": 29}
    assert read(text, "ieee30_14", shunt_unit="p.u.").changed == [expected]


def test_shunts_that_look_like_pu_get_a_hint_and_are_not_converted(read):
    reading = read("QC10,QC12\n0.04,0.05")
    assert reading.changed == [{"qc:10": 0.04, "qc:12": 0.05}]
    assert "--shunt-unit pu" in reading.notices
    assert "label them (pu)" in read("QC10 (MVAr),QC12 (MVAr)\n0.04,0.05").notices
    assert "look like" not in read("QC10,QC12\n0.04,3").notices
    assert "look like" not in read("QC10,QC12\n0.04,0.05", shunt_unit="mvar").notices


@pytest.mark.parametrize("separator", [",", "\n"])
def test_numbers_without_names_are_in_the_studys_order(read, separator):
    x = study("ieee30_19").upper.tolist()
    reading = read(separator.join(map(str, x)))
    assert [vector.x.tolist() for vector in reading.vectors] == [x]
    assert "in the study's order" in reading.notices


def test_a_bus_is_a_bus_whatever_it_is_called(read):
    assert read("pv1:bus,pv2:bus\nn2,pv1\nna,n2", PLAN).changed == [
        {"pv1:bus": "n2", "pv2:bus": "pv1"},
        {"pv1:bus": "na", "pv2:bus": "n2"},
    ]


@pytest.mark.parametrize(
    "text",
    [
        'pv1:kw,cost\n"1,250",3.5',
        "pv1:kw;cost\n1 250;3,5",
        "pv1:kw;cost\n1.250,0;3,5",
        "PV1 size (MW);cost\n1,250;3,5",
    ],
)
def test_the_tables_other_numbers_tell_thousands_from_decimals(read, text):
    assert read(text, PLAN).changed == [{"pv1:kw": 1250}]


@pytest.mark.parametrize("text", ["pv1:kw;pv1:bus\n1,250;7", "pv1:kw;cost\n1.250;3,5"])
def test_a_mark_that_may_be_either_is_refused(read, text):
    with pytest.raises(InputError, match="decimals or thousands"):
        read(text, PLAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("VG1,VG3\n1,1", "unknown control 'VG3'"),
        ("VG1,T6-99\n1,1", "unknown control 'T6-99'"),
        ("Vgg1,VG2\n1,1", "unknown control 'Vgg1'. Did you mean 'vg:1'"),
        ("VG1,VG2,bogus\n1,1,1", "unknown control 'bogus'"),
        ("bogus,VG1\n1.5,1", "unknown control 'bogus'"),
        ("VG1,Vg 1\n1,1", "vg:1 is given twice"),
        ("T6-9,T9-6\n1,1", "tap:6-9 is given twice"),
        ("VG1,VG2\n1,NaN", "line 2, column 2: VG2: 'NaN' is not a finite number"),
        ("VG1,VG2\nnan,nan", "not a finite number"),
        ("VG1,VG2\n1,1\nabc,def", "line 3, column 1: VG1: 'abc'"),
        ("VG1,VG2\n1,1e999", "not a finite number"),
        ("VG1,VG2\n1,1\n1", "line 3, column 2: VG2: the line ends"),
        ("VG1,VG2\n1,05,1,04", "decimal commas"),
        ("Variable,Value\nVG1,1,05\nVG2,1,04", "decimal commas"),
        ('VG1,VG2\n1,"1\n1,1\n1,1\n', "line 2.*quotation mark"),
        ("VG1 (kV),VG2\n132,1", "kv cannot be converted"),
        ("QC10 (pu),VG2\n5 Mvar,1", "its heading says pu"),
        ("A,B,C,D\nVG1,1,QC10,2\nVG2,1,QC12,2", "labelled"),
        ("1,2,3", "3 values without names, but ieee30_19 has 19"),
        ("a,b\n1,2", "names no control"),
        ("VG1,VG2\n", "holds no vector"),
        ("", "holds no vector"),
        ("[]", "holds no vector"),
        ('{"vg:1": null}', "vg:1 is null"),
        ('{"vg:1": true}', "not a finite number"),
        ('{"vg:1": 1, "vg:2": [1, 2]}', "not a finite number"),
        ('{"vg1x": 1}', "unknown control 'vg1x'"),
        ('{"bogus": "high"}', "unknown control 'bogus'"),
        ('{"controls": {"loss": 1}}', "unknown control 'loss'"),
        ("[[1, 2]]", "2 values without names"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, suffix=".txt")


def test_a_workbook_with_notes_an_offset_and_numbers_as_text(read):
    rows = [[], [None, "Variable", "A", "B"], [None, "VG1", 1.06, "1,07"]]
    rows += [[None, "T6-9", 0.97, 1.02], [None, "QC10", 4, 2.5]]
    reading = read(workbook(notes=[["Read me"]], data=rows))
    assert (reading.changed, reading.labels) == (TWO, ["A", "B"])


def test_a_formula_without_a_saved_value_is_refused(read):
    with pytest.raises(InputError, match=r"row 2, column 2.*formula"):
        read(workbook(data=[["VG1", "VG2"], [1, "=A2"]]))


def test_damaged_and_oversized_files_are_refused(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"not a readable \.xlsx"):
        read("VG1\n1", suffix=".xlsx")
    with pytest.raises(InputError, match="4,000,000 cells"):
        read("," * 3000 + "\n" + "1\n" * 3000 + "x" + "," * 3000)
    monkeypatch.setattr("jaxorpd.published.vectors.read.MOST_VECTORS", 10)
    with pytest.raises(InputError, match="11 vectors are more than the limit of 10"):
        read("VG1\n" + "1\n" * 11)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    monkeypatch.setattr(sheets, "LARGEST_TABLE", 2**20)
    with pytest.raises(InputError, match="unpacks to more than"):
        Reading(tmp_path / "big.xlsx", study("ieee30_19"))


@pytest.mark.parametrize(
    "text",
    [
        "Title\nName,Unit,A,B,Name,A,B\nVG1,pu,1.06,1.07,QC10,4,2.5\nT11 (6-9),,1,1,Ploss,5,NA\n",
        "id;VG1;T6-9;QC10 (pu);loss\na;1,06;0,97;0,04;5\nb;1,07;1,02;0,02;5\n",
        '{"best": {"controls": {"vg:1": 1}, "objectives": {"vd": 1}}, "front": [{"VG2": 1.05}]}',
    ],
)
def test_a_mangled_file_only_ever_raises_our_own_error(read, text):
    draw, refused = random.Random(0), 0
    pieces = [*',;\n"{}[]:-0 ', "VG1", "loss", "pu", "null", "Total", ""]
    for _ in range(200):
        mangled = text
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(mangled) + 1)
            mangled = mangled[:at] + draw.choice(pieces) + mangled[at + draw.randint(0, 9) :]
        try:
            read(mangled, suffix=".txt")
        except InputError:
            refused += 1
    assert 0 < refused < 200
