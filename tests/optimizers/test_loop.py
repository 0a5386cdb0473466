"""The record that the host keeps of a run, against one written out with loops."""

import jax.numpy as jnp
import numpy as np

import jaxorpd
from jaxorpd.optimizers import history
from jaxorpd.optimizers.outcome import Stopwatch
from jaxorpd.optimizers.search import Status
from preparing import prepare


def stepped_problem():
    """Many ties, many infeasible candidates, and some that diverge."""
    return jaxorpd.FunctionProblem(
        [jaxorpd.Control(f"x{k}", 0, 9, step=1) for k in range(3)],
        lambda x: jnp.where(x[:, 2] < 5, x[:, 0], jnp.nan),
        lambda x: x[:, 1] - 1,
    )


def test_the_history_is_the_best_so_far_however_many_generations_are_entered_at_once(monkeypatch):
    search, runs = prepare(stepped_problem(), "pso", None, 2, 40).search, 3
    generations = [search.score(unit) for unit in np.random.default_rng(0).random((40, 6, 3))]
    for waiting in (1, 100, 10**6):
        monkeypatch.setattr(history, "_MOST_WAITING", waiting)
        kept = history.History(search, runs)
        for scored in generations:
            kept.add(scored, 2, [Status({})] * runs)
        for run, outcome in enumerate(kept.outcomes(Stopwatch(), interrupted=False)):
            seen = []
            for k, scored in enumerate(generations):
                seen += [scored.take(row) for row in (2 * run, 2 * run + 1)]
                best = min(seen, key=lambda one: (one.violation, np.nan_to_num(one.objectives[0])))
                np.testing.assert_equal(outcome.history["best"][k], best.objectives)
                assert outcome.history["violation"][k] == best.violation
            assert np.array_equal(outcome.best, [best.x])
            assert outcome.history["evaluations"].tolist() == list(range(2, 81, 2))


def test_a_slow_back_end_reports_every_generation_with_a_users_objective_too():
    problem = stepped_problem()
    assert prepare(problem, "pso").search.chunk == 10
    problem.backend = "opendss"
    assert prepare(problem, "pso", {"own": lambda x: x[:, 0]}).search.chunk == 1
