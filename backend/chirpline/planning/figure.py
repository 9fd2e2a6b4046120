"""Draws the three-panel comparison."""

from collections.abc import Iterable, Mapping
from itertools import cycle, repeat
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from chirpline.planning.plan import VOLTAGE_METHODS
from chirpline.planning.scaling import Curves

_PANELS = {
    "link_bytes_per_s": "On the link (bytes/s)",
    "pre_ops_per_s": "Before the integrator (operations/s)",
    "post_ops_per_s": "After the integrator (operations/s)",
}
# Colours that stay apart for colour-blind readers. The markers repeat what they say.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00")
_PLUGIN_COLOURS = ("#000000", "#56b4e9", "#777777")
_MARKERS = "osD^v"
_MARKER_SIZES = (10, 7, 4.5, 7, 4)  # open and nested, since methods often share a point


def styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Each method's colour and marker. A built-in one has the same in every figure."""
    known = dict(zip(VOLTAGE_METHODS, zip(_COLOURS, _MARKERS, _MARKER_SIZES, strict=True), strict=True))
    spare = zip(cycle(_PLUGIN_COLOURS), cycle("xP*+"), repeat(6))
    chosen = {method: known.get(method) or next(spare) for method in methods}
    return {
        method: {"color": colour, "marker": marker, "markersize": size, "fillstyle": "none"}
        for method, (colour, marker, size) in chosen.items()
    }


def three_panels(curves: Mapping[str, Curves]) -> Figure:
    figure = Figure((12, 5), dpi=100, layout="constrained")
    style = styles(curves)
    for axes, (name, title) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        axes.set(xscale="log", yscale="log", xlabel="Antennas", title=title, xlim=(1.7, 2400))
        axes.grid(alpha=0.25)
        for method, curve in curves.items():
            for points, line in ((curve.paper, {"linestyle": "--", "marker": ""}), (curve.predicted, {})):
                counts = [count for count, figures in points.items() if figures[name]]
                axes.plot(counts, [points[count][name] for count in counts], **style[method] | line)
    keys = [Line2D([], [], label=method, **style[method]) for method in curves]
    keys.append(Line2D([], [], color="grey", label="Chirpline, predicted"))
    keys.append(Line2D([], [], color="grey", linestyle="--", label="the paper's formulas"))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure
