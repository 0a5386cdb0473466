"""The bound as users meet it: in results, on the terminal, in reports and against claims."""

import json
import os
import signal
from unittest import mock

import pytest

import jaxorpd
from command_line import QUICK, run, run_json
from jaxorpd.feeder.study import FeederStudy
from jaxorpd.grid.bound import conic, prove
from jaxorpd.problem.bound import at_least, in_words, no_setting
from jaxorpd.report.content import Chart, Rule
from jaxorpd.report.sources import gather
from jaxorpd.runs.bounds import known_bound, unless_refuted, whole_bound, with_bound
from jaxorpd.runs.load import locate
from networks import MATPOWER
from reporting import item, paragraphs

pytestmark = pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
SMALL = {"algorithm": "pso", "population": 40, "iterations": 40}
OUT_OF_REACH = ("--set", "study.limits.vm_min=1.099")


@pytest.fixture(scope="module")
def result():
    return jaxorpd.solve("ieee30_19", bound=True, **SMALL)


def text_of(done):
    return " ".join(done.stdout.split())


def drawn(report, chart):
    layers = item(report, Chart, chart).panels[0].layers
    return {each.label: each.value for each in layers if isinstance(each, Rule)}


def test_the_bound_and_the_gap_are_rounded_the_safe_way():
    bound = at_least(99.99999999, "cone")
    assert bound["loss"] == 99.9999
    assert at_least(-1.0000001, "cone")["loss"] == -1.00001
    assert in_words(bound, 100.101).endswith("at most 0.11 %.")
    assert in_words(bound, 100.0).endswith("at most 0.00011 %.")


def test_solve_gives_the_bound_only_when_asked_and_reports_draw_it_anyway(result, tmp_path):
    assert 4.5236 < result.bound["loss"] < 4.5309391
    assert run_json("solve", "ieee30_19", *QUICK, "--bound")["bound"] == result.bound
    gap = 100 * (1 - result.bound["loss"] / result.best.objectives["loss"])
    said = text_of(run("solve", "ieee30_19", *QUICK, "--bound"))
    assert gap <= float(said.partition("by at most ")[2].split()[0]) < 1.1 * gap

    assert "bound" not in run_json("solve", "ieee30_19", *QUICK, "--out", tmp_path, "--no-report")
    report = gather([tmp_path], None)[0]
    assert drawn(report, "convergence")["Proven bound"] == result.bound["loss"]
    assert "by at most" in paragraphs(report)


def test_a_saved_result_keeps_its_bound(result, tmp_path):
    jaxorpd.save(result, jaxorpd.load("ieee30_19"), tmp_path)
    assert jaxorpd.load_result(tmp_path).bound == result.bound
    file = tmp_path / "result.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"bound": {"loss": "low"}}))
    with pytest.raises(jaxorpd.InputError, match="damaged"):
        jaxorpd.load_result(tmp_path)


def test_limits_out_of_reach_are_said_to_be_so_without_advice_to_search_on():
    done = run("solve", "ieee30_19", *QUICK, *OUT_OF_REACH, "--bound")
    assert done.exit_code == 3
    assert "no setting can meet the limits" in text_of(done)
    assert "more iterations" not in text_of(done)


def test_a_proof_of_infeasibility_keeps_the_conflict_and_drops_the_doubt(tmp_path):
    case = MATPOWER / "case4gs.m"  # its loads need more Q than its generators have
    plan = {"studies": [str(case)], "algorithms": "auto", "seeds": 1, "bound": True}
    jaxorpd.sweep(plan, tmp_path, report=False)
    report = paragraphs(gather([tmp_path], None)[0])
    for text in (text_of(run("solve", str(case), "--bound")), report):
        assert text.count("no setting can meet the limits") == 1
        assert "qg_max at" in text
        assert "no proof" not in text


def test_a_problem_beyond_the_relaxation_gets_a_reason_and_no_figure():
    problem = jaxorpd.FunctionProblem([jaxorpd.Control("x", 0, 1)], {"loss": lambda x: x[:, 0]})
    feeder = mock.Mock(spec=FeederStudy, capabilities=problem.capabilities)  # a real one is slow
    for study, why in ((problem, "of your own"), (feeder, "feeders")):
        bound = whole_bound(study)
        assert (bound["loss"], bound["infeasible"]) == (None, False)
        assert why in in_words(bound)


def test_a_stored_bound_follows_the_studys_contents(tmp_path):
    stored = known_bound(jaxorpd.load("ieee30_19"))
    same = {"enforce_q_limits": True, "objectives": "vd", "title": "Mine"}
    assert known_bound(jaxorpd.load("ieee30_19", **same)) == stored
    for change in ({"load_scale": 0.9}, {"limits.vm_max": 1.2}, {"controls.qc:10.max": 9}):
        assert known_bound(jaxorpd.load("ieee30_19", **change)) is None
    original, copied = locate("ieee30_19"), tmp_path / "ieee30_19.toml"
    text = original.read_text().replace("..", original.parents[1].as_posix())
    copied.write_text(text)
    assert known_bound(jaxorpd.load(copied)) == stored
    copied.write_text(text.replace("vm_max = 1.1", "vm_max = 1.2"))
    assert known_bound(jaxorpd.load(copied)) is None


def test_a_feasible_point_outweighs_a_proof(result):
    for wrong in (at_least(9.0, "cone"), no_setting("cone")):
        kept = unless_refuted(wrong, [result.best])
        assert (kept["loss"], kept["infeasible"]) == (None, False)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_during_the_proof_keeps_the_result(result, monkeypatch, presses):
    honest, calls = conic.Conic.suggested_dual, []

    def interrupted(self, cost, stopped):
        def pressing():
            for _ in range(presses * (len(calls) == 2)):
                os.kill(os.getpid(), signal.SIGINT)
            return stopped()

        calls.append(self)
        return honest(self, cost, pressing)

    monkeypatch.setattr(conic.Conic, "suggested_dual", interrupted)
    after = with_bound(result, jaxorpd.load("ieee30_19", load_scale=0.99))
    assert (after.best, after.interrupted, len(calls)) == (result.best, False, 2)
    assert "interrupted" in after.bound["note"]
    assert presses == 2 or 4 < after.bound["loss"] < 4.5


def test_a_sweep_proves_each_studys_bound_once(tmp_path, monkeypatch):
    honest, proofs = prove.prove_bound, []
    monkeypatch.setattr(prove, "prove_bound", lambda *a: proofs.append(honest(*a)) or proofs[-1])
    lighter = jaxorpd.load("ieee30_19", load_scale=0.99)
    plan = {"algorithms": "pso", "population": 40, "iterations": 40, "seeds": 2, "bound": True}
    jaxorpd.sweep(plan | {"studies": [lighter]}, tmp_path, report=False)
    report = gather([tmp_path], None)[0]
    [bound] = proofs
    assert (
        drawn(report, "box-plot") == drawn(report, "convergence") == {"Proven bound": bound["loss"]}
    )


@pytest.mark.parametrize(
    ("claim", "impossible"),
    [
        *(("4.398", True), ("4.529", True), ("4.53", False), ("4.5299", True), ("4.61", False)),
        *(("4.5", False), ("4.50", True), ("4,50", True), ("4.4*", True), ("0", False)),
        *(("4500 kW", False), ("4510 kW", True), ("0.045 pu", False), ("0.0450 pu", True)),
        *(("4.5e0", False), ("4.50×10⁰", True), ("4.5 ± 0.001", False), ("4", True)),
    ],
)
def test_a_claim_is_impossible_only_beyond_its_rounding(tmp_path, claim, impossible):
    table = tmp_path / "table.csv"
    table.write_text(f"Variable;A\nVG1;1.1\nPloss;{claim}\n", "utf-8")
    [point] = jaxorpd.audit("ieee30_19", table)
    assert point.details.get("impossible", False) == impossible


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("rows.csv", "Method,Ploss (MW),VD\nAPOPSO,4.398,1.0\nPSO,4.5515,0.9\n"),
        ("columns.csv", ",APOPSO,PSO\nPloss (MW),4.398,4.5515\n"),
        ("alone.csv", "loss\n4.398\n4.5515\n"),
        ("commas.csv", "Method;Ploss (MW)\nAPOPSO;4,398\nPSO;4,5515\n"),
        ("spaces.txt", "Method Ploss\nAPOPSO 4.398\nPSO 4.5515\n"),
        ("text.txt", "APOPSO: Ploss = 4.398 MW\nPSO: Ploss = 4.5515 MW\n"),
        ("plain.json", '[{"label": "APOPSO", "loss": 4.398}, {"loss": 4.5515}]'),
        ("claimed.json", '[{"claimed": {"loss": 4.398}}, {"claimed": {"loss": 4.5515}}]'),
    ],
)
def test_a_claim_needs_no_vector(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    first, second = run_json("evaluate", "ieee30_19", tmp_path / name)["points"]
    assert (first["claimed"]["loss"], first["impossible"]) == (4.398, True)
    assert (second["claim_only"], "impossible" in second) == (True, False)
    said = text_of(run("evaluate", "ieee30_19", tmp_path / name))
    assert "4.398 MW is impossible under this study's limits" in said
    assert "Feasible" not in said


def test_a_claim_is_judged_by_the_study_as_the_user_has_changed_it(tmp_path):
    table = tmp_path / "table.json"
    table.write_text('[{"loss": 4.398}, {"loss": 1.25}]')
    lighter = jaxorpd.load("ieee30_19", load_scale=0.95)
    assert [p.details.get("impossible") for p in jaxorpd.audit(lighter, table)] == [None, True]
    hopeless = run_json("evaluate", "ieee30_19", table, *OUT_OF_REACH)["points"]
    assert all(point["impossible"] and point["bound"]["infeasible"] for point in hopeless)


def test_evaluate_gives_the_gap_of_a_network_as_it_stands():
    [point] = run_json("evaluate", MATPOWER / "case9.m", "--bound")["points"]
    assert 0 < point["bound"]["loss"] < point["objectives"]["loss"]
    assert "at most 14 %" in text_of(run("evaluate", MATPOWER / "case9.m", "--bound"))


def test_among_vectors_a_claim_without_one_is_given_only_if_it_is_impossible(tmp_path):
    table = tmp_path / "table.csv"
    table.write_text(
        "Variable,APOPSO,Ours,GA,Loss saving\nVG1,NR,1.1,-,\nVG2,NR,1.09,-,\n"
        "Ploss (MW),4.398,4.6,4.9,1.2\n"
    )
    ours, quoted = (point.details for point in jaxorpd.audit("ieee30_19", table))
    assert (ours["label"], "impossible" in ours) == ("Ours", False)
    assert (quoted["label"], quoted["impossible"], quoted["claim_only"]) == ("APOPSO", True, True)
