"""The colours, lines and markers that all charts share."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxorpd.report.content import Dash, Marker, Numbers, Series, Style

# Okabe and Ito's colours, which readers with colour blindness can tell apart, then three of Tol's.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
_PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, "#56B4E9", "#332288", "#882255", "#999933")
GREY = "#777777"
STAGE_COLORS = {"initial": GREY, "best": BLUE}
_DASHES: tuple[Dash, ...] = ("solid", "dash", "dashdot", "dot")
_MARKERS: tuple[Marker, ...] = ("circle", "square", "triangle-up", "diamond", "triangle-down")

Positions = Float[np.ndarray, "point 2"]


def line_style(index: int) -> Style:
    """Series differ by dashes or markers as well as colour, so that they survive a grey print."""
    return Style(_PALETTE[index % len(_PALETTE)], dash=_DASHES[index % len(_DASHES)])


def point_style(index: int) -> Style:
    return Style(_PALETTE[index % len(_PALETTE)], marker=_MARKERS[index % len(_MARKERS)])


def segments(xy: Positions, pairs: Sequence[Sequence[int]], style: Style) -> Series:
    """A line between each pair of points."""
    ends = xy[np.array(pairs, int).reshape(-1, 2)]
    ends = ends[np.isfinite(ends).all(axis=(1, 2))]
    x, y = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2).T
    return Series(x, y, style)


def spans(x: Numbers, low: Numbers, high: Numbers, color: str, width: float) -> Series:
    """A vertical line from ``low`` to ``high`` at each ``x``."""
    ends = np.column_stack([x, low, x, high]).reshape(-1, 2)
    pairs = np.arange(len(ends)).reshape(-1, 2).tolist()
    return segments(ends, pairs, Style(color, "solid", width=width))
