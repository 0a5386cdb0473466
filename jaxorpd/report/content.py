"""What a report is made of, before it is drawn by Matplotlib for files or Plotly for the page."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

# Okabe and Ito's colours, which readers with colour blindness can tell apart, then three of Tol's.
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#882255", "#999933"),
)
BLACK, GREY = "#000000", "#777777"

Numbers = Sequence[float] | np.ndarray
Dash = Literal["solid", "dash", "dashdot", "dot"]
Marker = Literal["circle", "square", "triangle-up", "diamond", "triangle-down", "star", "x"]
_DASHES: tuple[Dash, ...] = ("solid", "dash", "dashdot", "dot")
_MARKERS: tuple[Marker, ...] = ("circle", "square", "triangle-up", "diamond", "triangle-down")


@dataclass(frozen=True)
class Style:
    color: str = PALETTE[0]
    dash: Dash | None = None  # no line if None
    marker: Marker | None = None
    size: float = 3.5  # of a marker, in points
    width: float = 1.3  # of a line, in points
    hollow: bool = False
    stepped: bool = False  # the line changes level half way between points


def line_style(index: int) -> Style:
    """Series differ by dashes or markers as well as colour, so that they survive a grey print."""
    return Style(PALETTE[index % len(PALETTE)], dash=_DASHES[index % len(_DASHES)])


def point_style(index: int) -> Style:
    return Style(PALETTE[index % len(PALETTE)], marker=_MARKERS[index % len(_MARKERS)])


@dataclass(frozen=True)
class Series:
    """A line or points, with a gap wherever a value is not finite."""

    x: Numbers
    y: Numbers
    style: Style
    label: str = ""
    z: Numbers | None = None
    hover: Sequence[str] = ()  # a text per point, for the page


@dataclass(frozen=True)
class Shades:
    """Points whose colour gives a value, on the scale of ``axis``."""

    x: Numbers
    y: Numbers
    values: Numbers
    axis: "Axis"
    size: float  # in points
    hover: Sequence[str] = ()


@dataclass(frozen=True)
class Labels:
    """Texts beside points."""

    x: Numbers
    y: Numbers
    texts: Sequence[str]
    color: str = BLACK
    size: float = 7  # in points
    distance: float = 5  # in points, which keeps a text clear of what it names
    below: bool = False


@dataclass(frozen=True)
class Band:
    x: Numbers
    low: Numbers
    high: Numbers
    color: str


@dataclass(frozen=True)
class Box:
    """A horizontal box plot: least, the three quartiles, greatest."""

    y: float
    numbers: Numbers
    color: str


@dataclass(frozen=True)
class Rule:
    """A line across the panel, at ``value`` on ``axis``."""

    axis: Literal["x", "y"]
    value: float
    label: str = ""
    color: str = BLACK
    is_solid: bool = False


@dataclass(frozen=True)
class Surface:
    points: np.ndarray  # [point, 3]
    triangles: np.ndarray  # [triangle, 3], indices of points


Layer = Series | Shades | Labels | Band | Box | Rule | Surface


@dataclass(frozen=True)
class Axis:
    label: str = ""
    log: bool = False
    whole: bool = False  # ticks at whole numbers only
    names: Sequence[str] = ()  # of the positions 0, 1, ...
    limits: tuple[float, float] | None = None

    @property
    def upright(self) -> bool:
        """Whether the names need turning, to stand side by side."""
        return len(self.names) > 2 and any(len(name) > 3 for name in self.names)


@dataclass(frozen=True)
class Panel:
    x: Axis
    y: Axis
    layers: Sequence[Layer]
    z: Axis | None = None
    title: str = ""
    is_map: bool = False  # no axes are drawn, and both have the same scale


@dataclass(frozen=True)
class Chart:
    name: str  # of its files
    caption: str
    panels: Sequence[Panel]
    columns: int = 1
    wide: bool = False  # across two columns of a journal's page, as several panels always are
    height: float = 2.5  # of a row of panels, in inches


class Spread(NamedTuple):
    """One cell for readers, and two columns in CSV."""

    mean: float | None
    sd: float | None


class Bound(float):
    """A number that was chosen and not measured, so that 0.95 is not padded to 0.95000."""


class Outcome(StrEnum):
    """A sign for readers, and a word in CSV, where a spreadsheet would take it for a formula."""

    BETTER = "better"
    SAME = "same"
    WORSE = "worse"


Cell = str | int | float | bool | Spread | None


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    formats: Mapping[str, str] = field(default_factory=dict)  # by header, such as ".2f"
    files_only: bool = False  # too long for the page, which only links to it
    bold: Collection[tuple[int, int]] = ()  # rows and columns
    keys: int = 1  # the first columns, which name a row and are repeated if the table is cut
    foot: int = 0  # the last rows, which a rule sets apart


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Chart | Table | str]  # a string is a paragraph
    prefix: str = ""  # of its items' file names


@dataclass(frozen=True)
class Report:
    title: str
    sections: Sequence[Section]
    warnings: Sequence[str] = ()  # shown first


def segments(places: np.ndarray, pairs: Sequence[Sequence[int]], style: Style) -> Series:
    """A line between each pair of places [place, 2]."""
    ends = places[np.array(pairs, int).reshape(-1, 2)]
    ends = ends[np.isfinite(ends).all(axis=(1, 2))]
    x, y = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2).T
    return Series(x, y, style)


def spans(x: Numbers, low: Numbers, high: Numbers, style: Style) -> Series:
    """An upright line at each ``x``."""
    ends = np.column_stack([x, low, x, high]).reshape(-1, 2)
    return segments(ends, np.arange(len(ends)).reshape(-1, 2).tolist(), style)


def gapped(values: Numbers) -> np.ndarray:
    numbers = np.asarray(values, float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def thinned_names(names: Sequence[str], most: int) -> tuple[list[int], list[str]]:
    """Evenly spaced positions, and their names, where there is no room for all."""
    positions = list(range(0, len(names), -(-len(names) // most)))
    return positions, [names[position] for position in positions]
