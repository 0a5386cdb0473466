"""Units that stand apart from the names. The base of ieee30_19 is 100 MVA."""

import pytest

from jaxorpd import Control, FunctionProblem, InputError

SHUNTS = "QC10,0.05\nQC24,0.3\n"
AS_PU = [{"vg:1": 1.1, "qc:10": 5, "qc:24": 30}]
AS_MVAR = [{"vg:1": 1.1, "qc:10": 0.05, "qc:24": 0.3}]


@pytest.mark.parametrize(
    "text",
    [
        f"Variable (p.u.),PSO\nVG1,1.1\n{SHUNTS}",
        f"Control variables [pu],PSO\nVG1,1.1\n{SHUNTS}",
        f"(p.u.),PSO\nVG1,1.1\n{SHUNTS}",
        f"Variable,Value (p.u.)\nVG1,1.1\n{SHUNTS}",
        f"Variable,PSO (per unit)\nVG1,1.1\n{SHUNTS}",
        f"Variable,PSO\n,p.u.\nVG1,1.1\n{SHUNTS}",
        f"Table 3. Settings for loss minimization (in p.u.)\nVariable,PSO\nVG1,1.1\n{SHUNTS}",
        f"# all values in pu\nVG1,1.1\n{SHUNTS}",
        f"Variable,PSO\nVG1,1.1\n{SHUNTS}All values are in p.u. on a 100 MVA base.",
        f"Variable,PSO\nVG1,1.1\n{SHUNTS}Note: losses in MW, shunts in p.u.",
        f"Variable,PSO\nVoltages (p.u.),\nVG1,1.1\nCapacitor banks (p.u.),\n{SHUNTS}",
        f"Variable,PSO\nVG1,1.1\nReactive power sources (p.u.)\n{SHUNTS}",
        f"Variable,PSO\nVG1,1.1\nShunts,p.u.\n{SHUNTS}",
        f"Variable,PSO\nVG1,1.1\n,Shunt compensation in pu\n{SHUNTS}",
        f"Variable,PSO\nVAR sources (pu)\n{SHUNTS}VG1,1.1",
        "Group,Variable,PSO\nVoltage,VG1,1.1\nVAR sources (pu),QC10,0.05\n,QC24,0.3",
        "Variable,Unit,PSO\nVG1,pu,1.1\nQC10,pu,0.05\nQC24,,0.3",
        "Voltages,Shunts (pu),\nVG1,QC10,QC24\n1.1,0.05,0.3",
        "Table 1: results in p.u.\nVG1,QC10,QC24\n1.1,0.05,0.3",
        "Method (p.u.),VG1,QC10,QC24\nPSO,1.1,0.05,0.3",
        "VG1,QC10,QC24\n1.1,0.05,0.3\nAll values in pu",
        "Variable (pu),PSO,Variable,PSO\nVG1,1.1,QC24,0.3\nQC10,0.05,,",
        "Variable (p.u.)  PSO\nVG1  1.1\nQC10  0.05\nQC24  0.3",
    ],
)
def test_a_unit_counts_wherever_it_stands(read, text):
    reading = read(text)
    assert reading.changed == AS_PU
    assert "gives the unit pu to qc:" in reading.notices


@pytest.mark.parametrize(
    "text",
    [
        f"Variable,PSO\nGenerator voltages (p.u.)\nVG1,1.1\n{SHUNTS}",
        f"Variable,PSO\nAVR set-points (p.u.)\nVG1,1.1\n{SHUNTS}",
        f"Variable,PSO\nAVR settings (p.u.)\nVG1,1.1\nVAR sources\n{SHUNTS}",
        f"Variable,Min VD (p.u.)\nVG1,1.1\n{SHUNTS}",
        f"Table 2. Minimisation of TVD (p.u.)\nVariable,PSO\nVG1,1.1\n{SHUNTS}",
        f"Table 2. Results at 1.2 pu load and 50 % wind\nVariable,PSO\nVG1,1.1\n{SHUNTS}",
        f"Table 2. Results (MW)\nVariable,PSO\nVG1,1.1\n{SHUNTS}",
        f"Variable (pu),PSO\nVG1,1.1\nCapacitors (MVAr)\n{SHUNTS}",
        f"Variable (pu),PSO\nVG1,1.1\nVAR sources (MVAr)\n{SHUNTS}",
        f"Variable (pu),PSO\nVG1,1.1\n{SHUNTS}Shunts are in Mvar.",
        "Variable (pu),PSO\nVG1,1.1\nQC10 (Mvar),0.05\nQC24,0.3 Mvar",
        f"Variable,PSO\nVG1,1.1\n{SHUNTS}Total compensation (pu),0.0035",
        f"Variable,PSO\nVG1,1.1\n{SHUNTS}Generator reactive power (pu)\nQG1,0.2",
        f"Variable,PSO\nVG1,1.1\n{SHUNTS}Objective values (pu)\nVD,0.2",
        "Variable,Unit,PSO\nVG1,pu,1.1\nQC10,,0.05\nQC24,,0.3",
    ],
)
def test_a_unit_of_something_else_leaves_the_shunts_alone(read, text):
    reading = read(text)
    assert reading.changed == AS_MVAR
    assert "gives the unit pu to qc:" not in reading.notices


def test_each_vector_may_have_its_own_unit(read):
    assert read("Variable,A (pu),B (Mvar),C (kvar)\nQC10,0.04,4,4000").changed == [{"qc:10": 4}] * 3


def test_claims_take_a_unit_that_speaks_of_them(read):
    assert read("Variable (pu),A\nVG1,1.1\nPloss,0.045").claimed == [{"loss": 4.5}]
    assert read("Control variables (pu),A\nVG1,1.1\nPloss,4.5").claimed == [{"loss": 4.5}]
    assert read("Variable,A\nVG1,1.1\nPloss,4500\nLosses are in kW").claimed == [{"loss": 4.5}]


def test_a_feeders_sizes_take_the_unit_of_their_section(read):
    plan = FunctionProblem(
        [Control("pv1:kw", 0, 5000, unit="kW"), Control("pv2:kw", 0, 5000, unit="kW")],
        {"cost": lambda x: x[:, 0]},
    )
    reading = read("Variable,A\nSizes (MW)\nPV1,1.25\nPV2,0.5", plan)
    assert reading.changed == [{"pv1:kw": 1250, "pv2:kw": 500}]


def test_a_header_that_the_values_belie_gets_a_hint_and_the_flag_overrules_it(read):
    text = "Variable (p.u.),A\nQC10,5\nQC12,3"
    assert "look like Mvar. If so, use --shunt-unit Mvar" in read(text).notices
    assert read(text, shunt_unit="Mvar").changed == [{"qc:10": 5, "qc:12": 3}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Values in pu\nVariable,A\nQC10,1\nAll values in kvar", "pu by .* and kvar by"),
        ("Variable,A\nGenerator voltages (kV)\nVG1,138.6", "kv cannot be converted"),
    ],
)
def test_units_that_clash_or_cannot_be_converted_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "Variable,A\nShunts (p.u. on a 10 MVA base)\nQC10,0.4",
        "Variable (pu),A\nQC10,0.4\nS_base = 10 MVA",
        "Results on a base of 10 MVA\nVariable,A\nQC10 (pu),0.4",
    ],
)
def test_a_stated_base_counts(read, text):
    reading = read(text)
    assert reading.changed == [{"qc:10": 4}]
    assert "taken on 10 MVA" in reading.notices


def test_other_mva_are_no_base(read):
    text = "Base case 283 MVA load\nVariable,A\nQC10 (pu),0.04\nLines are rated at 130 MVA"
    assert read(text).changed == [{"qc:10": 4}]


def test_shunts_that_vanish_in_their_unit_get_a_hint(read):
    notices = read("Variable,A\nCapacitor banks (VAR)\nQC10,4").notices
    assert "are read as var but look like Mvar" in notices


@pytest.mark.parametrize(
    "text",
    [
        "Variable,A\nVG1,1.06\nShunts (×10⁻² p.u.)\nQC10,4\nPloss,4.5",
        "Variable,A\nVG1,1.06\nShunts (p.u.) x 10^-3\nQC10,40\nPloss,4.5",
        "Variable,A\nVG1,1.06\nQC10 (10⁻² pu),4\nPloss (×10³ kW),4.5",
        "Variable,A\nVG1,1.06\nQC10 ($\\times 10^{-1}$),40\nPloss,4.5",
        "Variable,Unit,A\nVG1,pu,1.06\nQC10,×0.01 pu,4\nPloss,MW,4.5",
        "Variable,A\nVG1,1.06\nQC10,4\nPloss,4.5\nVoltages in pu and shunts in pu ×10−2",
    ],
)
def test_a_factor_multiplies_the_values_that_it_speaks_of(read, text):
    reading = read(text)
    assert reading.changed == [{"vg:1": 1.06, "qc:10": 4}] and reading.claimed == [{"loss": 4.5}]
    assert "factor of 0.0" in reading.notices or "factor of 0.1" in reading.notices


def test_a_number_in_a_title_is_no_factor(read):
    text = "Settings after 5 × 10⁴ evaluations with tolerance 1×10⁻⁶\nVariable,A\nQC10,4"
    assert read(text).changed == [{"qc:10": 4}]


def test_a_factor_that_may_have_been_applied_is_refused(read):
    with pytest.raises(InputError, match="qc:10 has a factor of 100"):
        read("Variable,A\nQC10 (pu ×100),4")
