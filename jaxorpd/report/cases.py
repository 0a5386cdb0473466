"""A sweep's stored runs, sorted into cases, with only what statistics and charts need of each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxorpd.analysis.metrics import Front, front_metrics, hypervolumes, reference_front
from jaxorpd.problem.bound import LossBound
from jaxorpd.problem.point import Point
from jaxorpd.report.stored import front_values, objective_values, snapshots
from jaxorpd.runs.result import Result
from jaxorpd.sweeps.store import Group, Manifest, read_run


@dataclass(frozen=True)
class Trial:
    """One run: a method with one seed."""

    file: Path
    seed: int
    point: Point  # the best point, or the compromise
    settings: dict[str, Any]
    best: Float[np.ndarray, " objective"]
    unpolished: Float[np.ndarray, " objective"] | None  # infinite if that point was infeasible
    front: Float[np.ndarray, "point objective"]
    history: dict[str, np.ndarray]
    evaluations: int
    seconds: float
    metrics: dict[str, float] = field(default_factory=dict)  # of a feasible run's front
    snapshots: dict[int, Front] = field(default_factory=dict)  # of the front, by evaluations
    volumes: dict[int, float] = field(default_factory=dict)  # of the snapshots

    @property
    def feasible(self) -> bool:
        return self.point.feasible

    @property
    def rank(self) -> tuple[float, float]:
        """The key to sort runs by. Among infeasible runs, the least-violating comes first."""
        return self.score, self.history["violation"][-1]

    @property
    def score(self) -> float:
        """What runs are ranked by, least first: the objective, or minus the hypervolume."""
        if not self.feasible:
            return np.inf
        return -self.metrics["hypervolume"] if self.metrics else float(self.best[0])


@dataclass(frozen=True)
class Method:
    """An algorithm at one population and number of iterations, with its runs."""

    name: str
    style_index: int  # the number of its colour and marker, the same in every case
    group: Group
    trials: list[Trial]

    @property
    def scores(self) -> Float[np.ndarray, " run"]:
        return np.array([trial.score for trial in self.trials])

    @property
    def feasible(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.feasible]

    @property
    def best_trial(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.rank)

    @property
    def settings(self) -> dict[str, Any]:
        return self.trials[0].settings

    @property
    def polished(self) -> bool:
        return any(trial.unpolished is not None for trial in self.trials)

    def values(self, column: int = 0) -> Float[np.ndarray, " run"]:
        """An objective at each run's reported point; infinite for an infeasible run."""
        return np.array([t.best[column] if t.feasible else np.inf for t in self.trials])

    def unpolished_values(self, column: int = 0) -> Float[np.ndarray, " run"]:
        pairs = zip(self.trials, self.values(column), strict=True)
        return np.array([v if t.unpolished is None else t.unpolished[column] for t, v in pairs])

    def metric(self, name: str) -> Float[np.ndarray, " run"]:
        """A metric of each run's front; infinite for a run that has none."""
        return np.array([trial.metrics.get(name, np.inf) for trial in self.trials])


@dataclass(frozen=True)
class Case:
    """A study with a set of objectives. Methods are compared within a case."""

    study: str
    objectives: tuple[str, ...]
    units: dict[str, str]
    best_known: dict[str, float]
    methods: list[Method]
    reference: str = ""  # where the front metrics' reference comes from
    bound: LossBound | None = None

    @property
    def multi_objective(self) -> bool:
        return len(self.objectives) > 1

    @property
    def title(self) -> str:
        return f"{self.study}: {', '.join(self.objectives)}"

    @property
    def measure(self) -> str:
        """The name of what the runs are ranked by."""
        return "hypervolume" if self.multi_objective else self.objectives[0]

    @property
    def trials(self) -> list[Trial]:
        return [trial for method in self.methods for trial in method.trials]

    def least_loss(self) -> float | None:
        """The least loss of any feasible point of any run. None unless loss is minimised."""
        if "loss" not in self.objectives:
            return None
        fronts = (trial.front for trial in self.trials if trial.feasible)
        column = self.objectives.index("loss")
        return min((float(front[:, column].min()) for front in fronts if len(front)), default=None)

    def best_run(self) -> tuple[Method, Trial]:
        method = min(self.methods, key=lambda each: each.best_trial.rank)
        return method, method.best_trial


def read_cases(folder: Path, manifest: Manifest) -> list[Case]:
    """Read a sweep's cases, leaving out the cases and methods that have no finished run."""
    groups: dict[tuple[str, tuple[str, ...]], list[Group]] = defaultdict(list)
    for group in manifest.groups:
        groups[group.study, group.objectives].append(group)
    studies = list(dict.fromkeys(study for study, _ in groups))
    ordered = sorted(groups, key=lambda case: studies.index(case[0]))
    styles: dict[str, int] = {}  # each method's style index, by its name
    cases = [_read_case(folder, manifest, groups[case], styles) for case in ordered]
    return [case for case in cases if case]


def _read_case(
    folder: Path, manifest: Manifest, groups: Sequence[Group], styles: dict[str, int]
) -> Case | None:
    methods, last = [], None
    for group in groups:
        trials = []
        for seed in group.seeds:
            if result := read_run(group.run_file(folder, seed)):
                trials.append(_trial(group.run_file(folder, seed), result))
                last = result
        if trials:
            name = _name(group, groups)
            methods.append(Method(name, styles.setdefault(name, len(styles)), group, trials))
    if last is None:
        return None
    study, objectives = groups[0].study, groups[0].objectives
    given = manifest.reference_fronts.get(study, {})
    reference = _measure_fronts(methods, objectives, given) if len(objectives) > 1 else ""
    bound = manifest.bounds.get(study) or last.known_bound
    return Case(study, objectives, last.units, last.best_known, methods, reference, bound)


def _trial(file: Path, result: Result) -> Trial:
    unpolished = None
    if point := result.unpolished:
        unpolished = np.where(point.feasible, objective_values(point, result.objectives), np.inf)
    return Trial(
        file=file,
        seed=result.seed,
        point=result.best,
        settings=result.settings,
        best=objective_values(result.best, result.objectives),
        unpolished=unpolished,
        front=front_values(result),
        history=_with_polish(result) if result.unpolished else result.history,
        evaluations=result.evaluations,
        seconds=result.seconds,
        snapshots=snapshots(result),
    )


def _with_polish(result: Result) -> dict[str, np.ndarray]:
    """The history with one more row, for the point that the polish ended at."""
    history = {name: np.concatenate([rows, rows[-1:]]) for name, rows in result.history.items()}
    history["evaluations"][-1] = result.evaluations
    history["best"][-1] = objective_values(result.best, result.objectives)
    if result.best.feasible:
        history["violation"][-1] = 0
    return history


def _name(group: Group, groups: Sequence[Group]) -> str:
    """The algorithm's name, and whichever of its sizes the sweep varies."""
    siblings = [each for each in groups if each.algorithm == group.algorithm]
    parts = [group.algorithm]
    if len({each.population for each in siblings}) > 1:
        parts.append(f"population {group.population}")
    sizes = {(each.population, each.iterations) for each in siblings}
    if len(sizes) > len({population for population, _ in sizes}):
        parts.append(f"{group.iterations} iterations")
    return ", ".join(parts)


def _measure_fronts(
    methods: Sequence[Method], objectives: tuple[str, ...], given: dict[str, list[float]]
) -> str:
    """Fill in the trials' metrics, and return a phrase that names the reference front."""
    trials = [trial for method in methods for trial in method.trials]
    feasible = [trial for trial in trials if trial.feasible]
    if not feasible:
        return ""
    is_given = set(objectives) <= set(given)
    fronts = [np.transpose([given[name] for name in objectives])] if is_given else None
    reference = reference_front(fronts or [trial.front for trial in feasible])
    for trial in feasible:
        trial.metrics.update(front_metrics(trial.front, reference))
    for trial in trials:
        volumes = hypervolumes(trial.snapshots.values(), reference)
        trial.volumes.update(zip(trial.snapshots, volumes, strict=True))
    source = "the given front" if is_given else "all runs' fronts together"
    return f"the {len(reference)} non-dominated points of {source}"
