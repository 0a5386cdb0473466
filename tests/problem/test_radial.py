"""Radial states against NetworkX, on random graphs."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest

from jaxorpd.problem.radial import FixedLoop, Radial, Switch
from jaxorpd.support.errors import InputError

NOTHING_FIXED = np.zeros((0, 2), int)


def random_network(seed, nodes, ties):
    """A tree of which a third is fixed, and ties that may lie side by side."""
    rng = np.random.default_rng(seed)
    tree = [(int(rng.integers(k)), k) for k in range(1, nodes)]
    others = [tuple(rng.choice(nodes, 2, replace=False).tolist()) for _ in range(ties)]
    links = tree[nodes // 3 :] + others
    switches = [Switch(f"s{k}", ends, k >= len(links) - ties) for k, ends in enumerate(links)]
    return tree[: nodes // 3], switches


def is_tree(nodes, fixed, switches, opened):
    graph = nx.empty_graph(nodes, nx.MultiGraph)
    graph.add_edges_from([*fixed, *(each.ends for each in switches if each.name not in opened)])
    return nx.is_tree(graph)


@pytest.mark.parametrize(("nodes", "ties"), [(2, 1), (9, 3), (60, 12), (90, 70)])
def test_every_candidate_is_a_spanning_tree_in_numpy_and_in_jax(nodes, ties):
    fixed, switches = random_network(nodes, nodes, ties)
    radial = Radial.of(nodes, [0], np.reshape(fixed, (-1, 2)).astype(int), switches)
    asked = np.random.default_rng(0).uniform(-2, len(radial.switches) - 1, (ties, 25))
    opened = radial.opened(asked)
    np.testing.assert_array_equal(jax.jit(radial.opened)(asked), opened)
    np.testing.assert_array_equal(radial.opened(opened.astype(float)), opened)
    assert all(is_tree(nodes, fixed, switches, radial.named(each)) for each in asked.T)
    assert radial.named(np.array(radial.given)) == tuple(s.name for s in switches if s.is_open)


def test_exactly_the_spanning_trees_can_be_named():
    fixed, switches = random_network(1, 8, 3)
    radial = Radial.of(8, [0], np.array(fixed), switches)
    for opened in itertools.combinations(radial.names, 3):
        if is_tree(8, fixed, switches, opened):
            assert radial.named(np.array(radial.controls_for(opened[::-1]))) == opened
        else:
            with pytest.raises(InputError, match="not fed"):
                radial.controls_for(opened)
    with pytest.raises(InputError, match="not radial: 3 must be open"):
        radial.controls_for(radial.names[-1])


def test_a_path_between_two_sources_is_a_loop():
    chain = [Switch(f"s{k}", (k, k + 1), False) for k in range(4)]
    radial = Radial.of(5, [0, 3], NOTHING_FIXED, chain)
    assert (radial.count, radial.names) == (1, ("s0", "s1", "s2"))
    assert radial.named(np.array(radial.given)) == ()
    with pytest.raises(FixedLoop):
        Radial.of(3, [0, 2], np.array([[0, 1], [1, 2]]), [])
