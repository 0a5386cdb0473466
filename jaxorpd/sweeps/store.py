"""A sweep's folder. Every file in it is replaced whole, so none is ever seen half written.

sweep.json                       what the latest sweep file asks for
runs/KEY/seed-N.json             a finished run, in the format of result.json
runs/KEY/seed-N.error.txt        why that run failed, until it succeeds
runs.csv                         the finished runs that sweep.json asks for
"""

import dataclasses
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from jaxorpd.problem.bound import LossBound, read_bound
from jaxorpd.runs.record import RESULT_FILE, result_from_dict
from jaxorpd.runs.result import Result
from jaxorpd.support import files
from jaxorpd.support.errors import InputError, notify

MANIFEST_FILE, TABLE_FILE, RUNS_FOLDER = "sweep.json", "runs.csv", "runs"
FORMAT, VERSION = "jaxorpd-sweep", 1
_LOCK_FILE = ".lock"
_DRAFTS = "." + "[0-9a-f]" * 32 + ".tmp"
_TABLE_TIME_SHARE = 0.05  # At most this share of a sweep's time goes into rewriting the table.


@dataclass(frozen=True)
class Group:
    """Runs that differ only in their seed, and so share one compilation."""

    study: str
    algorithm: str  # as the sweep file names it
    objectives: tuple[str, ...]
    population: int
    iterations: int
    key: str  # a hash of everything but the seed that decides a result
    seeds: tuple[int, ...]

    def run_file(self, folder: Path, seed: int) -> Path:
        return folder / RUNS_FOLDER / self.key / f"seed-{seed}.json"

    def error_file(self, folder: Path, seed: int) -> Path:
        return self.run_file(folder, seed).with_suffix(".error.txt")


@dataclass(frozen=True)
class Failure:
    group: Group
    seed: int
    cause: str

    def __str__(self) -> str:
        run = f"{self.group.algorithm} on {self.group.study} ({'+'.join(self.group.objectives)})"
        return f"{run}, seed {self.seed}: {self.cause}"


@dataclass(frozen=True)
class Manifest:
    title: str
    paper: str | None
    groups: tuple[Group, ...]
    columns: tuple[str, ...]  # the objectives that the table shows
    polished: bool = False
    skipped: tuple[str, ...] = ()  # a sentence for each pairing that cannot run
    # By study, a column of values for each objective.
    reference_fronts: dict[str, dict[str, list[float]]] = dataclasses.field(default_factory=dict)
    bounds: dict[str, LossBound] = dataclasses.field(default_factory=dict)  # by study, if asked for

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST_FILE
        stored = files.read_json(path)
        files.check_format(stored, FORMAT, VERSION, path)
        try:
            groups = tuple(Group(**_with_tuples(group)) for group in stored["groups"])
            stored["bounds"] = {k: read_bound(v) for k, v in stored.get("bounds", {}).items()}
            fields = {field.name: stored[field.name] for field in dataclasses.fields(cls)}
            if not all(group.key.isalnum() for group in groups):
                raise TypeError("a key is not a hash")
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error}") from None
        return cls(**_with_tuples(fields | {"groups": groups}))

    def failures(self, folder: Path) -> list[Failure]:
        """The failed runs, each with the first line of its error file, which is the cause."""
        return [
            Failure(group, seed, path.read_text("utf-8", "replace").partition("\n")[0])
            for group in self.groups
            for seed in group.seeds
            if (path := group.error_file(folder, seed)).is_file()
            and not group.run_file(folder, seed).is_file()
        ]


def read_run(path: Path) -> Result | None:
    """The stored run, or None if there is none that can be read."""
    if not path.is_file():
        return None
    try:
        return result_from_dict(files.read_json(path), path)
    except InputError as error:
        notify(f"a stored run counts as missing: {error}")
        return None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock the folder against other sweeps. The system unlocks it if this process dies."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a sweep needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK_FILE, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another sweep is running in {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        _check_no_foreign_files(folder)
        yield
    finally:
        lock.release()


class Store:
    """Writes a sweep into a folder that the caller has ``locked``."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._lines: dict[tuple[int, int], str] = {}  # the table's lines, by group number and seed
        self._table_due = 0.0
        self.table_is_held = False  # Another program has it open, so it lags behind the runs.
        for draft in [*folder.glob(_DRAFTS), *folder.glob(f"{RUNS_FOLDER}/*/{_DRAFTS}")]:
            draft.unlink(missing_ok=True)
        for number, group in enumerate(manifest.groups):
            for seed in group.seeds:
                if result := read_run(group.run_file(folder, seed)):
                    self._lines[number, seed] = self._line(group, result)
        stored = {"format": FORMAT, "version": VERSION} | dataclasses.asdict(manifest)
        files.write_atomically(folder / MANIFEST_FILE, files.json_text(stored))
        self.write_table()

    @property
    def finished(self) -> int:
        return len(self._lines)

    def missing(self) -> list[tuple[str, int]]:
        """The key and seed of each run to do. Two names for the same inputs share their runs."""
        wanted = [
            (group.key, seed)
            for number, group in enumerate(self.manifest.groups)
            for seed in group.seeds
            if (number, seed) not in self._lines
        ]
        return list(dict.fromkeys(wanted))

    def add(self, key: str, seed: int, record: Mapping[str, Any]) -> None:
        groups = self._groups(key, seed)
        first = next(iter(groups.values()))
        _write(first.run_file(self.folder, seed), files.json_text(record, indent=None))
        first.error_file(self.folder, seed).unlink(missing_ok=True)
        result = result_from_dict(record)
        for number, group in groups.items():
            self._lines[number, seed] = self._line(group, result)
        if time.monotonic() >= self._table_due:
            self.write_table()

    def add_failure(self, key: str, seed: int, cause: str) -> None:
        first = next(iter(self._groups(key, seed).values()))
        first.run_file(self.folder, seed).unlink(missing_ok=True)  # Any such file was unreadable.
        _write(first.error_file(self.folder, seed), cause)

    def table_text(self) -> str:
        header = files.csv_text(dict.fromkeys(self._columns(), ()))
        return header + "".join(self._lines[place] for place in sorted(self._lines))

    def write_table(self) -> None:
        began = time.process_time()
        try:
            files.write_atomically(self.folder / TABLE_FILE, self.table_text())
            self.table_is_held = False
        except files.HeldOpenError:
            if not self.table_is_held:
                notify(
                    f"{self.folder / TABLE_FILE} cannot be updated while another program has it "
                    "open. The sweep goes on, and stores every run. Close the file, and if the "
                    "sweep has ended by then, repeat the command"
                )
            self.table_is_held = True
        self._table_due = time.monotonic() + (time.process_time() - began) / _TABLE_TIME_SHARE

    def _groups(self, key: str, seed: int) -> dict[int, Group]:
        groups = enumerate(self.manifest.groups)
        return {n: group for n, group in groups if group.key == key and seed in group.seeds}

    def _columns(self) -> list[str]:
        names = self.manifest.columns
        unpolished = ["feasible", *names] if self.manifest.polished else []
        return [
            *("study", "algorithm", "objectives", "population", "iterations", "seed"),
            *("feasible", "evaluations", "seconds", *names),
            *(f"unpolished_{name}" for name in unpolished),
            *("front_size", "device", "file"),
        ]

    def _line(self, group: Group, result: Result) -> str:
        cells: dict[str, Any] = result.best.objectives | {
            "study": group.study,
            "algorithm": group.algorithm,
            "objectives": "+".join(group.objectives),
            "population": group.population,
            "iterations": group.iterations,
            "seed": result.seed,
            "feasible": result.best.feasible,
            "evaluations": result.evaluations,
            "seconds": result.seconds,
            "front_size": len(result.front),
            "device": result.device,
            "file": group.run_file(Path(), result.seed).as_posix(),
        }
        if unpolished := result.unpolished:
            figures = unpolished.objectives | {"feasible": unpolished.feasible}
            cells |= {f"unpolished_{name}": value for name, value in figures.items()}
        text = files.csv_text({name: [cells.get(name)] for name in self._columns()})
        return text.partition("\n")[2]


def _check_no_foreign_files(folder: Path) -> None:
    """Refuse a folder in which a sweep would overwrite something that no sweep wrote."""
    if (manifest := folder / MANIFEST_FILE).exists():
        files.check_format(files.read_json(manifest), FORMAT, VERSION, manifest)
        return
    for name in (RESULT_FILE, TABLE_FILE, "report.html"):
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder} holds a {name}, but no {MANIFEST_FILE}. Choose another folder."
            )


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write_atomically(path, text)


def _with_tuples(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(each) if isinstance(each, list) else each for name, each in fields.items()}
