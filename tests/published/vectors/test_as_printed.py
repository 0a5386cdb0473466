"""What papers print beside their solutions, and how they set it."""

import random
import re

import pytest

import jaxorpd
from command_line import run
from jaxorpd import InputError
from table_reading import TWO, study


def with_columns(header, *extra):
    rows = zip(["VG1", "T6-9", "QC10"], extra, ["1.06,1.07", "0.97,1.02", "4,2.5"], strict=True)
    return "\n".join([f"Variable,{header},A,B", *map(",".join, rows)])


@pytest.mark.parametrize(
    "text",
    [
        with_columns("Limits", "0.95-1.1", "0.9 – 1.1", "0-5"),
        with_columns("Range", '"[0.95, 1.10]"', '"[0.9,1.1]"', '"(0, 5)"'),
        with_columns("Min/Max", "0.95/1.1", "0.9/1.1", "0/5"),
        with_columns("Search space", "0.95 to 1.1", "0.9~1.1", "0-0.05 pu"),
        with_columns("Bounds", "0.95 ≤ V ≤ 1.1", "0.9:0.01:1.1", "0<=Q<=5"),
        with_columns("Limits,", "0.95,1.1", "0.9,1.1", "0,5"),
        with_columns("Lower bound [12],Upper bound [12]", "0.95,1.1", "0.9,1.1", "0,5"),
        with_columns("Min,Max", "0.95,1.1", "0.9,1.1", "0,5") + "\nPloss,0,0,4.5,4.6",
        with_columns("Min,Max", "0.95,1.1", "0.9,1.1", "0,5"),
        with_columns("Min.,Max.", "0.95,1.1", "0.9,1.1", "0,5") + "\nPloss,-,-,4.5,4.6",
        with_columns("Lower limit (pu),Upper limit (pu)", "0.95,1.1", "0.9,1.1", "0,0.05"),
        with_columns("LB,UB,Step", "0.95,1.1,-", "0.9,1.1,0", "0,5,cont."),
        with_columns("$X_{min}$,X^max", "0.95,1.1", "0.9,1.1", "0,5"),
        ",Limits,,,\n" + with_columns("Lower,Upper", "0.95,1.1", "0.9,1.1", "0,5"),
        ",VG1,T6-9,QC10\nMin,0.95,0.9,0\nMax,1.1,1.1,5\nA,1.06,0.97,4\nB,1.07,1.02,2.5",
        "Variable;Limits;A;B\nVG1;0,95-1,1;1,06;1,07\nT6-9;0,9-1,1;0,97;1,02\nQC10;0-5;4;2,5",
        "Variable Limits A B\nVG1 [0.95, 1.1] 1.06 1.07\nT6-9 0.9-1.1 0.97 1.02\nQC10 0-5 4 2.5",
    ],
)
def test_limits_are_compared_and_not_audited(read, text):
    reading = read(text)
    assert reading.changed == TWO
    assert "They agree with the study's ranges" in reading.notices


def test_limits_that_differ_from_the_studys_are_named(read):
    notices = read(with_columns("Limits", "0.95-1.1", "0.9-1.1", "-12-36")).notices
    assert "differ: qc:10 has min -12 max 36 Mvar in the table and min 0 max 5 Mvar" in notices


def test_a_solution_may_be_called_min(read):
    assert read("Variable,Min,Max\nVG1,1.06,1.07\nPloss,4.5,4.7").labels == ["Min", "Max"]
    assert read("Variable,Min loss,Min VD,A\nVG1,1.06,1.07,1").labels == ["Min loss", "Min VD", "A"]
    assert read("Variable,Min,Max\nVG1,0.95,1.1").labels == ["Min", "Max"]


@pytest.mark.parametrize("label", ["Std", "Std. dev.", "Change (%)", "Difference"])
def test_other_columns_are_no_solutions(read, label):
    reading = read(with_columns(label, "1", "6", "10"))
    assert reading.changed == TWO
    assert f"{label!r} is no solution" in reading.notices


@pytest.mark.parametrize(
    "heading",
    [
        *("Qloss (MVAr)", "PG1 (MW)", "P_{G2}", "QG13", "Loss reduction (%)", "Ploss (%)", "Std"),
        *("Worst Ploss (MW)", "Mean", "Average VD", "Fuel cost ($/h)", "Emission (ton/h)", "NFE"),
        *("Success rate", "Psave", "Elapsed (s)", "VL30", "Vmin (pu)", "Initial loss", "ΣQC"),
    ],
)
def test_other_figures_are_skipped_by_name(read, heading):
    reading = read(f"Variable,A\nVG1,1.1\n{heading},20.1")
    assert (reading.changed, reading.claimed) == ([{"vg:1": 1.1}], [{}])
    assert f"{heading!r} is ignored" in reading.notices


@pytest.mark.parametrize(
    "rows",
    [
        "Worst Ploss (MW),4.6\nBest Ploss (MW),4.53\nMean Ploss (MW),4.55",
        "Min. loss,4.53\nMax. loss,4.6",
        "Ploss (best),4.53\nPloss (worst),4.6",
        "Best Ploss,4.5\nPloss,4.53",
        "Ploss (MW),4.53\nPloss (pu),0.045",
        "Ploss (MW)\nPloss,4.53",
    ],
)
def test_the_claim_among_several_losses(read, rows):
    assert read(f"Variable,A\nVG1,1.1\n{rows}").claimed == [{"loss": 4.53}]


@pytest.mark.parametrize(
    "cell",
    [
        *("4.53*", "4.53**", "4.53a", "4.53 b", "4.53†", "4.53ᵃ", "4.53¹", "4.53^a", "4.53 (a)"),
        *("4.53 [12]", "4.53 ± 0.02", "$4.53^{*}$", "4.53 MW*", "4,53*", "**4.53**"),
        *("4.53 (22.1%)", "4.53(1)", "4.53a,b", "4·53"),
        *("45.3×10⁻¹", "45.3 × 10−1", "0.453 x 10^1", r"$45.3\times10^{-1}$", "45.3E−01"),
    ],
)
def test_marks_and_powers_of_ten(read, cell):
    reading = read(f"Variable;A\nVG1;1.1\nPloss (MW);{cell}\na Infeasible, see [3]; 30 runs")
    assert reading.claimed == [{"loss": 4.53}]


def test_a_mark_is_named_and_never_joins_a_number(read):
    reading = read("Variable,A,B\nVG1¹,1.1²,1.09\nQC10ᵃ,4,3*\nPloss (MW)b,4.5,Infeasible")
    assert reading.changed == [{"vg:1": 1.1, "qc:10": 4}, {"vg:1": 1.09, "qc:10": 3}]
    assert reading.claimed == [{"loss": 4.5}, {}]
    assert "ignored in '1.1²', '3*'" in reading.notices
    assert "'Infeasible' claims no figure" in reading.notices


@pytest.mark.parametrize(
    "cell", ["1.0l", "5k", "1.0.5", "10^-2", "10²", "1-2", "1.0a5", f"1{'*' * 90}x"]
)
def test_a_slip_is_no_footnote(read, cell):
    with pytest.raises(InputError, match="not a finite number"):
        read(f"VG1,QC10\n1.05,{cell}")


@pytest.mark.parametrize(
    "text",
    [
        "Variable A B\nVG1 1.06 1.07\nT6-9 0.97 1.02\nQC10 4 2.5",
        "Table 3 Results for case 1\nControl variables A B\nVG 1 (p.u.) 1,06 1,07\n"
        "Tap settings\nT11 (6–9) 0,97 1,02\nQC10 MVAr 4 2,5\nCPU time (s) 12 13",
        "       A     B\n-----------------\nVG1    1.06  1.07\nT6-9   0.97  1.02\nQC10   4     2.5",
        "Method VG1 T6-9 QC10 (pu)\nA 1.06 0.97 0.04\nB 1.07 1.02 0.025",
        "   vg:1  tap:6-9  qc:10\nA  1.06     0.97    4.0\nB  1.07     1.02    2.5",
        "| Variable | A | B |\n|:--|--:|--:|\n| VG1 | **1.06** | 1.07 |\n| T6-9 | 0.97 | 1.02 |\n"
        "| QC10 | 4 | 2.5 |",
        r"""\begin{table}\caption{Settings (p.u.)}
        \begin{tabular}{lcc} \toprule
        Variable & A & B \\ \midrule % a comment
        $V_{G1}$ & \textbf{1.06} & 1.07 \\
        \multicolumn{3}{l}{Taps} \\
        $T_{6-9}$ & 0.97 & $1.02$ \\[2pt]
        $Q_{C10}$ & 0.04 & 0.025 \\ \bottomrule
        \end{tabular}\end{table}""",
    ],
)
def test_tables_set_with_spaces_markdown_or_latex(read, text):
    reading = read(text, suffix=".txt")
    assert (reading.changed, reading.labels) == (TWO, ["A", "B"])


def test_headings_of_several_words_between_spaces(read):
    reading = read("Variable Base case PSO [12] Case 2\nVG1 1.06 1.07 1.08")
    assert reading.labels == ["Base case", "PSO [12]", "Case 2"]


def test_an_empty_cell_between_spaces_shifts_no_value(read):
    aligned = read("Name   A     B\nVG1    1.06  1.07\nVG2    1.01  1.02\nQC10         2.5")
    assert [each.get("qc:10") for each in aligned.changed] == [None, 2.5]
    claim = read("Name A B\nVG1 1.06 1.07\nPloss 4.5")
    assert (claim.claimed, "line 3 is taken as a remark" in claim.notices) == ([{}, {}], True)
    with pytest.raises(InputError, match="line 4 has 2 cells"):
        read("Name A B\nVG1 1.06 1.07\nVG2 1.01 1.02\nQC10 2.5")


def test_numbers_alone_between_spaces(read):
    x = study("ieee30_19").upper.tolist()
    assert [v.x.tolist() for v in read("  ".join(map("{:.4e}".format, x))).vectors] == [x]


def test_numbers_that_can_only_count_are_read_in_order(read):
    problem = study("ieee30_19")
    counts = {"VG": 6, "T": 4, "QC": 9}
    names = [f"{kind}{k + 1}" for kind, count in counts.items() for k in range(count)]
    x = [0.95 + k / 1000 for k in range(19)]
    rows = [f"{name},{value}" for name, value in zip(names, x, strict=True)]
    random.Random(0).shuffle(rows)
    reading = read("\n".join(rows))
    assert reading.vectors[0].x.tolist() == x
    assert problem.names[2:5] == ["vg:5", "vg:8", "vg:11"]
    assert "VG3 is vg:5" in reading.notices
    assert read("VG3 (bus 5),1.07").changed == [{"vg:5": 1.07}]


@pytest.mark.parametrize(
    ("name", "headings", "message"),
    [
        ("ieee30_19", "VG1,VG2,VG3", "Bus 3 has no generator. .* write vg:5, or list all 6"),
        ("ieee30_19", "vg:1,vg:2,vg:3,vg:4,vg:5,vg:6", "Bus 3 has no generator"),
        ("ieee30_19", "VG1,VG2,VG3,VG4,VG5,VG6,VG13", "Bus 3 has no generator"),
        ("ieee30_14", "T1,T2,T3,T4", "counts the transformers, name their buses"),
        ("ieee30_19", "VG1,T6-99", "no branch 6-99"),
        ("ieee30_19", "VG1,QC31", "no bus 31"),
        ("ieee30_19", "VG1,QC30", "A shunt at bus 30 is no control"),
    ],
)
def test_no_other_element_is_guessed_or_suggested(read, name, headings, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(f"{headings}\n{','.join('1' for _ in headings.split(','))}", name)
    assert "Did you mean" not in str(refusal.value)


def test_the_remedy_for_a_tap_that_is_no_control_works(read, tmp_path):
    text = "Variable,PSO\nT25-24,1.02\nT25-24,1.01"
    with pytest.raises(InputError, match="branch 25-24 is no control of ieee57_25") as refusal:
        read(text, "ieee57_25")
    lines = re.findall(r'"tap:\S+" = \{\}', str(refusal.value))
    file = tmp_path / "mine.toml"
    run("init", "ieee57_25", "--out", file)
    file.write_text(file.read_text().replace('"qc:18"', "\n".join([*lines, '"qc:18"'])))
    assert read(text, jaxorpd.load(file)).changed == [{"tap:24-25": 1.02, "tap:24-25#2": 1.01}]


def test_an_element_that_no_vector_uses_need_be_no_control(read):
    assert read("Variable,A\nVG1,1.1\nQC18,-").changed == [{"vg:1": 1.1}]


@pytest.mark.parametrize(
    "text",
    [
        "Variable,Bus,A,B\nVG,5,1.06,1.07\nTap,6-9,0.97,1.02\nQC (pu),10,0.04,0.025",
        "Variable,Bus no.,A,B\nVG3,5,1.06,1.07\nT1,6-9,0.97,1.02\nQC1,10,4,2.5",
        "Control,Location,A,B\nGenerator voltage (pu),5,1.06,1.07\n"
        "Transformer tap ratio,6–9,0.97,1.02\nShunt capacitors (MVAr),10,4,2.5\nPloss,,4.5,4.6",
        "Variable,From,To,A,B\nVG,5,,1.06,1.07\nT,6,9,0.97,1.02\nQC,10,-,4,2.5",
    ],
)
def test_a_column_of_buses_completes_the_names(read, text):
    expected = [{name.replace("vg:1", "vg:5"): v for name, v in each.items()} for each in TWO]
    reading = read(text)
    assert (reading.changed, reading.labels) == (expected, ["A", "B"])


def test_a_merged_name_serves_each_of_its_buses(read):
    reading = read("Variable,Bus,A\nShunts (pu),10,0.04\n,12,0.03\nPloss,,4.5")
    assert (reading.changed, reading.claimed) == ([{"qc:10": 4, "qc:12": 3}], [{"loss": 4.5}])


def test_a_bus_that_contradicts_its_name_decides_only_if_the_name_may_count(read):
    assert read("Variable,Bus,A\nVG5,11,1.07").changed == [{"vg:11": 1.07}]
    with pytest.raises(InputError, match="'VG13' stands beside bus 11"):
        read("Variable,Bus,A\nVG13,11,1.07")


@pytest.mark.parametrize(
    "text",
    [
        "Variable,A,B\nGenerator voltages (pu)\nBus 1,1.06,1.07\nTap ratios\n6–9,0.97,1.02\n"
        "Shunt capacitors (pu)\n10,0.04,0.025",
        "Variable,A,B\nVG1,1.06,1.07\nTransformers,,\nBranch 6-9,0.97,1.02\n"
        "Reactive power compensation,,\nBus 10,4,2.5",
    ],
)
def test_a_section_row_completes_the_places_under_it(read, text):
    reading = read(text)
    assert (reading.changed, reading.labels) == (TWO, ["A", "B"])


@pytest.mark.parametrize(
    "section", ["Load bus voltages", "Generator output", "Generator reactive power", "Generators"]
)
def test_a_section_of_other_figures_sets_no_control(read, section):
    with pytest.raises(InputError, match="'Bus 2'"):
        read(f"Variable,A\nQC10,4\n{section}\nBus 2,1.01")


def test_bus_voltages_after_a_whole_vector_are_results(read):
    problem = study("ieee30_19")
    rows = "".join(f"{name},1\n" for name in problem.names)
    reading = read(f"{rows}Bus voltages\nBus 2,1.01\nBus 3,1.02")
    assert reading.vectors[0].x.tolist() == [1] * 19


def test_numbered_runs_under_a_title_are_no_buses(read):
    reading = read("Best generator voltages\n,VG1,VG2\n1,1.06,1.01\n2,1.07,1.02")
    assert reading.labels == ["1", "2"]


def test_each_cell_on_a_line_of_its_own(read):
    text = "Variable A B VG1 1.06 1.07 Taps T6-9 0.97 1.02 QC10 4 2,5".replace(" ", "\n")
    reading = read(text)
    assert (reading.changed, reading.labels) == (TWO, ["A", "B"])
    with pytest.raises(InputError, match="line 8: 'T6-9' has 1 of 2 values"):
        read(text.replace("0.97\n", ""))


@pytest.mark.parametrize("limits", [("1±0.1", "±10%", "5 steps"), ("see text", "1-2 (16)", "-")])
def test_limits_that_cannot_be_read_spoil_no_vector(read, limits):
    assert read(with_columns("Limits", *limits)).changed == TWO


@pytest.mark.parametrize(
    "heading",
    ["Transmission loss (MW)", "Line losses", "APL (MW)", "P_{loss}^{min}", "Ploss (min)"],
)
def test_other_words_for_the_loss(read, heading):
    assert read(f"Variable,A\nVG1,1.1\n{heading},4.53").claimed == [{"loss": 4.53}]


def test_a_dash_in_a_row_of_units_joins_no_label(read):
    assert read("Variable,A,B\n,-,–\nVG1,1.06,1.07").labels == ["A", "B"]


@pytest.mark.parametrize(
    "text",
    [
        "A: VG1=1.06, T(6,9)=0.97, QC10=4\nB: VG1=1.07, T(6,9)=1.02, QC10=2.5",
        "A: VG1 = 1,06; T6-9 = 0,97; QC10 = 4.\nB: VG1 = 1,07; T6-9 = 1,02; QC10 = 2,5.",
        "A:\nVG1=1.06 QC10=0.04 pu T6-9=0.97\n\nB:\nVG1 = 1.07 p.u. and T6-9 = 1.02\nQC10 = 2.5",
        "Shunts in pu\nA: vg:1=1.06,tap:6-9=0.97,qc:10=0.04\nB: qc:10=0.025,vg:1=1.07,tap:6-9=1.02",
    ],
)
def test_vectors_in_running_text(read, text):
    reading = read(text, suffix=".txt")
    assert reading.changed == TWO and reading.labels == ["A", "B"]


def test_the_first_name_again_starts_the_next_vector(read):
    reading = read("VG1 = 1.06, Ploss = 4500 kW, QC10 = 4\nVG1 = 1.07", suffix=".txt")
    assert reading.changed == [{"vg:1": 1.06, "qc:10": 4}, {"vg:1": 1.07}]
    assert reading.claimed == [{"loss": 4.5}, {}]


@pytest.mark.parametrize(
    "text",
    [
        "Note: VG2 = 1.04\nVariable,A,B\nVG1,1.06,1.07\nT6-9,0.97,1.02\nQC10,4,2.5",
        "VG1 = 1.06 1.07\nT6-9 = 0.97 1.02\nQC10 = 4 2.5",
    ],
)
def test_an_equals_sign_leaves_a_table_a_table(read, text):
    assert read(text, suffix=".txt").changed == TWO


def test_running_text_loses_no_figure_in_silence(read):
    reading = read("The best is VG 1 = 1.06 and QC10 = 4 Mvar.\nPloss 4.5", suffix=".txt")
    assert reading.changed == [{"vg:1": 1.06, "qc:10": 4}]
    assert "line 2 is taken as a remark" in reading.notices


def test_qloss_is_a_claim_once_it_is_named(read):
    assert read("Variable,A\nVG1,1.1\nqloss,20.5").claimed == [{"qloss": 20.5}]
    printed = "Variable,A\nVG1,1.1\nQloss (kVAr),500"
    assert read(printed, asked=["qloss"]).claimed == [{"qloss": 0.5}]
