"""One run: check what was asked, search, refine, and report what was found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax

from jaxorpd.analysis.compromise import Compromise, representatives
from jaxorpd.optimizers import fused, loop, plain_loop, registry
from jaxorpd.optimizers.auto import cross_entropy
from jaxorpd.optimizers.discrete.local_search import DiscreteSearch
from jaxorpd.optimizers.outcome import Outcome, Progress, Refinement, no_progress
from jaxorpd.optimizers.own.generators import seeded_globals
from jaxorpd.optimizers.own.plain import PlainFunction
from jaxorpd.optimizers.own.trace_checks import traced_anew
from jaxorpd.optimizers.parameters import whole_number
from jaxorpd.optimizers.polish.refine import Polish
from jaxorpd.optimizers.protocol import AskTell
from jaxorpd.optimizers.search import Search
from jaxorpd.problem.base import Problem
from jaxorpd.problem.condition_results import condition_results, without_condition_results
from jaxorpd.problem.function import Function
from jaxorpd.problem.point import Point
from jaxorpd.problem.study import Study
from jaxorpd.runs import choices
from jaxorpd.runs.bounds import known_bound, with_bound
from jaxorpd.runs.load import load
from jaxorpd.runs.options import RunOptions
from jaxorpd.runs.reporting import as_printed, objective_table, pareto_front
from jaxorpd.runs.result import Result
from jaxorpd.support import devices
from jaxorpd.support.errors import notify
from jaxorpd_kernels import placement

Objectives = str | Function | Sequence[str | Function] | Mapping[str, str | Function]
BestAndFront = tuple[Point, list[Point]]

_LARGEST_SEED = 2**63 - 1
_DISCRETE_PERCENT = 90  # of the refinements' progress, which a discrete search takes


def solve(
    study: Any,
    algorithm: str | AskTell | Callable[..., object] = registry.DEFAULT,
    objectives: Objectives | None = None,
    population: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    preset: str | None = None,
    polish: bool = False,
    bound: bool = False,
    compromise: str | None = None,
    weights: Sequence[float] | None = None,
    keep: int | None = None,
    device: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Minimise one or several objectives of a study. The same seed gives the same result.

    Args:
        study: a problem, or anything that ``jaxorpd.load`` takes.
        algorithm: a name from ``jaxorpd algorithms``, or your own: a plain function, an
            init/ask/tell object, an evosax strategy, the class of either, or "mine.py:name".
        objectives: names, or your own functions of a population; by default the study's own.
        population, iterations: by default the algorithm's own.
        settings: the algorithm's parameters by name.
        preset: "paper" for the budget and the parameters of the algorithm's paper.
        polish: refine the search's result with gradients, as "auto" always does where it can.
        bound: also prove a loss that no setting within the limits can beat, as ``result.bound``.
        compromise: "fuzzy" or "topsis", the rule that picks ``best`` from a front.
        weights: of each objective in that rule; for the objective "weighted", of its terms.
        keep: thin the front to this many representative points.
        device: "cpu" or "gpu".
        progress: called now and then with the iterations done and their total; with a polish,
            with a rough percentage and 100.
    """
    prepared = prepare(study, RunOptions.among(locals()))
    result = prepared.run(seed, progress)
    return with_bound(result, prepared.study) if bound else result


def prepare(study: Any, options: RunOptions) -> "Prepared":
    """Check the options against the study. Nothing is compiled or allocated until the first run."""
    study = study if isinstance(study, Problem) else load(study)
    problem, names = choices.choose_objectives(study, options.objectives)
    options = choices.without_front_options(options, names)
    weights, term_weights = options.weights, {}
    if names == ("weighted",) and weights is not None and problem is study:
        study = problem = choices.with_weights(study, weights)
        term_weights, weights = {"weights": [float(weight) for weight in weights]}, None
    compromise = Compromise.checked(options.compromise or problem.compromise, weights, names)
    chosen = choices.choose_method(problem, len(names), options)
    of_front = {"compromise": compromise.rule, "weights": list(compromise.weights)}
    shown = of_front | {"keep": options.keep} if len(names) > 1 else term_weights
    return Prepared(
        **vars(replace(chosen, settings=chosen.settings | shown)),
        study=study,
        problem=problem,
        objectives=names,
        refinements=choices.choose_refinements(problem, names, chosen, options),
        compromise=compromise,
        keep=options.keep,
        device=options.device,
    )


@dataclass(frozen=True, kw_only=True)
class Prepared(choices.ChosenMethod):
    """A checked run that lacks only its seed. However often it is run, it compiles once."""

    study: Problem
    problem: Problem  # the study, with the user's own objectives if there are any
    objectives: tuple[str, ...]
    refinements: tuple[Refinement, ...]  # They follow the search, in this order.
    compromise: Compromise
    keep: int | None
    device: str | None
    cross_check_front: bool = True  # If False, the slow cross-check covers only `best`.

    @property
    def population(self) -> int:
        return self.space.population

    @property
    def iterations(self) -> int:
        return self.space.iterations

    @property
    def polish(self) -> Polish | None:
        return next((each for each in self.refinements if isinstance(each, Polish)), None)

    @property
    def most_evaluations(self) -> int:
        """The most that the search can take. Refinements stop by themselves, and add their own."""
        return self.population * self.iterations * (1 + (self.method.redraws if self.method else 0))

    @property
    def search(self) -> Search[Any]:
        assert self.method is not None
        return Search(self.problem, self.objectives, self.method, self.compromise)

    @property
    def is_fused(self) -> bool:
        return placement.accelerator_memory() is not None and self.problem.backend == "jax"

    def search_together(
        self, seeds: Sequence[int], progress: Progress = no_progress, width: int = 1
    ) -> list[Outcome]:
        """Search for several seeds at once. A fused loop is compiled for ``width`` seeds."""
        if self.is_fused:
            return fused.run(self.search, seeds, progress, width)
        return loop.run(self.search, seeds, progress)

    def run(self, seed: int = 0, progress: Progress | None = None) -> Result:
        seed = whole_number("seed", seed, 0, _LARGEST_SEED)
        progress = progress or no_progress
        searching = refining = progress
        if self.refinements:
            # `auto` spends its time in the polish, and other methods in their search.
            share = 50 if self.method else 10
            searching, refining = _between(progress, 0, share), _between(progress, share, 100)
        with devices.using(self.device):
            return self.finish(self._search(seed, searching), seed, refining)

    def finish(self, searched: Outcome, seed: int, progress: Progress = no_progress) -> Result:
        """Refine the search's outcome, and choose among its points as they will be printed."""
        if self.method and (remark := self.method.remark(searched.history)):
            notify(remark)
        outcome = self._refined(searched, seed, progress)
        unpolished = None
        if outcome is not searched:
            unpolished, _ = self._chosen(as_printed(self.problem, searched.best, self.objectives))
        points = as_printed(self.problem, outcome.best, self.objectives)
        best, front = self._cross_checked(*self._chosen(points))
        if self.study.conditions and not all(map(condition_results, [best, *front])):
            best, front = self._with_conditions_for_best_alone(best, front)
        if outcome.conflict and not best.feasible:
            best = replace(best, details=best.details | {"conflict": outcome.conflict})
        return Result(
            study=self.problem.name,
            algorithm=self.algorithm,
            objectives=self.objectives,
            seed=seed,
            population=self.population,
            iterations=self.iterations,
            settings=dict(self.settings),
            evaluations=outcome.evaluations,
            seconds=outcome.seconds,
            compile_seconds=outcome.compile_seconds,
            device=self.device or jax.default_backend(),
            units={name: self.problem.objectives[name].unit for name in best.objectives},
            initial=self.problem.points(self.problem.initial[None], self.objectives)[0],
            best=best,
            front=front,
            history=outcome.history,
            fronts=self._fronts(outcome, points),
            unpolished=unpolished,
            best_known=dict(self.problem.best_known),
            known_bound=known_bound(self.study),
            backend=self.problem.backend,
            interrupted=outcome.interrupted,
        )

    def _search(self, seed: int, progress: Progress) -> Outcome:
        if self.method is None:
            assert self.polish is not None
            return cross_entropy(self.polish.problem, self.objectives, self.space, seed, progress)
        if not self.method.draws_on_host:
            return self.search_together([seed], progress)[0]
        with seeded_globals(seed):
            if isinstance(self.method, PlainFunction):
                return plain_loop.run(self.search, seed, progress)
            with traced_anew():
                return loop.run(self.search, [seed], progress)[0]

    def _refined(self, outcome: Outcome, seed: int, progress: Progress) -> Outcome:
        done = 0
        for refine in self.refinements:
            if not outcome.interrupted:
                end = _DISCRETE_PERCENT if isinstance(refine, DiscreteSearch) else 100
                outcome, done = refine(outcome, seed, _between(progress, done, end)), end
        if done == _DISCRETE_PERCENT and not outcome.interrupted:
            progress(100, 100)
        return outcome

    def _fronts(self, outcome: Outcome, points: list[Point]) -> tuple[dict[str, Any], ...]:
        """The search's snapshots, and last the front as it is reported, before `keep` thins it."""
        if len(self.objectives) == 1:
            return ()
        table = objective_table(pareto_front(points, self.objectives), self.objectives)
        earlier = (each for each in outcome.fronts if each["evaluations"] < outcome.evaluations)
        return *earlier, {"evaluations": outcome.evaluations, "objectives": table.tolist()}

    def _chosen(self, points: list[Point]) -> BestAndFront:
        """The point to recommend, and the front."""
        front = pareto_front(points, self.objectives)
        if not front:
            return points[0], []
        costs = objective_table(front, self.objectives)
        best = int(self.compromise(costs))
        rows = representatives(costs, self.keep or len(front), including=best)
        return front[best], [front[row] for row in rows]

    def _with_conditions_for_best_alone(self, best: Point, front: list[Point]) -> BestAndFront:
        """Keep the results per condition only in ``best``. A long front has no room for them."""
        x = self.problem.vector(best.controls)[None]
        whole = replace(best, details=best.details | self.problem.points(x)[0].details)
        return whole, [whole if each is best else without_condition_results(each) for each in front]

    def _cross_checked(self, best: Point, front: list[Point]) -> BestAndFront:
        if not isinstance(self.study, Study):
            return best, front
        if not front:
            return self.study.cross_checked([best])[0], []
        position, checked = front.index(best), list(front)
        rows = slice(None) if self.cross_check_front else slice(position, position + 1)
        checked[rows] = self.study.cross_checked(front[rows])
        if len(pareto_front(checked, self.objectives)) < len(checked):
            return self._chosen(checked)  # The cross-check found a point infeasible.
        return checked[position], checked


def _between(progress: Progress, start: int, end: int) -> Progress:
    """Report one stage's progress as the percentages from ``start`` to ``end`` of the whole."""
    return lambda done, total: progress(start + (end - start) * done // total, 100)
