"""Master files as users have them: untidy, spread over folders, and sometimes wrong."""

import json
from pathlib import Path

import opendssdirect
import pytest

import jaxorpd
from command_line import refusal, run, run_json
from feeders import BASES, TINY, plain_opendss, tiny, written

LOSS = plain_opendss(TINY + BASES + "Set tolerance=1e-10\nSolve")[0]


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def test_a_windows_master_file_loads_and_leaves_no_trace(tmp_path, monkeypatch):
    (tmp_path / "My Model" / "Parts").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    Path("My Model/Parts/Circuit.DSS").write_text(TINY.replace("\n", " ! note\r\n"))
    Path("My Model/Parts/Shape.CSV").write_text("0.5\n1.0\n")
    Path("My Model/Master.dss").write_bytes(
        "\ufeffClear\n/* a block\nof comment */\nSet DataPath=C:\\Users\\somebody\n"
        "Compile (parts\\circuit.dss)\nNew LoadShape.Day npts=2 mult=(file=shape.csv)\n"
        f"New EnergyMeter.Head Line.Trunk 1\n{BASES}Solve\nBusCoords missing.csv\n"
        "Show Voltages LN Nodes\nPlot Circuit Power\nExport Currents\nSave Circuit\nDump\n"
        "Summary\nVisualize powers Line.Trunk\n".encode()
    )
    before = files_in(tmp_path)
    study = jaxorpd.load("My Model/Master.dss", backend="opendss")
    assert study.power_flow().loss == pytest.approx(LOSS)
    assert plain_opendss(study.export(study.initial)["best.dss"])[0] == pytest.approx(LOSS)
    assert (files_in(tmp_path), Path.cwd()) == (before, tmp_path)


def test_the_users_own_engine_is_left_alone(tmp_path):
    opendssdirect.Text.Commands("Clear\nNew Circuit.mine")
    allowed = opendssdirect.Basic.AllowChangeDir()
    tiny(tmp_path)
    assert (opendssdirect.Circuit.Name(), opendssdirect.Basic.AllowChangeDir()) == ("mine", allowed)


@pytest.mark.filterwarnings("ignore::jaxorpd.Notice")
@pytest.mark.parametrize(
    "lines",
    [
        "DOScmd touch started",
        "dos touch started",
        "var @verb=DOScmd\n@verb touch started",
        "Set Editor=./editor\nSolve\nShow Voltages\nFileEdit tiny.dss\nFormEdit Line.Trunk",
        "Set edit=./editor ShowExport=yes\nSolve\nExport Voltages started",
        "New LoadShape.Day npts=2 mult=[1 2] action=dblsave",
        "New LoadShape.Day npts=2 mult=[1 2]\nLoadShape.Day.act=sngsave",
        "New Generator.Idle bus1=End kv=12.47 kw=0 debugtrace=yes",
        "Set Recorder=yes TraceControl=yes QueryLog=yes\nSolve\n? Line.Trunk.length",
    ],
)
def test_a_file_starts_no_program_and_writes_nothing(tmp_path, monkeypatch, lines):
    monkeypatch.chdir(tmp_path)
    Path("editor").write_text("#!/bin/sh\ntouch started\n")
    Path("editor").chmod(0o755)
    study = tiny(tmp_path, lines)
    assert study.power_flow().loss == pytest.approx(LOSS)
    assert files_in(tmp_path) == ["editor", "tiny.dss"]
    assert "started" not in study.export(study.initial)["best.dss"]


@pytest.mark.parametrize("more", ["", "~ qmult=(file=year.csv)", "~ action=normalize"])
def test_a_long_load_shape_sets_its_load_as_in_opendss_and_is_exported_whole(tmp_path, more):
    (tmp_path / "year.csv").write_text("\n".join(str(100 + k % 377) for k in range(8760)))
    shape = f"New LoadShape.Year npts=8760 mult=(file=year.csv)\n~ useactual=yes\n{more}\n"
    study = tiny(tmp_path, shape + "Load.Town.yearly=Year")
    exported = study.export(study.initial)["best.dss"]
    assert len("".join(study.planning.circuit.script.snapshot)) < 1000 < 8760 < len(exported)
    assert study.power_flow().loss == pytest.approx(plain_opendss(exported)[0])


@pytest.mark.parametrize(
    "first",
    [
        "New LoadShape.Day npts=3 interval=8 mult=[0.5 1 0.7]",
        "New LoadShape.Day npts=2 mult=(file=day.csv)",
        "New XYCurve.Heat npts=2 xarray=[0 1] yarray=[1 1]",
        "! a stray NUL \0",
    ],
)
def test_what_may_come_before_the_circuit(tmp_path, first):
    (tmp_path / "day.csv").write_text("0.5\n1\n")
    study = written(tmp_path, f"Clear\n{first}\n{TINY}{BASES}")
    assert plain_opendss(study.export(study.initial)["best.dss"])[0] == pytest.approx(LOSS)


@pytest.mark.parametrize("path", ["D:\\models\\Parts\\tiny.dss", "/home/me/parts/tiny.dss"])
def test_a_file_named_by_its_place_on_another_machine_is_found(tmp_path, path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "tiny.dss").write_text(TINY + BASES)
    with pytest.warns(jaxorpd.Notice, match="tiny.dss is read"):
        assert written(tmp_path, f"Redirect {path}").power_flow().loss == pytest.approx(LOSS)


def test_a_time_series_is_not_run(tmp_path):
    lines = "New LoadShape.Day npts=2 mult=[0.1 0.2]\nLoad.Town.daily=Day\nSolve mode=daily"
    with pytest.warns(jaxorpd.Notice, match="only its snapshot"):
        assert tiny(tmp_path, lines).power_flow().loss == pytest.approx(LOSS)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("New Line.Bad bus1=End bus2=X colour=red", ["line 5", "OpenDSS rejects", "colour"]),
        ("New Line.Bad bus1=End bus2=X linecode=none7", ["line 5", "none7"]),
        ("Frobnicate", ["line 5", "no command 'Frobnicate'"]),
        ("Redirect Loads.dss", ["line 5", "no such file: Loads.dss"]),
        ("Redirect bad.dss", ["redirects to itself"]),
        ("New Generator.G bus1=End usermodel=mine.so", ["line 5", "not allowed"]),
        ("Clear", ["defines no circuit"]),
        ("New Load.Huge bus1=End kv=12.47 kw=9e5 vminpu=0 vlowpu=0", ["does not converge"]),
    ],
)
def test_a_bad_feeder_gets_one_message(tmp_path, lines, words):
    (tmp_path / "bad.dss").write_text(f"{TINY}{lines}\n")
    message = refusal("evaluate", tmp_path / "bad.dss")
    assert [word for word in ["bad.dss", *words] if word not in message] == []


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('[pv]\nbuses = ["Midle"]', ["line 3", "unknown bus 'Midle'", "'Middle'"]),
        ('[upqc]\nbuses = ["Source"]', ["line 3", "cannot take one"]),
        ('switches = ["Spurr"]', ["line 2", "unknown switch 'Spurr'", "'Spur'"]),
        ('[capacitors]\nbuses = ["Midle"]', ["line 3", "unknown bus 'Midle'", "'Middle'"]),
        ("[capacitors]\nstep = 700", ["line 3", "700 is above max_kvar, 600"]),
        ("[limits]\nunbalance = 0", ["line 3", "unbalance"]),
        ("[pv]\nmin_kw = 50\nmax_kw = 10", ["min_kw", "above max_kw"]),
        ("[limits]\nvm_min = 1.1", ["vm_min", "empty"]),
        ("scenario = 1", ["nothing to plan"]),
        ("version = 2", ["version"]),
        ('objectives = ["lindex"]', ["unknown objective 'lindex'"]),
        ('[weather]\nfile = "sun.csv"', ["sun.csv"]),
    ],
)
def test_a_bad_study_file_gets_one_message(tmp_path, lines, words):
    (tmp_path / "tiny.dss").write_text(TINY + BASES)
    (tmp_path / "study.toml").write_text(f'network = "tiny.dss"\n{lines}\n')
    message = refusal("solve", tmp_path / "study.toml")
    assert [word for word in words if word not in message] == []


def test_init_writes_the_defaults_of_a_feeder(tmp_path):
    bare = tiny(tmp_path)
    assert run("init", tmp_path / "tiny.dss", "--out", tmp_path / "study.toml").exit_code == 0
    assert jaxorpd.load(tmp_path / "study.toml", backend="opendss").fingerprint == bare.fingerprint


def test_solve_on_the_opendss_back_end_says_so_and_exports_its_plan(tmp_path):
    tiny(tmp_path)
    budget = ("--algorithm", "nsga2", "--population", 8, "--iterations", 2, "--no-report")
    out = tmp_path / "out"
    result = run_json("solve", tmp_path / "tiny.dss", "--backend", "opendss", *budget, "--out", out)
    stored = json.loads((out / "result.json").read_text())
    assert result["backend"] == stored["backend"] == "opendss"
    loss, _ = plain_opendss((out / "best.dss").read_text())
    assert loss == pytest.approx(stored["best"]["nominal_loss"], abs=1e-3)


def test_buses_are_placed_and_lines_measured_where_the_file_says(tmp_path):
    (tmp_path / "xy.csv").write_text("bus,x,y\nSOURCE, 1, 2\nElsewhere 0 0\n")
    (tmp_path / "earth.csv").write_text("Middle 50.5 -3\n")
    more = """\
New Linecode.wire r1=0.1 x1=0.1 units=kft
New Line.Coded bus1=End bus2=Far linecode=wire length=2
New Line.Tie bus1=Far bus2=Source length=300 units=m enabled=no
Buscoords XY.csv
Buscoords missing.csv
LatLongCoords earth.csv
SetBusXY End y=6 x=5
"""
    circuit = tiny(tmp_path, more).planning.circuit
    assert circuit.coordinates == {"source": (1, 2), "middle": (-3, 50.5), "end": (5, 6)}
    assert circuit.lengths_km == pytest.approx({"line.coded": 0.6096, "line.tie": 0.3})
