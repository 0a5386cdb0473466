"""Expands a sweep file into its list of runs, and finds every error in it before any run."""

import dataclasses
import hashlib
import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxorpd import __version__
from jaxorpd.optimizers import registry
from jaxorpd.problem.study import Study
from jaxorpd.published.papers import PAPERS
from jaxorpd.runs.bounds import whole_bound
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.solve import Prepared, prepare
from jaxorpd.support.errors import InputError, notify, unknown_name
from jaxorpd.support.settings_file import Key, SettingsFile
from jaxorpd.sweeps.entries import Algorithms, Entry, Studies
from jaxorpd.sweeps.file import MOST_RUNS, VERSION, Experiment, Options, SweepFile, located
from jaxorpd.sweeps.store import Group, Manifest
from jaxorpd.sweeps.worker import Job

Source = str | os.PathLike[str] | Mapping[str, Any]  # a sweep file, or a dict with its keys
DEFAULT_SEEDS = 10
_DEFAULT = (None,)  # The algorithm chooses this size.


@dataclass(frozen=True)
class RunList:
    manifest: Manifest
    jobs: Mapping[str, Job]  # by key


def list_runs(source: Source) -> RunList:
    """Check a sweep file, or a dict with the same keys. Nothing is compiled or written."""
    if isinstance(source, Mapping):
        return _RunListBuilder(SettingsFile(data=source)).build()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a sweep is a .toml file or a dict, not a {type(source).__name__}")
    return _RunListBuilder(SettingsFile.read(os.fspath(source))).build()


class _Block:
    """One of ``[[experiments]]``, with the file's top-level keys wherever it has none."""

    def __init__(self, file: SettingsFile, top: Experiment, block: Experiment, place: Key) -> None:
        self._file, self._place, self._keys = file, place, block.model_fields_set
        inherited = Experiment.model_fields.keys() - self._keys
        if self._keys & {"iterations", "evaluations"}:  # Either replaces both of the top level.
            inherited -= {"iterations", "evaluations"}
        self.values = block.model_copy(update={name: getattr(top, name) for name in inherited})

    def key(self, name: str) -> Key:
        return [*self._place, name] if name in self._keys else [name]

    def required(self, name: str) -> list[Any]:
        if getattr(self.values, name) is None:
            raise self._file.error([*self._place, name], "it is required")
        return getattr(self.values, name)


class _RunListBuilder:
    def __init__(self, file: SettingsFile) -> None:
        self.file = file
        self.sweep = file.validate(SweepFile, VERSION)
        self.studies = Studies(file, self.sweep.study_settings)
        self.algorithms = Algorithms(file, self.sweep.settings)
        self.groups: dict[tuple[Any, ...], Group] = {}
        self.jobs: dict[str, Job] = {}
        self.columns: dict[str, None] = {}  # an ordered set
        self.skipped: dict[str, None] = {}  # an ordered set of sentences
        self.polished = False

    def build(self) -> RunList:
        sweep = self.sweep
        if sweep.paper is not None and sweep.paper not in PAPERS:
            raise self.file.error(["paper"], unknown_name("paper", sweep.paper, PAPERS))
        for number, block in enumerate(sweep.experiments or [Experiment()]):
            place: Key = ["experiments", number] if sweep.experiments else []
            self._add_experiment(_Block(self.file, sweep, block, place))
        self._check_all_used("settings", "algorithms", self.algorithms.names)
        self._check_all_used("study_settings", "studies", self.studies.entries)
        if not self.groups:
            raise self.file.error([], f"there is nothing to run: {next(iter(self.skipped))}")
        studies = {group.study: self.jobs[group.key].study for group in self.groups.values()}
        manifest = Manifest(
            title=sweep.title,
            paper=sweep.paper,
            groups=tuple(self.groups.values()),
            columns=tuple(self.columns),
            polished=self.polished,
            skipped=tuple(self.skipped),
            reference_fronts=self.studies.reference_fronts(sweep.reference_fronts),
            bounds={k: whole_bound(study) for k, study in studies.items()} if sweep.bound else {},
        )
        for sentence in self.skipped:
            notify(sentence)
        return RunList(manifest, self.jobs)

    def _check_all_used(self, table: str, listing: str, entries: list[str]) -> None:
        for name in getattr(self.sweep, table):
            if name not in entries:
                cause = unknown_name(f"entry of `{listing}`", name, entries)
                raise self.file.error([table, name], cause)

    def _add_experiment(self, block: _Block) -> None:
        if block.values.evaluations and block.values.iterations:
            raise self.file.error(block.key("evaluations"), "give it or `iterations`, not both")
        for number, source in enumerate(block.required("studies")):
            label, study = self.studies.load(source, [*block.key("studies"), number])
            for names in block.values.objectives or [list(study.default_objectives)]:
                with located(self.file, block.key("objectives"), f"for {label}: "):
                    objectives = study.check_objectives(names)
                for written in block.required("algorithms"):
                    entry = self.algorithms.read(written, block.key("algorithms"))
                    try:
                        self._add_algorithm(block, label, study, objectives, entry)
                    except registry.TooManyObjectives:
                        why = f"{entry.name} minimises one objective, so it is skipped for "
                        self.skipped[why + "+".join(objectives)] = None

    def _add_algorithm(
        self, block: _Block, label: str, study: Study, objectives: tuple[str, ...], entry: Entry
    ) -> None:
        name, algorithm, specific, parameters, place = entry
        plain = self.sweep.model_dump(include=set(Options.model_fields))
        plain |= specific.model_dump(include=set(Options.model_fields), exclude_unset=True)
        options = RunOptions(algorithm, objectives, settings=parameters, **plain)
        budget = None if specific.iterations else block.values.evaluations
        populations = specific.population or block.values.population or _DEFAULT
        lengths = specific.iterations or block.values.iterations or _DEFAULT
        for population, iterations in itertools.product(populations, lengths):
            sized = dataclasses.replace(options, population=population, iterations=iterations)
            with located(self.file, place, f"{name} on {label}: "):
                if budget:
                    iterations = _iterations_within(budget, prepare(study, sized))
                    sized = dataclasses.replace(sized, iterations=iterations)
                prepared = prepare(study, sized)
            group = Group(
                study=label,
                algorithm=name,
                objectives=objectives,
                population=prepared.population,
                iterations=prepared.iterations,
                key=_key(study, prepared),
                seeds=tuple(block.values.seeds or range(DEFAULT_SEEDS)),
            )
            self._add_group(group)
            self.jobs[group.key] = Job(study, sized)
            self.columns |= dict.fromkeys(study.shown_objectives(objectives))
            self.polished |= prepared.polish is not None

    def _add_group(self, group: Group) -> None:
        """A group that is asked for twice runs once, with the seeds of both."""
        name = (group.study, group.algorithm, group.key)
        earlier = self.groups[name].seeds if name in self.groups else ()
        seeds = tuple(dict.fromkeys([*earlier, *group.seeds]))
        self.groups[name] = dataclasses.replace(group, seeds=seeds)
        if sum(len(each.seeds) for each in self.groups.values()) > MOST_RUNS:
            raise self.file.error([], f"a sweep holds at most {MOST_RUNS:,} runs")


def _iterations_within(budget: int, prepared: Prepared) -> int:
    each = prepared.most_evaluations // prepared.iterations
    if budget < each:
        raise InputError(f"a budget of {budget} evaluations is less than one iteration's {each}")
    if each > prepared.population:
        notify(
            f"{prepared.algorithm} may draw infeasible candidates again. Its iterations are set so "
            "that it never exceeds the budget, and it may use less."
        )
    if prepared.polish:
        notify(
            f"the budget of evaluations limits the search of {prepared.algorithm}, but not its "
            "polish. The column `evaluations` counts both."
        )
    # The short search of `auto` only finds starts for its polish, and gains nothing from more.
    return budget // each if prepared.method else min(budget // each, prepared.iterations)


def _key(study: Study, prepared: Prepared) -> str:
    """The hash that names a group's stored runs. Changing its inputs orphans them."""
    inputs = [
        *(__version__, study.fingerprint, prepared.algorithm, prepared.objectives),
        *(prepared.population, prepared.iterations, prepared.settings, bool(prepared.polish)),
    ]
    return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:20]
