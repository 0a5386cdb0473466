"""The charts that compare a case's methods over their runs."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxorpd.analysis.statistics import Weibull, quartiles
from jaxorpd.report.cases import Case, Method, Trial
from jaxorpd.report.content import Axis, Band, Box, Chart, Layer, Panel, Rule, Series, Style
from jaxorpd.report.figures import history
from jaxorpd.report.figures.history import EVALUATIONS, ITERATION, reference_rules
from jaxorpd.report.figures.styles import line_style, point_style
from jaxorpd.report.stored import objective_title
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
    if not any(trial.feasible for trial in case.trials):
        yield "There is no figure of convergence: no run is feasible."
    elif any(trial.volumes for trial in case.trials):
        yield from _hypervolume_charts(case)
    else:
        if case.multi_objective:
            yield history.NO_SNAPSHOTS.format("these runs have")
        yield from _objective_charts(case)
    if not all(trial.feasible for trial in case.trials):
        yield _feasibility_chart(case)


def _hypervolume_charts(case: Case) -> Iterator[Chart | str]:
    def curve(trial: Trial) -> tuple[Steps, Steps]:
        return np.array(list(trial.volumes)), np.array(list(trial.volumes.values()))

    stored = [each for each in case.methods if all(trial.volumes for trial in each.trials)]
    if layers := _bands(stored, curve, at_first=0.0):
        caption = (
            f"The hypervolume of the front so far on {case.study}, as a share of the reference's. "
            f"{_BANDS} It is 0 until a run has a feasible point near the reference."
        )
        spent = [trial.evaluations for each in stored for trial in each.trials]
        x = dataclasses.replace(EVALUATIONS, log=max(spent) > _WIDEST_LINEAR * min(spent))
        yield Chart("convergence", caption, [Panel(x, history.HYPERVOLUME, layers)])
    if older := [each.name for each in case.methods if each.name not in {s.name for s in stored}]:
        yield history.NO_SNAPSHOTS.format(f"runs of {'; '.join(older)} have")


def _objective_charts(case: Case) -> Iterator[Chart | str]:
    x = ITERATION if case.multi_objective else EVALUATIONS
    panels = []
    for column, objective in enumerate(case.objectives):
        layers = _bands(case.methods, _feasible_best(column, by_evaluations=x is EVALUATIONS))
        if layers:
            layers += reference_rules("y", case, case.bound, objective)
        panels.append(Panel(x, Axis(objective_title(objective, case.units)), layers))
    if panels[0].layers:
        what = f"The best feasible point so far on {case.study}."
        if case.multi_objective:
            what = f"The compromise's objectives on {case.study}. {history.WHY_IT_JUMPS}"
        caption = (
            f"{what} {_BANDS} Runs with no feasible point rank last, so a line starts once most "
            "runs have one, and a band beyond three quarters."
        )
        yield Chart("convergence", caption, panels, columns=min(len(panels), 3))
    if missing := [e.name for e in case.methods if not _bands([e], _feasible_best(0))]:
        yield (
            f"There is no line of convergence for {'; '.join(missing)}: it needs more than half "
            "of the runs to be feasible."
        )


def size_charts(case: Case) -> Iterator[Chart]:
    panels = [
        Panel(ITERATION, Axis(f"Points in the {title.lower()}", whole=True), layers)
        for name, title in history.ARCHIVES.items()
        if (layers := _bands(case.methods, _column(name, by_evaluations=False), ends=False))
    ]
    if panels:
        caption = f"Points kept in each iteration on {case.study}. {_BANDS}"
        yield Chart("archive-size", caption, panels, columns=len(panels), height=2.2)


def box_chart(case: Case) -> Chart:
    if case.multi_objective:
        panels = []
        for name in ("hypervolume", "igd_plus"):
            samples = [(each.name, each.style_index, each.metric(name)) for each in case.methods]
            panels.append(_box_panel(samples, Axis(METRICS[name])))
    else:
        rules = reference_rules("x", case, case.bound, case.measure)
        axis = Axis(objective_title(case.measure, case.units))
        panels = [_box_panel(list(with_unpolished(case)), axis, rules)]
    caption = (
        f"The feasible runs on {case.study}. {_BOXES} In brackets, the feasible runs and all runs."
    )
    names = panels[0].y.names
    wide = max(map(len, names)) > 26
    return Chart("box-plot", caption, panels, len(panels), wide, height=0.9 + 0.3 * len(names))


def gap_charts(case: Case) -> Iterator[Chart | str]:
    """The gap to the best known value, on logarithmic axes that tell small gaps apart."""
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
    lines = _bands(case.methods, curve)
    boxes = _box_panel([(name, index, gap(values)) for name, index, values in samples], axis)
    panels = [Panel(EVALUATIONS, axis, lines), boxes] if lines else [boxes]
    caption = (
        f"The gap to the best known {case.objectives[0]} on {case.study}, as the search goes and "
        f"at its end. Gaps below {_LEAST_GAP:g} % are drawn at that value. {_BANDS} {_BOXES}"
    )
    yield Chart("gap", caption, panels, len(panels), height=max(2.5, 0.9 + 0.25 * len(samples)))


def weibull_chart(case: Case, fits: Sequence[tuple[Method, Weibull]]) -> Chart:
    """A panel for each method's fit, since one's spread can be a thousand times another's."""
    x_axis = Axis(objective_title(case.measure, case.units))
    y_axis = Axis("Cumulative share of runs", limits=(0, 1.03))
    panels = []
    for method, fit in fits:
        sample = np.sort([trial.best[0] for trial in method.feasible])
        x = sample[0] + np.ptp(sample) * np.linspace(0, 1, 100) ** 2
        shares = (np.arange(len(sample)) + 0.5) / len(sample)
        runs = Series(sample, shares, point_style(method.style_index))
        fitted = Series(x, fit.cdf(x), Style(dash="solid", width=1.0), "Weibull fit")
        panels.append(Panel(x_axis, y_axis, [runs, fitted], title=method.name))
    caption = f"The distribution of the feasible runs on {case.study}, and its Weibull fit."
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    return Chart("weibull", caption, panels, columns, height=2.2)


def _feasible_best(column: int, by_evaluations: bool = True) -> Curve:
    """The curve of an objective at a run's best point, infinite until that is feasible."""

    def curve(trial: Trial) -> tuple[Steps, Steps]:
        steps, violation = _column("violation", by_evaluations)(trial)
        return steps, np.where(violation == 0, trial.history["best"][:, column], np.inf)

    return curve


def _column(name: str, by_evaluations: bool = True) -> Curve:
    """The curve of one array of a run's history, infinite if the run has no such array."""

    def curve(trial: Trial) -> tuple[Steps, Steps]:
        spent = trial.history["evaluations"]
        steps = spent if by_evaluations else np.arange(len(spent)) + 1
        return steps, trial.history.get(name, np.full(len(steps), np.inf))

    return curve


def _bands(
    methods: Sequence[Method], curve: Curve, ends: bool = True, at_first: float = np.inf
) -> list[Layer]:
    """Each method's median and quartiles. With ``ends``, a diamond marks where a polish ends."""
    layers: list[Layer] = []
    for method in methods:
        x, values = _aligned(method, curve, at_first)
        low, median, high = quartiles(values)
        drawn = np.isfinite(median).sum()
        if drawn:
            style = _style(method, drawn)
            polished = ends and method.polished
            if drawn > 1 or not polished:
                layers += [Band(x, low, high, style.color), Series(x, median, style, method.name)]
            if polished:
                diamond = Style(style.color, marker="diamond", size=5)
                layers.append(Series(x[-1:], median[-1:], diamond, f"{method.name}, polished"))
    return layers


def _style(method: Method, steps: int) -> Style:
    return line_style(method.style_index) if steps > 1 else point_style(method.style_index)


def _aligned(
    method: Method, curve: Curve, at_first: float = np.inf
) -> tuple[Steps, Float[np.ndarray, "run step"]]:
    """Every run's latest value at common steps. Runs may differ in length and in evaluations."""
    curves = [curve(trial) for trial in method.trials]
    x = np.unique(np.concatenate([steps for steps, _ in curves]))
    x = x[np.unique(np.linspace(0, len(x) - 1, _MOST_STEPS).astype(int))]
    if method.polished:  # Fill the polish's one long step, or a slope would suggest progress.
        x = np.union1d(x, np.linspace(x[0], x[-1], _MOST_STEPS).round())
    values = [np.append(at_first, y)[np.searchsorted(at, x, side="right")] for at, y in curves]
    return x, np.array(values)


def _feasibility_chart(case: Case) -> Chart:
    layers = []
    for method in case.methods:
        x, violations = _aligned(method, _column("violation"))
        percent = 100 * (violations == 0).mean(axis=0)
        layers.append(Series(x, percent, _style(method, len(x)), method.name))
    panels = [Panel(EVALUATIONS, Axis("Feasible runs (%)", limits=(-3, 103)), layers)]
    caption = f"The share of runs on {case.study} that have found a feasible point"
    if excess := _bands(case.methods, _column("violation"), ends=False):
        panels.append(Panel(EVALUATIONS, Axis("Summed excess over limits"), excess))
        caption += f", and the violation of each run's best point. {_BANDS.removesuffix('.')}"
    return Chart("feasible-share", f"{caption}.", panels, len(panels), height=2.2)


def _box_panel(
    samples: Sequence[tuple[str, int, np.ndarray]], axis: Axis, rules: Sequence[Rule] = ()
) -> Panel:
    layers: list[Layer] = list(rules)
    names = []
    for row, (name, style_index, scores) in enumerate(samples):
        feasible = scores[np.isfinite(scores)]
        names.append(f"{name} ({len(feasible)}/{len(scores)})")
        if len(feasible):
            color, has_box = point_style(style_index).color, len(feasible) >= _FEWEST_FOR_A_BOX
            if has_box:
                layers.append(Box(row, np.quantile(feasible, [0, 0.25, 0.5, 0.75, 1]), color))
            jitter = 0.4 * ((0.5 + 0.618 * np.arange(len(feasible))) % 1 - 0.5)
            dots = Style(color, marker="circle", size=2.2 if has_box else 3.5)
            layers.append(Series(feasible, row + jitter, dots))
    return Panel(axis, Axis(names=names), layers)
