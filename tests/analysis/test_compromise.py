import jax
import numpy as np
import pytest

from jaxorpd import InputError
from jaxorpd.analysis.compromise import Compromise, fuzzy, representatives, topsis

# Taher and Pakdel (2013), Table 3: the 36 losses, then the deviations, then the L-indices.
TABLE_3 = (
    "5.1542 5.3292 4.5374 4.6244 4.6654 4.5190 4.9474 4.7983 5.2205 4.9473 5.1051 4.9142 "
    "4.8736 4.8666 4.8522 4.6820 4.5216 4.9216 4.6692 4.6820 4.6423 4.6362 4.7256 4.6664 "
    "4.6828 4.6703 4.6917 4.6995 4.6090 4.7586 4.6423 4.7006 4.6882 4.7531 4.7257 4.6669 "
    "0.1080 0.0888 0.4512 0.3048 0.4320 0.7968 0.1776 0.2472 0.0768 0.1608 0.1056 0.1608 "
    "0.2472 0.1824 0.1968 0.3000 0.6048 0.1848 0.3696 0.3336 0.3888 0.3576 0.3168 0.2808 "
    "0.4200 0.2458 0.4416 0.2400 0.5208 0.2520 0.3888 0.3288 0.2880 0.3048 0.2184 0.3648 "
    "0.1281 0.1296 0.1237 0.1207 0.1185 0.1161 0.1225 0.1216 0.1339 0.1237 0.1348 0.1247 "
    "0.1201 0.1247 0.1234 0.1210 0.1173 0.1222 0.1185 0.1207 0.1201 0.1207 0.1191 0.1225 "
    "0.1179 0.1192 0.1164 0.1250 0.1151 0.1207 0.1201 0.1179 0.1222 0.1194 0.1247 0.1191 "
)


def test_the_fuzzy_rule_picks_the_popso_papers_compromise():
    front = np.array(TABLE_3.split(), float).reshape(3, 36).T
    assert front[Compromise("fuzzy", (1, 1, 1))(front)].tolist() == [4.6703, 0.2458, 0.1192]


def test_fuzzy_memberships_by_hand():
    # Memberships (1, 0), (0.75, 0.5) and (0, 1).
    costs = np.array([[1.0, 30], [2, 20], [5, 10]])
    assert fuzzy(costs, np.ones(2), np.ones(3, bool)) == pytest.approx(
        np.array([1, 1.25, 1]) / 3.25
    )
    assert Compromise("fuzzy", (1, 5))(costs) == 2


def test_topsis_by_hand():
    # The columns have lengths 9 and 7, so these weights give back the costs. The ideal is then
    # (1, 2) and the worst (8, 6), and the middle row is (3, 1) from one and (4, 3) from the other.
    costs = np.array([[1.0, 6], [4, 3], [8, 2]])
    closeness = topsis(costs, np.array([9, 7]), np.ones(3, bool))
    assert closeness == pytest.approx([7 / 11, 5 / (5 + 10**0.5), 4 / 11])


@pytest.mark.parametrize("rule", ["fuzzy", "topsis"])
def test_a_compiled_rule_ignores_the_rows_that_do_not_count(rule):
    pick = Compromise(rule, (1, 2, 1))
    compiled, generator = jax.jit(pick), np.random.default_rng(0)
    for count in (1, 2, 9, 20):
        costs, counted = generator.random((20, 3)), generator.permutation(20) < count
        costs[:, 2] = 0  # a constant objective
        costs[~counted] = np.inf
        assert compiled(costs, counted) == np.flatnonzero(counted)[pick(costs[counted])]


@pytest.mark.parametrize("weights", [(1,), (1, -1), (0, 0), (1, np.nan), ("a", "b"), 3])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        Compromise.checked("fuzzy", weights, ["loss", "vd"])


def test_each_cluster_gives_its_central_point_or_the_compromise():
    along = np.array([0, 1, 2, 50, 51, 52, 98, 99, 100.0])
    costs = np.stack([along, 1e-3 * (100 - along)], axis=1)
    assert representatives(costs, 3, including=3).tolist() == [1, 3, 7]


@pytest.mark.parametrize("count", range(1, 10))
def test_evenly_spaced_points_give_exactly_the_number_asked_for(count):
    costs = np.stack([np.arange(8.0), -np.arange(8.0)], axis=1)
    rows = representatives(costs, count, including=5)
    assert len(set(rows)) == min(count, 8)
    assert 5 in rows
