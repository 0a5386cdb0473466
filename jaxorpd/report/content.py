"""What a report is made of, before it is drawn by Matplotlib for files or Plotly for the page."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

BLACK = "#000000"

Numbers = Sequence[float] | np.ndarray
Dash = Literal["solid", "dash", "dashdot", "dot"]
Marker = Literal["circle", "square", "triangle-up", "diamond", "triangle-down", "star", "x"]


@dataclass(frozen=True)
class Style:
    color: str = BLACK
    dash: Dash | None = None  # None draws no line.
    marker: Marker | None = None
    size: float = 3.5  # of a marker, in points
    width: float = 1.3  # of a line, in points
    hollow: bool = False
    stepped: bool = False  # The line changes level half way between points.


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
class ColoredPoints:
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


Layer = Series | ColoredPoints | Labels | Band | Box | Rule | Surface


@dataclass(frozen=True)
class Axis:
    label: str = ""
    log: bool = False
    whole: bool = False  # ticks at whole numbers only
    names: Sequence[str] = ()  # of the positions 0, 1, ...
    limits: tuple[float, float] | None = None

    @property
    def upright(self) -> bool:
        """Whether the names must be turned by 90 degrees to fit side by side."""
        return len(self.names) > 2 and any(len(name) > 3 for name in self.names)

    def ticks(self, most: int) -> tuple[list[int], list[str]]:
        """Up to ``most`` evenly spaced positions, and their names."""
        step = math.ceil(len(self.names) / most)
        return list(range(0, len(self.names), step)), list(self.names[::step])


@dataclass(frozen=True)
class Panel:
    x: Axis
    y: Axis
    layers: Sequence[Layer]
    z: Axis | None = None
    title: str = ""
    is_map: bool = False  # A map's axes are hidden, and have the same scale.


@dataclass(frozen=True)
class Chart:
    name: str  # of its files
    caption: str
    panels: Sequence[Panel]
    columns: int = 1
    wide: bool = False  # Spans both columns of a journal's page, as panels side by side always do.
    height: float = 2.5  # of a row of panels, in inches


class MeanAndSd(NamedTuple):
    """A mean and its standard deviation: one cell for readers, and two columns in CSV."""

    mean: float | None
    sd: float | None


class GivenNumber(float):
    """A number that was chosen and not measured, so that 0.95 is not padded to 0.95000."""


class Significance(StrEnum):
    """A test's result. It is a sign for readers, and a word in CSV, where + starts a formula."""

    BETTER = "better"
    SAME = "same"
    WORSE = "worse"


Cell = str | int | float | bool | MeanAndSd | None


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    formats: Mapping[str, str] = field(default_factory=dict)  # by header, such as ".2f"
    files_only: bool = False  # The table is too long for the page, which only links to it.
    bold: Collection[tuple[int, int]] = ()  # cells, by row and column
    keys: int = 1  # So many first columns name a row, and are repeated if the table is cut.
    foot: int = 0  # So many last rows are set apart by a line.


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
