"""Charts as PDF and PNG files, at the column widths of IEEE journals."""

import io
import math
import re
import string
import warnings
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.figure import Figure

from jaxorpd.report import content
from jaxorpd.support.text import one_line, shortened

COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.16  # inches
DOTS_PER_INCH = 300
_LONGEST_NAME, _LONGEST_UPRIGHT = 48, 18  # characters
_LEGEND_ROW, _LEGEND_KEY, _CHARACTER = 0.17, 0.42, 0.06  # inches
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "text.parse_math": False,  # a $ in a user's name is a $
}
_COLOR_MAP = "viridis"
_DASHES = {"solid": "-", "dash": "--", "dashdot": "-.", "dot": ":", None: "none"}
_MARKERS = {"circle": "o", "square": "s", "diamond": "D", "star": "*", "x": "X"}
_MARKERS |= {"triangle-up": "^", "triangle-down": "v"}


def render(chart: content.Chart) -> dict[str, bytes]:
    """The chart's files by suffix."""
    with mpl.style.context("default"), mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _figure(chart)
        png, pdf = io.BytesIO(), io.BytesIO()
        frame = _around_labels(figure) if chart.panels[0].z else {}
        figure.savefig(png, format="png", dpi=DOTS_PER_INCH, **frame)
        figure.set_layout_engine("none")  # Laying out again would take as long as drawing.
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None}, **frame)
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _figure(chart: content.Chart) -> Figure:
    columns = min(chart.columns, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    width = PAGE_WIDTH if chart.wide or columns > 1 else COLUMN_WIDTH
    figure = Figure((width, rows * chart.height), layout="constrained")
    legend: dict[str, Any] = {}
    for number, panel in enumerate(chart.panels, 1):
        axes = figure.add_subplot(rows, columns, number, projection="3d" if panel.z else None)
        for layer in panel.layers:
            handle = _draw(layer, axes)
            if isinstance(layer, content.Series | content.Rule) and layer.label:
                legend.setdefault(layer.label, handle)
        letter = f"({_letters(number)}) " if len(chart.panels) > 1 else ""
        title = letter + shortened(panel.title, _LONGEST_NAME)
        axes.set_title(title, loc="left", y=0.9 if panel.z else None)
        _frame(axes, panel, width / columns)
    last_layers = chart.panels[-1].layers
    if colored := [each for each in last_layers if isinstance(each, content.ColoredPoints)]:
        scale = colored[0].axis
        colors = mpl.cm.ScalarMappable(mpl.colors.Normalize(*scale.limits or ()), _COLOR_MAP)
        bar = figure.colorbar(colors, ax=figure.axes, label=scale.label, shrink=0.85, aspect=30)
        bar.ax.grid(False)
    if legend:
        # Matplotlib 3.9 leaves out a label that starts with an underscore.
        names = [re.sub("^_", " _", shortened(name, _LONGEST_NAME)) for name in legend]
        widest_first = sorted(_LEGEND_KEY + _CHARACTER * len(name) for name in names)[::-1]
        legend_rows = math.ceil(len(legend) / max(1, (np.cumsum(widest_first) < width).sum()))
        figure.set_figheight(rows * chart.height + _LEGEND_ROW * legend_rows)
        per_row = math.ceil(len(legend) / legend_rows)
        figure.legend(legend.values(), names, loc="outside upper center", ncols=per_row)
    return figure


def _letters(number: int) -> str:
    """A panel's letter: a to z, and then aa."""
    rounds, place = divmod(number - 1, 26)
    return string.ascii_lowercase[place] * (rounds + 1)


def _around_labels(figure: Any) -> dict[str, Any]:
    """Options that cut a 3-D picture to fit its axis labels, which the layout overlooks."""
    labels = [axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis, axes.zaxis)]
    artists = labels + figure.legends
    return {"bbox_inches": "tight", "bbox_extra_artists": artists, "pad_inches": 0.04}


def _frame(axes: Any, panel: content.Panel, width: float) -> None:
    if panel.is_map:
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
        return
    _scale(axes, "x", panel.x, width)
    _scale(axes, "y", panel.y, width)
    if panel.y.names:
        axes.invert_yaxis()
        axes.grid(False, axis="y")
    if len(panel.x.names) > 30 or panel.x.upright:
        axes.tick_params("x", labelrotation=90, labelsize=6)
    if panel.z:
        _scale(axes, "z", panel.z, width)
        axes.computed_zorder = False
        axes.view_init(elev=22, azim=45)
        axes.set_box_aspect(None, zoom=0.9)
        axes.tick_params(pad=0)
        axes.tick_params("z", pad=5)
        axes.zaxis.set_rotate_label(False)
        axes.zaxis.label.set_rotation(90)
        axes.zaxis.labelpad = 10
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.set_pane_color("white")
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))


def _scale(axes: Any, name: str, scale: content.Axis, width: float) -> None:
    axis = getattr(axes, f"{name}axis")
    axis.set_label_text(one_line(scale.label, 80))
    if scale.log:
        axes.set(**{f"{name}scale": "log"})
        low, high = axis.get_view_interval()
        if high < 4 * low:
            axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        elif high < 100 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        elif name == "x":
            axis.set_major_locator(ticker.LogLocator(numticks=int(1.6 * width) + 1))
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    elif scale.names:
        most, longest = (int(width * 11), _LONGEST_UPRIGHT) if name == "x" else (200, _LONGEST_NAME)
        positions, names = scale.ticks(most)
        axis.set_ticks(positions, [shortened(each, longest) for each in names])
        axes.set(**{f"{name}lim": (-0.7, len(scale.names) - 0.3)})
    else:
        locator = _AsManyAsFit if name == "x" else ticker.MaxNLocator
        axis.set_major_locator(locator("auto", steps=[1, 2, 5, 10], integer=scale.whole))
        low, high = axis.get_view_interval()
        if high >= 10_000 and high - low > 100:
            axis.set_major_formatter(lambda value, _: f"{value:z,.0f}")
    if scale.limits:
        axes.set(**{f"{name}lim": scale.limits})


class _AsManyAsFit(ticker.MaxNLocator):
    """Places as many ticks as their labels leave room for. Matplotlib assumes short labels."""

    axis: Any

    def __call__(self) -> Any:
        axes = self.axis.axes
        inches_per_unit = axes.bbox.width / axes.figure.dpi / np.ptp(self.axis.get_view_interval())
        for bins in (8, 6, 4, 3, 2):
            self.set_params(nbins=bins)
            ticks = super().__call__()
            longest = max(map(len, self.axis.get_major_formatter().format_ticks(ticks)))
            if (ticks[1] - ticks[0]) * inches_per_unit >= _CHARACTER * (longest + 1.5):
                break
        return ticks


def _draw(layer: content.Layer, axes: Any) -> Any:
    """Add a layer to the axes. For a series or a rule, return its handle for the legend."""
    match layer:
        case content.Series():
            return _draw_series(layer, axes)
        case content.Rule(axis, value, _, color, is_solid):
            across = axes.axvline if axis == "x" else axes.axhline
            return across(value, color=color, linestyle="-" if is_solid else ":", linewidth=0.9)
        case content.ColoredPoints(x, y, values, scale, size):
            norm = mpl.colors.Normalize(*scale.limits or ())
            axes.scatter(x, y, size**2, values, cmap=_COLOR_MAP, norm=norm, linewidths=0, zorder=3)
        case content.Band(x, low, high, color):
            low, high = _with_gaps(low), _with_gaps(high)
            axes.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)
        case content.Surface(xyz, triangles):
            axes.plot_trisurf(*xyz.T, triangles=triangles, cmap=_COLOR_MAP, alpha=0.75, linewidth=0)
        case content.Labels():
            _draw_labels(layer, axes)
        case content.Box():
            _draw_box(layer, axes)
    return None


def _draw_series(series: content.Series, axes: Any) -> Any:
    style = series.style
    (line,) = axes.plot(
        *(_with_gaps(each) for each in (series.x, series.y, series.z) if each is not None),
        color=style.color,
        linestyle=_DASHES[style.dash],
        linewidth=style.width,
        drawstyle="steps-mid" if style.stepped else "default",
        marker=_MARKERS.get(style.marker or ""),
        markersize=style.size,
        markerfacecolor="none" if style.hollow else style.color,
        markeredgecolor=style.color,
        markeredgewidth=0.7 if style.hollow else 0,
        zorder=3,
    )
    return line


def _draw_labels(labels: content.Labels, axes: Any) -> None:
    halo = [patheffects.withStroke(linewidth=1.5, foreground="white")] if labels.size > 5 else []
    font = {"color": labels.color, "size": labels.size, "path_effects": halo, "ha": "center"}
    rise, edge = (-labels.distance, "top") if labels.below else (labels.distance, "bottom")
    for text, *at in zip(labels.texts, labels.x, labels.y, strict=True):
        shown = shortened(text, _LONGEST_UPRIGHT)
        axes.annotate(shown, at, (0, rise), textcoords="offset points", va=edge, zorder=5, **font)


def _draw_box(box: content.Box, axes: Any) -> None:
    least, lower, median, upper, greatest = box.numbers
    fill = mpl.colors.to_rgba(box.color, 0.25)
    outline = {"color": box.color, "linewidth": 0.9}
    axes.barh(box.y, upper - lower, 0.6, lower, color=fill, edgecolor=box.color, linewidth=0.9)
    axes.hlines([box.y] * 2, [least, upper], [lower, greatest], **outline)
    axes.vlines([least, greatest], box.y - 0.15, box.y + 0.15, **outline)
    axes.vlines(median, box.y - 0.3, box.y + 0.3, color="black", linewidth=1.2, zorder=4)
    axes.use_sticky_edges = False


def _with_gaps(values: content.Numbers) -> np.ndarray:
    """Replace infinities by NaN, where Matplotlib leaves a gap."""
    numbers = np.asarray(values, float)
    return np.where(np.isfinite(numbers), numbers, np.nan)
