"""What the tests of sweeps and reports share. One small shape, so that little is compiled."""

import json

from jaxorpd.runs.load import built_in_paths

SMALL = {"studies": ["ieee30_19"], "algorithms": ["pso"], "population": 40, "iterations": 40}
_TIMINGS = ("seconds", "compile_seconds")


def write_sweep(path, extra="", **keys):
    lines = [f"{key} = {json.dumps(value)}" for key, value in (SMALL | keys).items()]
    path.write_text("\n".join([*lines, extra]), encoding="utf-8")
    return path


def copy_study(folder):
    """ieee30_19 as a user's own files."""
    study = built_in_paths()["ieee30_19"]
    network = "../networks/ieee30_alsac_stott.m"
    (folder / "net.m").write_bytes((study.parent / network).read_bytes())
    (folder / "mine.toml").write_text(study.read_text("utf-8").replace(network, "net.m"), "utf-8")
    return folder / "mine.toml"


def stored_runs(folder):
    """Everything stored about each run but its timings, to the last bit."""
    runs = {}
    for path in folder.glob("runs/*/*.json"):
        record = json.loads(path.read_text())
        runs[path.relative_to(folder)] = {k: v for k, v in record.items() if k not in _TIMINGS}
    return runs
