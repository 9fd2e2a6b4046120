"""Draws one candidate: profile, spectrum and DM against time on the left, its caption and the sky beside."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from chirpline import Candidate, Cutout, Stream, sky
from chirpline_plugins.sinks.caption import caption
from chirpline_plugins.sinks.other_tools import best_values

# On top of the defaults, since a user's matplotlibrc may ask for TeX.
_STYLE = {"text.parse_math": False, "axes.formatter.useoffset": False, "axes.titley": 1.0, "font.size": 11}
# Left, bottom, width and height, as shares of the figure. An automatic layout would double the cost.
_BOXES = {
    "profile": (0.075, 0.74, 0.44, 0.17),
    "spectrum": (0.075, 0.43, 0.44, 0.30),
    "dm_time": (0.075, 0.075, 0.44, 0.27),
    "sky": (0.70, 0.075, 0.22, 0.33),
}
_PROFILE_WITHOUT_SPECTRUM = (0.075, 0.55, 0.44, 0.36)
_DM_TIME_WITHOUT_SPECTRUM = (0.075, 0.075, 0.44, 0.39)
_SEARCH: dict[str, Any] = {"marker": "o", "color": "#ff3b30", "markersize": 15, "label": "search"}
_REFINED: dict[str, Any] = {"marker": "+", "color": "black", "markersize": 10, "label": "refined"}
_SHADE = "#ff3b3030"
_MOST_CELLS = 256


def draw(candidate: Candidate, stream: Stream, telescope: str, path: Path) -> None:
    """Write a candidate's plot as a PNG."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a letter of the telescope's name
        figure = CandidatePlot(candidate, stream, telescope).figure
        figure.savefig(path, format="png", pil_kwargs={"compress_level": 3})


class CandidatePlot:
    """A figure with a panel for each cutout that shows something. Each axes is labelled with its name."""

    def __init__(self, candidate: Candidate, stream: Stream, telescope: str) -> None:
        self._candidate, self._best, self._stream = candidate, best_values(candidate), stream
        self.figure = Figure((12, 8), dpi=100)
        heading = f"S/N {self._best.snr:.1f} at DM {self._best.dm:.5g} pc/cm³"
        self.figure.text(0.075, 0.945, "INJECTED: " * candidate.injected + heading, size=17, weight="bold")
        text = "\n".join(caption(candidate, stream, telescope))
        self.figure.text(0.635, 0.91, text, family="monospace", size=9.5, va="top", linespacing=1.35)
        self._cutouts = {
            name: Cutout(np.where(finite, cutout.values, np.nan), cutout.x_range, cutout.y_range)
            for name, cutout in candidate.cutouts.items()
            if name in _BOXES and (finite := np.isfinite(cutout.values)).any()
        }
        boxes = dict(_BOXES)
        if "spectrum" not in self._cutouts:
            boxes |= {"profile": _PROFILE_WITHOUT_SPECTRUM, "dm_time": _DM_TIME_WITHOUT_SPECTRUM}
        panels = {"profile": self._profile, "spectrum": self._spectrum, "dm_time": self._dm_time}
        for name, cutout in self._cutouts.items():
            axes = self.figure.add_axes(boxes[name], label=name)
            axes.locator_params(nbins=6)
            panels.get(name, self._sky)(axes, cutout)

    def _profile(self, axes: Axes, cutout: Cutout) -> None:
        values, (span, scale) = cutout.values.ravel(), self._time_axis(axes, cutout)
        axes.stairs(values, np.linspace(*span, len(values) + 1), baseline=None, color="black")
        axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        if width_s := self._best.width_s:
            axes.axvspan(-scale * width_s / 2, scale * width_s / 2, color=_SHADE, linewidth=0)
        # Without a width or a follow-up, the curve is the search's response and not the pulse's shape.
        is_shape = width_s or self._candidate.columns.get("refined_snr") is not None
        axes.set_ylabel("S/N of a bin" if is_shape else "S/N of the search")
        if (below := self._cutouts.get("spectrum")) and below.x_range == cutout.x_range:
            axes.set(xlabel="", xticks=[])

    def _spectrum(self, axes: Axes, cutout: Cutout) -> None:
        values, (span, scale) = np.atleast_2d(cutout.values), self._time_axis(axes, cutout)
        _image(axes, values, span, cutout.y_range)
        axes.set_ylabel("Frequency (MHz)")
        edges = np.linspace(*span, values.shape[1] + 1)
        half = max(scale * (self._best.width_s or 0), edges[1] - edges[0]) / 2
        weights = np.diff(edges.clip(-half, half))  # how much of each bin the pulse covers
        side = self._side_panel(axes, values @ weights / (np.linalg.norm(weights) or 1))
        low_mhz, high_mhz = self._candidate.low_mhz, self._candidate.high_mhz
        if low_mhz is not None and high_mhz is not None:
            side.axhspan(low_mhz, high_mhz, color=_SHADE, linewidth=0)

    def _dm_time(self, axes: Axes, cutout: Cutout) -> None:
        values, (span, scale) = np.atleast_2d(cutout.values), self._time_axis(axes, cutout)
        _image(axes, values, span, cutout.y_range)
        axes.set_ylabel("DM (pc/cm³)")
        self._side_panel(axes, np.fmax.reduce(values, axis=1))
        _mark(axes, _SEARCH, scale * (self._candidate.time_s - self._best.time_s), self._candidate.dm)
        if self._best is not self._candidate:
            _mark(axes, _REFINED, 0, self._best.dm)
            axes.legend(loc="upper right", fontsize=9, markerscale=0.7)

    def _sky(self, axes: Axes, cutout: Cutout) -> None:
        image = _image(axes, np.atleast_2d(cutout.values), cutout.x_range, cutout.y_range)
        self.figure.colorbar(image, self.figure.add_axes((0.925, 0.075, 0.012, 0.33)), label="S/N")
        tracked = self._stream.pointing is not None and self._stream.pointing.tracked
        across, along = ("west", "north") if tracked else ("towards rising azimuth", "towards the zenith")
        axes.set(xlabel=f"Degrees {across}", ylabel=f"Degrees {along}")
        axes.locator_params(nbins=4)
        if self._candidate.offset is not None:
            _mark(axes, _SEARCH, *np.degrees(self._candidate.offset))
        best = self._best
        if best is not self._candidate and best.az_deg is not None and best.el_deg is not None:
            offset = sky.field_axes(self._stream, best.time_s)[:2] @ sky.unit_vector(best.az_deg, best.el_deg)
            _mark(axes, _REFINED, *np.degrees(offset))

    def _time_axis(self, axes: Axes, cutout: Cutout) -> tuple[tuple[float, float], float]:
        """Count time from the pulse. Returns the cutout's edges, and the axis's units in a second."""
        start_s, end_s = (edge_s - self._best.time_s for edge_s in cutout.x_range)
        scale, unit = (1e3, "ms") if end_s - start_s < 4 else (1.0, "s")
        span = _widened((scale * start_s, scale * end_s))
        axes.set(xlim=span, xlabel=f"Time from the pulse ({unit})")
        return span, scale

    def _side_panel(self, axes: Axes, snr: np.ndarray) -> Axes:
        """The S/N of each row of an image, on its right."""
        box, rows = axes.get_position(), axes.get_ylim()
        side = self.figure.add_axes(
            (box.x1 + 0.007, box.y0, 0.09, box.height), label=f"{axes.get_label()} S/N"
        )
        edges = np.linspace(*rows, len(snr) + 1)
        side.stairs(snr, edges, orientation="horizontal", baseline=None, color="black")
        side.axvline(0, color="0.7", linewidth=0.8, zorder=0)
        side.set(ylim=rows, yticks=[], xlabel="S/N")
        side.locator_params("x", nbins=3)
        return side


def _image(axes: Axes, values: np.ndarray, x: tuple[float, float], y: tuple[float, float]) -> AxesImage:
    low, high = np.nanpercentile(values, [2, 100])
    for axis, cells in enumerate(values.shape):
        if cells > _MOST_CELLS:  # matplotlib would skip cells or average them, and lose a narrow peak
            values = np.fmax.reduceat(values, np.arange(_MOST_CELLS) * cells // _MOST_CELLS, axis)
    axes.set_facecolor("0.85")
    extent = (*_widened(x), *_widened(y))
    return axes.imshow(
        values, vmin=low, vmax=high, extent=extent, origin="lower", aspect="auto", interpolation="nearest"
    )


def _mark(axes: Axes, style: dict[str, Any], x: float, y: float) -> None:
    axes.plot(x, y, linestyle="", fillstyle="none", markeredgewidth=1.5, scalex=False, scaley=False, **style)


def _widened(span: tuple[float, float]) -> tuple[float, float]:
    """One DM trial has no range of its own."""
    return span if span[0] != span[1] else (span[0] - 0.5, span[1] + 0.5)
