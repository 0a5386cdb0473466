"""The charts that compare a case's entrants over their runs."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxorpd.analysis.statistics import Weibull, quartiles
from jaxorpd.report.cases import Case, Entrant, Trial
from jaxorpd.report.content import (
    Axis,
    Band,
    Box,
    Chart,
    Layer,
    Panel,
    Rule,
    Series,
    Style,
    line_style,
    point_style,
)
from jaxorpd.report.figures.history import (
    EVALUATIONS,
    HYPERVOLUME,
    ITERATION,
    JUMPS,
    NO_SNAPSHOTS,
    SIZES,
    bound_rules,
)
from jaxorpd.report.stored import titled
from jaxorpd.report.tables.case_tables import METRICS, with_unpolished

_MOST_STEPS = 200
_WIDEST_LINEAR = 4  # the ratio of two budgets, beyond which the shorter curve would be squeezed
_LEAST_GAP = 1e-3  # per cent; the limits' tolerances alone can be worth as much
_BANDS = "Lines are medians over the runs, and bands span the quartiles."
_FEWEST_FOR_A_BOX = 5
_BOXES = (
    "Dots are runs. A box spans the quartiles and its whiskers the range; it needs "
    f"{_FEWEST_FOR_A_BOX} feasible runs."
)

Steps = Float[np.ndarray, " step"]
Curve = Callable[[Trial], tuple[Steps, Steps]]  # evaluations or iterations, and a value at each


def convergence_charts(case: Case) -> Iterator[Chart | str]:
    trials = [trial for entrant in case.entrants for trial in entrant.trials]
    if not any(trial.feasible for trial in trials):
        yield "There is no figure of convergence: no run is feasible."
    elif any(trial.volumes for trial in trials):
        yield from _hypervolume_charts(case)
    else:
        yield from [NO_SNAPSHOTS.format("these runs have")] * case.several
        yield from _objective_charts(case)
    if not all(trial.feasible for trial in trials):
        yield _feasibility_chart(case)


def _hypervolume_charts(case: Case) -> Iterator[Chart | str]:
    def curve(trial: Trial) -> tuple[Steps, Steps]:
        return np.array(list(trial.volumes)), np.array(list(trial.volumes.values()))

    stored = [each for each in case.entrants if all(trial.volumes for trial in each.trials)]
    if layers := _bands(stored, curve, at_first=0.0):
        caption = (
            f"The hypervolume of the front so far on {case.study}, as a share of the reference's. "
            f"{_BANDS} It is 0 until a run has a feasible point near the reference."
        )
        spent = [trial.evaluations for each in stored for trial in each.trials]
        x = dataclasses.replace(EVALUATIONS, log=max(spent) > _WIDEST_LINEAR * min(spent))
        yield Chart("convergence", caption, [Panel(x, HYPERVOLUME, layers)])
    if older := [each.name for each in case.entrants if each.name not in {s.name for s in stored}]:
        yield NO_SNAPSHOTS.format(f"runs of {'; '.join(older)} have")


def _objective_charts(case: Case) -> Iterator[Chart | str]:
    panels = []
    for column, objective in enumerate(case.objectives):
        layers = _bands(case.entrants, _feasible_best(column, by_evaluations=not case.several))
        layers += bound_rules("y", case.bound, objective) if layers else []
        if layers and not case.several and objective in case.best_known:
            layers.append(Rule("y", case.best_known[objective], "Best known"))
        x = ITERATION if case.several else EVALUATIONS
        panels.append(Panel(x, Axis(titled(objective, case.units)), layers))
    if panels[0].layers:
        what = "The compromise's objectives" if case.several else "The best feasible point so far"
        caption = (
            f"{what} on {case.study}. {f'{JUMPS} ' * case.several}{_BANDS} Runs with no feasible "
            "point rank last, so a line starts once most runs have one, and a band beyond three "
            "quarters."
        )
        yield Chart("convergence", caption, panels, columns=min(len(panels), 3))
    if missing := [e.name for e in case.entrants if not _bands([e], _feasible_best(0))]:
        yield (
            f"There is no line of convergence for {'; '.join(missing)}: it needs more than half "
            "of the runs to be feasible."
        )


def size_charts(case: Case) -> Iterator[Chart]:
    panels = [
        Panel(ITERATION, Axis(f"Points in the {title.lower()}", whole=True), layers)
        for name, title in SIZES.items()
        if (layers := _bands(case.entrants, _column(name, by_evaluations=False), ends=False))
    ]
    if panels:
        caption = f"Points kept in each iteration on {case.study}. {_BANDS}"
        yield Chart("archive-size", caption, panels, columns=len(panels), height=2.2)


def box_chart(case: Case) -> Chart:
    if case.several:
        titles = {name: METRICS[name] for name in ("hypervolume", "igd_plus")}
        panels = [
            _box_panel([(e.name, e.look, e.metric(name)) for e in case.entrants], Axis(title))
            for name, title in titles.items()
        ]
    else:
        (objective,) = case.objectives
        rules = bound_rules("x", case.bound, objective)
        rules += [Rule("x", v, "Best known") for k, v in case.best_known.items() if k == objective]
        axis = Axis(titled(objective, case.units))
        panels = [_box_panel(list(with_unpolished(case)), axis, rules)]
    caption = (
        f"The feasible runs on {case.study}. {_BOXES} In brackets, the feasible runs and all runs."
    )
    names = panels[0].y.names
    wide = max(map(len, names)) > 26
    return Chart("box-plot", caption, panels, len(panels), wide, height=0.9 + 0.3 * len(names))


def gap_charts(case: Case) -> Iterator[Chart | str]:
    """Logarithmic axes tell apart the entrants that all but reach the best known value."""
    known = case.best_known.get(case.objectives[0])
    samples = list(with_unpolished(case))
    if not known or len(samples) < 2:
        lack = "a second algorithm" if known else f"a best known {case.objectives[0]} in the study"
        yield f"There is no figure of the gap: it needs {lack}."
        return

    def gap(values: np.ndarray) -> np.ndarray:
        return np.maximum(100 * (values - known) / abs(known), _LEAST_GAP)

    def curve(trial: Trial) -> tuple[Steps, Steps]:
        steps, values = _feasible_best(0)(trial)
        return steps, gap(values)

    axis = Axis("Gap to the best known (%)", log=True)
    lines = _bands(case.entrants, curve)
    boxes = _box_panel([(name, look, gap(values)) for name, look, values in samples], axis)
    panels = [Panel(EVALUATIONS, axis, lines), boxes] if lines else [boxes]
    caption = (
        f"The gap to the best known {case.objectives[0]} on {case.study}, as the search goes and "
        f"at its end. Gaps below {_LEAST_GAP:g} % are drawn at that value. {_BANDS} {_BOXES}"
    )
    yield Chart("gap", caption, panels, len(panels), height=max(2.5, 0.9 + 0.25 * len(samples)))


def weibull_chart(case: Case, fits: dict[int, Weibull]) -> Chart:
    """A panel each, since one entrant's spread can be a thousand times another's."""
    panels = []
    for number, fit in fits.items():
        entrant = case.entrants[number]
        sample = np.sort([trial.best[0] for trial in entrant.feasible])
        x = sample[0] + np.ptp(sample) * np.linspace(0, 1, 100) ** 2
        fitted = dataclasses.replace(line_style(0), color="#000000", width=1.0)
        shares = (np.arange(len(sample)) + 0.5) / len(sample)
        layers = [
            Series(sample, shares, point_style(entrant.look)),
            Series(x, fit.cdf(x), fitted, "Weibull fit"),
        ]
        axes = (
            Axis(titled(case.objectives[0], case.units)),
            Axis("Cumulative share of runs", limits=(0, 1.03)),
        )
        panels.append(Panel(*axes, layers, title=entrant.name))
    caption = f"The distribution of the feasible runs on {case.study}, and its Weibull fit."
    return Chart(
        "weibull",
        caption,
        panels,
        columns=2 if len(panels) == 4 else min(len(panels), 3),
        height=2.2,
    )


def _feasible_best(column: int, by_evaluations: bool = True) -> Curve:
    def curve(trial: Trial) -> tuple[Steps, Steps]:
        steps, violation = _column("violation", by_evaluations)(trial)
        return steps, np.where(violation == 0, trial.history["best"][:, column], np.inf)

    return curve


def _column(name: str, by_evaluations: bool = True) -> Curve:
    def curve(trial: Trial) -> tuple[Steps, Steps]:
        spent = trial.history["evaluations"]
        steps = spent if by_evaluations else np.arange(len(spent)) + 1
        return steps, trial.history.get(name, np.full(len(steps), np.inf))

    return curve


def _bands(
    entrants: Sequence[Entrant], curve: Curve, ends: bool = True, at_first: float = np.inf
) -> list[Layer]:
    """With ``ends``, a diamond marks where a polish ends, since it is a single step."""
    layers: list[Layer] = []
    for entrant in entrants:
        x, values = _aligned(entrant, curve, at_first)
        low, median, high = quartiles(values)
        drawn = np.isfinite(median).sum()
        if drawn:
            style = (line_style if drawn > 1 else point_style)(entrant.look)
            polished = ends and entrant.polished
            if drawn > 1 or not polished:
                layers += [Band(x, low, high, style.color), Series(x, median, style, entrant.name)]
            if polished:
                diamond = Style(style.color, marker="diamond", size=5)
                layers.append(Series(x[-1:], median[-1:], diamond, f"{entrant.name}, polished"))
    return layers


def _aligned(
    entrant: Entrant, curve: Curve, at_first: float = np.inf
) -> tuple[Steps, Float[np.ndarray, "run step"]]:
    """Every run's latest value at common steps. Runs may differ in length and in evaluations."""
    curves = [curve(trial) for trial in entrant.trials]
    x = np.unique(np.concatenate([steps for steps, _ in curves]))
    x = x[np.unique(np.linspace(0, len(x) - 1, _MOST_STEPS).astype(int))]
    if entrant.polished:  # or a slope would suggest progress that is not known
        x = np.union1d(x, np.linspace(x[0], x[-1], _MOST_STEPS).round())
    values = [
        np.append(at_first, own)[np.searchsorted(steps, x, side="right")] for steps, own in curves
    ]
    return x, np.array(values)


def _feasibility_chart(case: Case) -> Chart:
    layers = []
    for entrant in case.entrants:
        x, violations = _aligned(entrant, _column("violation"))
        style = (line_style if len(x) > 1 else point_style)(entrant.look)
        layers.append(Series(x, 100 * (violations == 0).mean(axis=0), style, entrant.name))
    panels = [Panel(EVALUATIONS, Axis("Feasible runs (%)", limits=(-3, 103)), layers)]
    caption = f"The share of runs on {case.study} that have found a feasible point"
    if excess := _bands(case.entrants, _column("violation"), ends=False):
        panels.append(Panel(EVALUATIONS, Axis("Summed excess over limits"), excess))
        caption += f", and the violation of each run's best point. {_BANDS.removesuffix('.')}"
    return Chart("feasible-share", f"{caption}.", panels, len(panels), height=2.2)


def _box_panel(
    samples: Sequence[tuple[str, int, np.ndarray]], axis: Axis, rules: Sequence[Rule] = ()
) -> Panel:
    layers: list[Layer] = list(rules)
    names = []
    for row, (name, look, scores) in enumerate(samples):
        feasible = scores[np.isfinite(scores)]
        names.append(f"{name} ({len(feasible)}/{len(scores)})")
        if len(feasible):
            style = dataclasses.replace(point_style(look), marker="circle", size=2.2)
            spread = 0.4 * ((0.5 + 0.618 * np.arange(len(feasible))) % 1 - 0.5)
            if len(feasible) >= _FEWEST_FOR_A_BOX:
                layers.append(Box(row, np.quantile(feasible, [0, 0.25, 0.5, 0.75, 1]), style.color))
            else:
                style = dataclasses.replace(style, size=3.5)
            layers.append(Series(feasible, row + spread, style))
    return Panel(axis, Axis(names=names), layers)
