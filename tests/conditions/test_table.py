import datetime as dt
import random
import re
import warnings

import openpyxl
import pandas as pd
import pytest

from jaxorpd.conditions.table import Row, read_rows
from jaxorpd.support.errors import InputError, Notice
from jaxorpd.support.settings_file import SettingsFile
from jaxorpd.support.study_paths import moved_study_text

KEYS = ("name", "weight", "load_scale", "gen_scale", "out", "vm_min", "vm_max", "follows")
ELEMENTS = {
    "load.3": "pd:load.3",
    "q:load.3": "qd:load.3",
    "load.3.q_mvar": "qd:load.3",
    "PV 50 kW": "pg:sgen.1",
}


def column_of(heading):
    if found := re.fullmatch(r"(pd|qd|pg)[:_ ](\d+)", heading.lower()):
        return f"{found[1]}:{found[2]}"
    if heading not in ELEMENTS:
        raise ValueError("Write it like pd:5.")
    return ELEMENTS[heading]


@pytest.fixture
def read(tmp_path):
    """Reads text, or sheets of rows. A notice that a test does not expect is an error."""

    def read(content, sheet=None, keys=KEYS, notice=None, encoding="utf-8"):
        path = tmp_path / ("t.csv" if isinstance(content, str) else "t.xlsx")
        if isinstance(content, str):
            path.write_bytes(content.encode(encoding))
        else:
            book = openpyxl.Workbook()
            for name, rows in content.items():
                page = book.create_sheet(name)
                for row in rows:
                    page.append(row)
            book.save(path)
        with warnings.catch_warnings():
            warnings.simplefilter("error", Notice)
            if notice is None:
                return read_rows(path, sheet, keys, column_of)
            with pytest.warns(Notice, match=notice):
                return read_rows(path, sheet, keys, column_of)

    return read


def column(rows, key):
    return [(row.keys | row.powers).get(key) for row in rows]


def test_every_key_is_read_and_empty_cells_are_left_out(read, tmp_path):
    rows = read(
        "Scenario,Probability,Load level,Generation scale,Contingency,Vmin (p.u.),vm_max,follows,"
        "Pd 5 [kW],Note\n"
        "peak,25%,1.1,Balance,,,,,1500,hot\n"
        'trip,0,,0.9,"1–2, line.4",0.9,1.1,peak,,\n'
    )
    peak = {"name": "peak", "weight": 0.25, "load_scale": 1.1, "gen_scale": "balance"}
    trip = {"name": "trip", "weight": 0, "gen_scale": 0.9, "out": ["1-2", "line.4"]}
    trip |= {"vm_min": 0.9, "vm_max": 1.1, "follows": "peak"}
    assert rows == [
        Row(f"{tmp_path / 't.csv'}, line 2", peak, {"pd:5": 1.5}),
        Row(f"{tmp_path / 't.csv'}, line 3", trip, {}),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "hour;load;pd:5\r\n1;0,85;1,5\r\n2;1,1;1.200,0\r\n",
        "sep=|\nHOUR|Load Factor|Pd_5_MW\n1|0.85|1.5\n2|1.1|1200",
        "hour\tload (%)\tpd:5\n1\t85\t1500 kW\n2\t110%\t1200\n",
        "Load\n# by hand, in May\n\n,hour,,load,pd:5,\n\n,1,,85%,1.5,\n# 9,,1,1\n,2,,110 %,1200,\n",
        'time,demand,pd:5\n[h],%,kW\n1,85,"1,500.0"\ntime,demand,pd:5\n2,110,"1,200,000"\n',
        "```\n|hour|load|pd:5\uff08MW\uff09|\n|---|---|---|\n|1|0.85|1.5|\n|2|1.1|1200|\n```\n",
        ",multiplier,pd:5\n0,0.85,1.5\n1,1.1,1200\n",
        "hour load pd:5\n1  0.85 1.5\n2  1.1  1200\n",
    ],
)
def test_one_table_as_people_save_it(read, text, encoding):
    rows = read(text, encoding=encoding)
    assert [(row.keys, row.powers) for row in rows] == [
        ({"name": "1", "load_scale": 0.85}, {"pd:5": 1.5}),
        ({"name": "2", "load_scale": 1.1}, {"pd:5": 1200}),
    ]


@pytest.mark.parametrize(
    ("text", "key", "expected"),
    [
        ("load\n0,85\n1,125\n", "load_scale", [0.85, 1.125]),
        ("load_scale\n4\n", "load_scale", [4]),
        ("load.3 (kvar),load.3\n500,2\n", "qd:load.3", [0.5]),
        ("load.3,load.3\nMW,kvar\n2,500\n", "qd:load.3", [0.5]),
        ("load.3.q_mvar\n2\n", "qd:load.3", [2]),
        ("PV 50 kW\n0.04\n", "pg:sgen.1", [0.04]),
        ("PV 50 kW (kW)\n40\n", "pg:sgen.1", [0.04]),
        ("hours,load\n0,1\n1,1\n2,1\n3,1\n", "weight", [None] * 4),
        ("case,hours,load\na,1000,1\nb,2000 h,1\nc,1:30,1\n", "weight", [1000, 2000, 1.5]),
        ("date,time,load\n1 May,01:00,1\n,02:00,1\n", "name", ["1 May 01:00", "1 May 02:00"]),
        ("time,load\n2,1\n2,1\n2 (2),1\n,1\n", "name", ["2", "2 (3)", "2 (2)", "4"]),
        (",load\nnight,1\n", "name", ["night"]),
        ("name,load\nmin,0.8\nmean,1\nmax,1.2\n", "name", ["min", "mean", "max"]),
        ("name,load\na,0.8\nb,1\nc,0.9\nmax,1.2\n", "name", ["a", "b", "c", "max"]),
        ("name,out\na,1-2 4-12\nb,none\nc,\n", "out", [["1-2", "4-12"], None, None]),
        ("name,out\na,\"['1-2', 'gen.1']\"\n", "out", [["1-2", "gen.1"]]),
    ],
)
def test_columns(read, text, key, expected):
    assert column(read(text), key) == expected


@pytest.mark.parametrize(
    "footer", ["Total,2.7", "Mean,0.9", "Average:,1\nMax,1", "Source: the operator"]
)
def test_a_footer_is_no_condition(read, footer):
    rows = read(f"hour,load\n1,0.8\n2,0.9\n3,1\n{footer}\n", notice="left out.*line 5")
    assert column(rows, "load_scale") == [0.8, 0.9, 1]


@pytest.mark.parametrize(
    ("text", "notice", "key", "expected"),
    [
        ("Loads in kW\nhour,pd:5\n1,500\n", "taken in kW", "pd:5", [0.5]),
        ("hours,load\n6,1\n12,1\n18,1\n", "as names", "name", ["6", "12", "18"]),
        ("hours,load\n2000,1\n6760,1\n", "as weights", "weight", [2000, 6760]),
        ("hour,load\n1,0.8\n2,\n", "no value is given for '2'", "load_scale", [0.8, None]),
        ("load (%)\n0.85\n", "1 is taken as 100", "load_scale", [0.85]),
    ],
)
def test_a_guess_is_announced(read, text, notice, key, expected):
    assert column(read(text, notice=notice), key) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("hour,load\n", "no row below"),
        ("1,0.8\n2,0.9\n", "needs a first row of headings"),
        ("hour\n1\n", "only names"),
        ("hour,wind\n1,2\n", "column 'wind': it matches no element.*like pd:5"),
        ("hour,load (MW)\n1,1.2\n", "cannot be in 'mw'"),
        ("hour,load\n-,GW\n1,1.2\n", "cannot be in 'gw'"),
        ("hour,load\n1,85\n", r"line 2, column 'load': 85 is too large.*\(%\)"),
        ("hour,load\n1,4.2\n", "head the column load_scale"),
        ("hour,load_scale\n1,850\n", "850 is too large"),
        ("hour,load\n1,nan\n", "line 2.*not a finite number"),
        ("hour,load\n1,#N/A\n", "line 2.*not a finite number"),
        ("hour,load\n1,0,85\n", "line 2: column 3 has a number but no heading"),
        ("hour;pd:5\n1;1,500\n", "decimals or thousands"),
        ("hour;pd:5\n1;850\n2;1.500\n", "line 3.*decimals or thousands"),
        ("qd:5 (MW)\n1\n", "takes Mvar or kvar"),
        ("pd:5 (%)\n1\n", "takes MW or kW"),
        ("pd:5,Pd 5 (kW)\n1,2\n", "'pd:5' gives pd:5 too"),
        ("load,demand\n1,1\n", "gives load_scale too"),
        ("hour,1,2,3\nload,0.8,0.9,1\n", "Transpose"),
        (",peak,night\nload,1.1,0.8\nweight,1,3\n", "Transpose"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        read(text)


def test_a_key_that_the_study_does_not_take(read):
    with pytest.raises(InputError, match="'Outage': this kind of study takes no out"):
        read("load,Outage\n1,\n", keys=("name", "load_scale"))


def test_excel_dates_times_and_sheets(read):
    day = [["Date", "Time", "Load"], [dt.date(2024, 5, 1), dt.time(7, 30), 0.85]]
    drifted = [["Timestamp", "Load"], [dt.datetime(2024, 5, 1, 1, 59, 59, 990_000), 1]]
    (row,) = read({"day": day})
    assert row.keys == {"name": "2024-05-01 07:30", "load_scale": 0.85}
    assert row.place.endswith("t.xlsx, sheet 'day', row 2")
    assert column(read({"day": day, "Other": drifted}, "other"), "name") == ["2024-05-01 02:00"]
    assert read({"about": [["From the meter"]], "day": day}, notice="sheet 'day'") == [row]
    for content, sheet, message in [
        ({"day": day, "other": drifted}, None, "has the sheets 'day', 'other'"),
        ({"day": day}, "dy", "Did you mean 'day'"),
        ("load\n1\n", "day", "only an .xlsx workbook has sheets"),
        ({"day": [["out"], [dt.date(2024, 1, 2)]]}, None, "Excel has made a date"),
        ({"day": [["load"], ["=1+1"]]}, None, "formula needs its value"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content, sheet)


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), ("\t", ",")])
def test_what_pandas_writes_comes_back_exactly(read, sep, decimal):
    draw = random.Random(0)
    hours = pd.date_range("2024-10-26", periods=72, freq="h", tz="Europe/Berlin").tz_localize(None)
    records = [
        {f"pd:{bus}": draw.uniform(-1, 1) * 10**bus for bus in range(5) if draw.random() < 0.9}
        for _ in hours
    ]
    rows = read(pd.DataFrame(records, hours).to_csv(sep=sep, decimal=decimal))
    assert [row.powers for row in rows] == records
    assert column(rows, "name")[26:28] == ["2024-10-27 02:00:00", "2024-10-27 02:00:00 (2)"]


def test_any_jumble_gives_rows_or_an_input_error(tmp_path):
    words = 'hour hours load pd:5 out gen weight % kW Total max 1 0,5 1.234 85% - # " 1:30 ² 1e999'
    draw, path, read_count = random.Random(1), tmp_path / "t.csv", 0
    for _ in range(600):
        width, cells = draw.randint(1, 3), [*words.split(), "", "", "1", "1", "2"]
        lines = [draw.sample(cells[:7], width)]
        lines += [draw.choices(cells[7:], k=width) for _ in range(draw.randint(0, 5))]
        path.write_text("\n".join(map(";".join, lines)), encoding="utf-8")
        with warnings.catch_warnings(action="ignore", category=Notice):
            try:
                names = column(read_rows(path, None, KEYS, column_of), "name")
            except InputError:
                continue
        assert len(set(names)) == len(names) > 0
        read_count += 1
    assert read_count > 20


@pytest.mark.parametrize(
    "entries",
    [
        'conditions = "{}a.csv"  # or file = "a.csv"\n',
        'conditions = [{{file = "{0}a.csv"}}, {{name = "a.csv"}}, {{File = "{0}b.csv"}}]\n',
        '[[conditions]]\nfile = "{0}a.csv"\n[weather]\nfile = "{0}b.csv"\n'
        '[[conditions]]\n"file" = "{0}a.csv"\n',
    ],
)
def test_a_moved_study_still_finds_its_tables(tmp_path, entries):
    for name in ("n.m", "a.csv", "b.csv"):
        (tmp_path / name).touch()
    (tmp_path / "s.toml").write_text('network = "n.m"\n' + entries.format(""))
    text = moved_study_text(SettingsFile.read(tmp_path / "s.toml"), tmp_path / "sub" / "s.toml")
    assert text == 'network = "../n.m"\n' + entries.format("../")


def test_an_unlabelled_row_that_equals_the_total_is_kept(tmp_path):
    (path := tmp_path / "day.csv").write_text("load\n0.3\n0.4\n0.5\n1.2\n")
    with pytest.warns(Notice, match="line 5 looks like a total"):
        rows = read_rows(path, None, ["name", "load_scale"], str)
    assert rows[-1].keys["load_scale"] == 1.2
