"""The folder of one run: what goes into it, and what may be replaced."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxorpd.problem.condition_results import condition_results, conditions_table, diverged
from jaxorpd.runs.record import FORMAT, RESULT_FILE, result_to_dict
from jaxorpd.runs.result import Result
from jaxorpd.support.errors import InputError
from jaxorpd.support.files import csv_text, json_text, read_json, replacing, write_atomically

if TYPE_CHECKING:
    from jaxorpd.problem.base import Problem

FRONT_FILE = "front.csv"
CONDITIONS_FILE = "conditions.csv"
NO_SWITCHES = "none"  # in a table, where an empty cell would be a value left out
REPORT_LIST = "report-files.json"
_REPORT_NAMES = ("report.html", "figures", "tables")


def save(
    result: Result,
    study: "Problem",
    folder: str | os.PathLike[str],
    *,
    force: bool = False,
    study_settings: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write ``result.json``, the solved network and its tables, and ``front.csv`` for a front.

    Args:
        study: the study that was solved.
        force: replace an earlier result, and remove those of its files that are not replaced.
        study_settings: what was passed to ``load``, for the record.

    Returns:
        The files written. If one cannot be written, nothing in the folder changes.
    """
    from jaxorpd.problem.base import Problem

    folder, controls = Path(folder), study.shown_controls if isinstance(study, Problem) else ()
    if list(result.best.controls) != [each.name for each in controls]:
        raise InputError(f"save needs the loaded study {result.study!r} that gave this result")
    texts = _network_files(study, result.best.controls) if result.best.converged else {}
    if diverged(result.best):  # The table then tells which conditions do converge.
        texts[CONDITIONS_FILE] = csv_text(conditions_table(condition_results(result.best)))
    if len(result.objectives) > 1:
        texts[FRONT_FILE] = csv_text(_front_table(result))
    record = result_to_dict(result, study)
    record |= {"study_settings": study_settings or {}, "files": list(texts)}
    texts = {RESULT_FILE: json_text(record), **texts}

    _claim(folder, texts, force)
    listing = folder / REPORT_LIST
    earlier = _listed_files(folder / RESULT_FILE) | _listed_files(listing) | {listing}
    stale = earlier - {folder / name for name in texts}
    # The stack unwinds backwards: all is written before anything moves, and result.json moves last.
    with ExitStack() as drafts:
        for name, text in texts.items():
            draft = drafts.enter_context(replacing(folder / name))
            draft.write_bytes(text.encode(errors="replace"))
    _remove(folder, stale)
    return [folder / name for name in texts]


def check_folder(folder: Path, study: "Problem", force: bool) -> None:
    """Raise now, before a long run, whatever saving its result and its report would raise."""
    network_files = _network_files(study, {})
    _claim(folder, [RESULT_FILE, FRONT_FILE, *network_files, *_REPORT_NAMES], force)


def note_report_files(folder: Path, written: Iterable[Path]) -> None:
    """List a report's files, and remove those of an earlier report that it did not write again.

    Only listed files are ever removed, so a user's own figures in the same folder are safe.
    """
    names = sorted(path.relative_to(folder).as_posix() for path in written)
    _remove(folder, _listed_files(folder / REPORT_LIST) - {folder / name for name in names})
    write_atomically(folder / REPORT_LIST, json_text({"format": FORMAT, "files": names}))


def _network_files(study: "Problem", controls: Mapping[str, Any]) -> dict[str, str]:
    from jaxorpd.problem.study import Study

    if not isinstance(study, Study):
        return {}
    x = study.vector(controls)
    tables = {f"{name}.csv": csv_text(table) for name, table in study.tables(x).items()}
    return study.export(x) | tables


def _front_table(result: Result) -> dict[str, list[Any]]:
    front = result.front
    table: dict[str, list[Any]] = {"point": list(range(1, len(front) + 1))}
    table |= {name: [point.objectives[name] for point in front] for name in result.best.objectives}
    table["compromise"] = [point.controls == result.best.controls for point in front]
    for name in result.best.controls:
        table[name] = [NO_SWITCHES if p.controls[name] == () else p.controls[name] for p in front]
    return table


def _claim(folder: Path, names: Iterable[str], force: bool) -> None:
    """Make sure that the folder exists, takes new files, and has none that would be lost."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the result needs a folder")
    present = [name for name in names if os.path.lexists(folder / name)]
    if present and not force:
        held = "an earlier result" if RESULT_FILE in present else ", ".join(present)
        raise InputError(
            f"{folder} already holds {held}. Choose another folder, or overwrite with --force "
            "(force=True in Python)."
        )
    for name in present:
        if (folder / name).is_dir() and name not in _REPORT_NAMES:
            raise InputError(f"{folder / name} is a folder, and the result needs that name")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def _listed_files(listing: Path) -> set[Path]:
    """The files that a listing of ours names, as far as they are inside its folder."""
    try:
        stored = read_json(listing)
        paths = {listing.parent / name for name in stored["files"] if stored["format"] == FORMAT}
        root = listing.parent.resolve()
        return {path for path in paths if path.is_file() and path.resolve().is_relative_to(root)}
    except (ValueError, LookupError, TypeError):
        return set()


def _remove(folder: Path, paths: set[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
    for parent in {path.parent for path in paths} - {folder}:
        with suppress(OSError):  # The folder still holds files.
            parent.rmdir()
