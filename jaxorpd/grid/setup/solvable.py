"""For a network whose power flow diverges as given: a setting at which it converges."""

from collections.abc import Iterator

import numpy as np

from jaxorpd.grid.case import few_of
from jaxorpd.grid.kinds.controls import TapControl
from jaxorpd.grid.network import SLACK, Network
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.problem.condition_results import condition_results
from jaxorpd.problem.controls import Candidates, Vector
from jaxorpd.support.errors import InputError, notify

_VOLTAGES_TO_TRY = 20_000  # in random settings; few, since a flow that diverges is slow
_FEWEST_DRAWS, _MOST_DRAWS = 4, 192
_FAR_APART = 0.1  # of the load; more than losses explain
_AFTER_AN_OUTAGE = (
    "The network may be unable to carry its load after that outage. Lower the load there, or leave "
    "the outage out, as with outages.except"
)
_IN_A_CONDITION = 'Lower its load, give it gen_scale = "balance", or leave it out'


def with_solvable_start(study: DispatchStudy, origin: str) -> DispatchStudy:
    """The study with a setting to search from, or an error that gives the likely cause."""
    dispatch = study.dispatch
    switching = " with Q limits enforced" if dispatch.enforce_q_limits else ""
    given = condition_results(study.points(study.initial)[0])
    failing = [each for each in given if not each["converged"]]
    failed = [repr(each["name"]) for each in failing]
    subject = f"in condition {few_of(failed)}" if failed else "of the base case"
    problem = f"{origin}: the power flow {subject} does not converge{switching}"
    start = _solvable_setting(study)
    outlook = "It does at other settings of the controls, so it can still be optimised"
    if start is None and switching:
        # Few settings may keep the generators within their limits, but a search can find them.
        smooth = study.changed(enforce_q_limits=False)
        as_given = smooth.converges_as_given()
        start = smooth.initial if as_given else _solvable_setting(smooth)
        outlook = "It can if no generator switches, so a search may find a setting that works"
    if start is None:
        cause = _likely_cause(dispatch.network)
        if 0 < len(failing) < len(given):
            cause = _AFTER_AN_OUTAGE if all("out" in e for e in failing) else _IN_A_CONDITION
        raise InputError(f"{problem}, nor at any setting of the controls that was tried. {cause}")
    imbalance = _imbalance(dispatch.network) if len(failing) == len(given) else ""
    notify(". ".join(filter(None, [problem, outlook, imbalance])))
    return study.changed(start=tuple(start.tolist()))


def _solvable_setting(study: DispatchStudy) -> Vector | None:
    """The setting with the fewest violations in the first batch of trials that has any solved."""
    for shares in _trials(study):
        x = np.unique(study.from_unit(shares), axis=0)
        violations = {k: len(p.violations) for k, p in enumerate(study.points(x)) if p.converged}
        if violations:
            return x[min(violations, key=violations.__getitem__)]
    return None


def _imbalance(network: Network) -> str:
    """Advice if the scheduled generation is far from the load, and otherwise nothing."""
    generators = network.generators
    scheduled, load = _totals(network)
    is_scheduled = (generators.node >= 0) & (network.nodes.kind[generators.node] != SLACK)
    at_slack = (generators.node >= 0) & ~is_scheduled
    # An external grid has neither a schedule nor a limit, and is meant to supply the rest.
    is_grid = at_slack & (generators.power.real == 0) & np.isinf(generators.p_max)
    if is_grid.any() and scheduled < load:
        return ""
    if not generators.power.real[is_scheduled].any() or abs(scheduled - load) <= _FAR_APART * load:
        return ""
    return (
        f"{_both_totals(network)}. The slack must make up the difference, since jaxorpd dispatches "
        "no active power. Schedule the generators to meet the load, as an optimal power flow does, "
        'or scale them all with gen_scale = "balance" in a study file'
    )


def _likely_cause(network: Network) -> str:
    return _imbalance(network) or (
        f"{_both_totals(network)}. Check the loads, their units and load_scale, "
        "and the stored voltages that Newton starts from"
    )


def _totals(network: Network) -> tuple[float, float]:
    scheduled = network.generators.power.real[network.generators.node >= 0].sum()
    return network.base_mva * scheduled, network.base_mva * network.nodes.load.real.sum()


def _both_totals(network: Network) -> str:
    scheduled, load = (f"{float(f'{total:.6g}'):.12g} MW" for total in _totals(network))
    return f"Its generators are scheduled for {scheduled}, and its load is {load}"


def _trials(study: DispatchStudy) -> Iterator[Candidates]:
    """Settings to try, as shares of each range. High set-points and shunts hold off a collapse."""
    is_tap = np.array([each.parts.kind == TapControl.prefix for each in study.controls])
    span = study.upper - study.lower
    given = (study.initial - study.lower) / np.where(span > 0, span, 1.0)
    yield np.array([np.where(is_tap, taps, rest) for taps in (given, 0.5) for rest in (1.0, 0.5)])
    # On a large network, only settings near the given ones may converge.
    yield np.array([np.where(is_tap, given, given + way * (1 - given)) for way in (0.2, 0.5)])
    yield np.array([np.where(is_tap, taps, 1.0) for taps in (0.0, 1.0)])
    nodes = len(study.dispatch.network.nodes.kind) * max(len(study.conditions), 1)
    count = int(np.clip(_VOLTAGES_TO_TRY // nodes, _FEWEST_DRAWS, _MOST_DRAWS)) // 2
    draws = np.random.default_rng(0).random((count, len(is_tap)))
    yield np.where(is_tap, draws.round(), 1.0)
    yield draws
