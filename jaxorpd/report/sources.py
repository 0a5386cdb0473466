"""What there is to report on in the paths that a user gives, and where the report goes."""

from collections.abc import Sequence
from pathlib import Path

from jaxorpd.report.content import Report
from jaxorpd.report.publish import PAGE_FILE
from jaxorpd.runs.folder import REPORT_LIST
from jaxorpd.runs.record import RESULT_FILE
from jaxorpd.support.errors import InputError
from jaxorpd.support.files import read_json
from jaxorpd.sweeps.store import MANIFEST_FILE

_MAIN_FILES = (MANIFEST_FILE, RESULT_FILE)  # These mark the folder of a sweep, and of a run.


def gather(paths: Sequence[Path], out: Path | None) -> tuple[Report, Path]:
    """Build the report for these paths, and return it with the folder to write it to."""
    if not paths:
        raise InputError("a report needs a folder or benchmark files")
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    source = paths[0] if paths[0].is_dir() else paths[0].parent
    main = _main_file(source) if paths[0].is_dir() or paths[0].name in _MAIN_FILES else None
    if main and len(paths) > 1:
        raise InputError(f"{paths[0]} is a run or a sweep; only benchmarks are drawn together")
    folder = out or source
    _check_free(folder, main)
    # Each kind imports only what it needs: a run's report takes neither JAX nor pydantic.
    if main is None:
        from jaxorpd.report.pages.benchmark import benchmark_report

        return benchmark_report([file for path in paths for file in _benchmarks(path)]), folder
    if main.name == MANIFEST_FILE:
        from jaxorpd.report.pages.sweep import sweep_report

        return sweep_report(source), folder
    from jaxorpd.report.pages.run import run_report
    from jaxorpd.report.stored import StoredRun

    return run_report(StoredRun.read(main)), folder


def _main_file(folder: Path) -> Path | None:
    return next((folder / name for name in _MAIN_FILES if (folder / name).is_file()), None)


def _check_free(folder: Path, source: Path | None) -> None:
    """Refuse a folder that holds another run or sweep, or a page that jaxorpd did not write."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a report needs a folder")
    main = _main_file(folder)
    if main and source and main.samefile(source):
        return
    if main or ((folder / PAGE_FILE).exists() and not (folder / REPORT_LIST).exists()):
        advice = "Choose a folder for the report with --out"
        raise InputError(f"{folder} holds another {main.name if main else PAGE_FILE}. {advice}")


def _benchmarks(path: Path) -> list[Path]:
    from jaxorpd.benchmark.file import FORMAT

    if not path.is_dir():
        return [path]
    stored = {file: read_json(file) for file in sorted(path.glob("*.json"))}
    objects = {file: each for file, each in stored.items() if isinstance(each, dict)}
    if not (files := [file for file, each in objects.items() if each.get("format") == FORMAT]):
        raise InputError(f"{path} holds no {RESULT_FILE}, no {MANIFEST_FILE} and no benchmark file")
    return files
