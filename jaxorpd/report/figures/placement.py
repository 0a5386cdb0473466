"""Where a map puts each bus, and how far a feeder's buses are from its source."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxorpd.problem.layout import Layout, Link
from jaxorpd.problem.point import SWITCHES, Point
from jaxorpd.report.figures.styles import Positions

_MOST_LAID_OUT = 200  # buses; the layout's time grows with their square
_NO_LENGTH = 1e-9  # Stands for a length of 0, which a sparse graph reads as no link.


@functools.lru_cache(maxsize=4)
def placement(layout: Layout) -> tuple[Positions, float]:
    """Each bus's place, and the share of the buses that are at the file's coordinates.

    Unless the file places half of the buses, they all follow Kamada and Kawai's layout.
    """
    graph = _graph(len(layout.buses), layout.links, [1.0] * len(layout.links)).sign()
    named = np.array(layout.buses) != ""
    drawn = named | (graph.sum(axis=0) > 0)  # The node behind an open switch has no name or link.
    graph, places = graph[drawn][:, drawn], _given_places(layout)
    given = float(np.isfinite(places[named, 0]).mean())
    places[drawn] = _filled_in(places[drawn] if given >= 0.5 else _laid_out(graph), graph)
    places[~drawn] = places[drawn].mean(axis=0)
    return places, given if given >= 0.5 else 0.0


def is_open(link: Link, point: Point) -> bool:
    opened = point.controls.get(SWITCHES)
    return link.switch in opened if link.switch and isinstance(opened, tuple) else link.open


def has_lengths(layout: Layout) -> bool:
    """Whether a third of the links have a length. Switches and transformers never do."""
    return 3 * sum(link.km is not None for link in layout.links) >= max(len(layout.links), 1)


def distances(layout: Layout, point: Point) -> Float[np.ndarray, " bus"]:
    """Each bus's distance from a source along closed links: in km, or else in links."""
    shortest: dict[frozenset[int], Link] = {}  # A regulator is three links side by side.
    for link in sorted(layout.links, key=lambda link: link.km or 0):
        if not is_open(link, point):
            shortest.setdefault(frozenset((link.start, link.end)), link)
    links, in_km = list(shortest.values()), has_lengths(layout)
    lengths = [max(link.km or 0, _NO_LENGTH) if in_km else 1.0 for link in links]
    graph = _graph(len(layout.buses), links, lengths)
    return csgraph.dijkstra(graph, indices=list(layout.sources), min_only=True)


def _graph(buses: int, links: Sequence[Link], weights: Sequence[float]) -> sparse.csr_array:
    starts, ends = np.array([link[:2] for link in links], np.int32).reshape(-1, 2).T
    one_way = sparse.csr_array((np.array(weights, float), (starts, ends)), (buses, buses))
    return one_way + one_way.T


def _given_places(layout: Layout) -> Positions:
    """The file's coordinates, with NaN for those that are missing or are mere placeholders."""
    places = np.array([xy or (np.nan, np.nan) for xy in layout.coordinates], float)
    known = np.isfinite(places).all(axis=1)
    rest = places[known & places.any(axis=1)]  # without the origin
    if len(np.unique(rest, axis=0)) < 2:  # Programs put all buses at the origin or one other place.
        known[:] = False
    elif len(rest) > 2 and np.abs(rest).max(axis=1).min() > 2 * np.ptp(rest, 0).max():
        known &= places.any(axis=1)  # The origin is far from all the rest, and so a placeholder.
    return np.where(known[:, None], places, np.nan)


def _laid_out(graph: sparse.csr_array) -> Positions:
    """Kamada and Kawai's layout. In a large network, it places only some buses, far apart."""
    import networkx

    chosen, rows = [0], [csgraph.dijkstra(graph, indices=0)]
    nearest = rows[0]
    while len(chosen) < min(graph.shape[0], _MOST_LAID_OUT):
        chosen.append(int(nearest.argmax()))
        rows.append(csgraph.dijkstra(graph, indices=chosen[-1]))
        nearest = np.minimum(nearest, rows[-1])
    apart = np.array(rows)[:, chosen]
    apart[np.isinf(apart)] = apart[np.isfinite(apart)].max() + 1  # Islands lie side by side.
    found = networkx.kamada_kawai_layout(
        networkx.empty_graph(len(chosen)),
        dist={k: dict(enumerate(row)) for k, row in enumerate(apart)},
        pos=dict(enumerate(_classical_scaling(apart))),
    )
    centred = np.array(list(found.values()))
    places = np.full((graph.shape[0], 2), np.nan)
    places[chosen] = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]  # in landscape
    return places


def _classical_scaling(apart: Float[np.ndarray, "bus bus"]) -> Positions:
    """An untangled start for the layout, which keeps crossings if it starts from a circle."""
    centring = np.eye(len(apart)) - 1 / len(apart)
    values, vectors = np.linalg.eigh(-centring @ apart**2 @ centring / 2)
    start = (vectors * np.sqrt(np.abs(values)))[:, -2:]
    return start + np.random.default_rng(0).normal(0, 0.1, (len(apart), 2))


def _filled_in(places: Positions, graph: sparse.csr_array) -> Positions:
    """Each bus without a place goes between its neighbours, and a little aside."""
    free: Bool[np.ndarray, " bus"] = np.isnan(places[:, 0])
    if not free.any():
        return places
    centre = places[~free].mean(axis=0)
    laplacian = csgraph.laplacian(graph).tocsr()[free]
    # The slight pull to the centre holds an island that has no place at all.
    system = laplacian[:, free] + 1e-9 * sparse.eye_array(int(free.sum()))
    between = linalg.splu(system.tocsc()).solve(-laplacian[:, ~free] @ (places[~free] - centre))
    aside = 0.1 * np.ptp(places[~free], axis=0).max() / np.sqrt(len(places))
    filled = places.copy()
    filled[free] = centre + between + np.random.default_rng(0).normal(0, aside, between.shape)
    return filled
