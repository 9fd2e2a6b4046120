"""Draws one candidate: its figures on the left, and a panel for each cutout that it has."""

import math
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from chirpline import Candidate, Cutout, Stream
from chirpline_plugins.sinks.other_tools import best_values
from chirpline_plugins.sinks.text import printable, utc

_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "axes.titley": 1.0,  # spares matplotlib a search for the title's place
}
_DPI = 90
# Inches.
_TEXT_WIDTH, _COLUMN_WIDTH, _HEIGHT = 3.7, 4.2, 7.0
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.8, 0.2, 0.55, 0.35
_MARK = "#ff3b30"
_MOST_ROWS, _MOST_COLUMNS = 256, 320


def draw(candidate: Candidate, stream: Stream, telescope: str, path: Path) -> None:
    """Write a candidate's plot as a PNG."""
    with rc_context(_STYLE):
        canvas = FigureCanvasAgg(compose(candidate, stream, telescope))
        canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).save(path, "PNG", compress_level=2)


def compose(candidate: Candidate, stream: Stream, telescope: str) -> Figure:
    """The figure of a candidate."""
    drawable = {name for name, cutout in candidate.cutouts.items() if np.isfinite(cutout.values).any()}
    columns = [[name for name in names if name in drawable] for names in _COLUMNS]
    columns = [names for names in columns if names]
    width = _TEXT_WIDTH + _COLUMN_WIDTH * len(columns)
    figure = Figure((width, _HEIGHT), _DPI)
    best = best_values(candidate)
    heading = f"S/N {best.snr:.1f}   DM {best.dm:.5g}" + "\nINJECTED" * candidate.injected
    figure.text(0.2 / width, 0.97, heading, size=14, weight="bold", va="top")
    facts = "\n".join(_facts(candidate, stream, telescope))
    figure.text(0.2 / width, 0.88, facts, family="monospace", va="top", linespacing=1.45)
    for column, names in enumerate(columns):
        height = _HEIGHT / len(names)
        for row, name in enumerate(reversed(names)):
            left = _TEXT_WIDTH + column * _COLUMN_WIDTH + _LEFT
            size = (_COLUMN_WIDTH - _LEFT - _RIGHT) / width, (height - _BELOW - _ABOVE) / _HEIGHT
            axes = figure.add_axes((left / width, (row * height + _BELOW) / _HEIGHT, *size))
            axes.locator_params(nbins=5)
            _PANELS[name](axes, candidate.cutouts[name], candidate, stream)
    return figure


def _facts(candidate: Candidate, stream: Stream, telescope: str) -> list[str]:
    rows = [
        ("telescope", printable(telescope)[:28]),
        ("method", candidate.method[:28]),
        ("UTC", f"{utc(stream, candidate.time_s):%Y-%m-%d %H:%M:%S.%f}"),
        ("MJD", _number(candidate.mjd, ".10f")),
        ("at", f"{stream.top_hz / 1e6:.8g} MHz"),
        *_measures(lambda column: getattr(candidate, column, None), "boxcar"),
    ]
    lines = [f"{label:<10}{text}" for label, text in rows if text]
    if status := candidate.columns.get("refined_status"):
        rows = _measures(lambda column: candidate.columns.get(f"refined_{column}"), "FWHM")
        lines += ["", *textwrap.wrap(f"Refined: {status}", 42)]
        lines += [f"{label:<10}{text}" for label, text in rows if text]
    return lines


def _measures(value: Callable[[str], Any], width: str) -> list[tuple[str, str]]:
    def shown(column: str, form: str, unit: str = "", scale: float = 1.0) -> str:
        name, _, suffix = column.partition("_")
        text = _number(value(column), form, scale)
        error = _number(value(f"{name}_error_{suffix}".rstrip("_")), ".2g", scale)
        return text and f"{text}{error and ' ± '}{error} {unit}".rstrip()

    return [
        ("S/N", shown("snr", ".1f")),
        ("time", shown("time_s", ".6f", "s")),
        ("DM", shown("dm", ".6g", "pc/cm³")),
        (width, shown("width_s", ".3g", "ms", 1e3)),
        ("azimuth", shown("az_deg", ".4f", "deg")),
        ("elevation", shown("el_deg", ".4f", "deg")),
        ("RA", shown("ra_deg", ".4f", "deg")),
        ("Dec", shown("dec_deg", "+.4f", "deg")),
    ]


def _number(value: float | None, form: str, scale: float = 1.0) -> str:
    return "" if value is None or not math.isfinite(value) else format(value * scale, form)


def _image(axes: Axes, values: np.ndarray, extent: tuple[float, ...], title: str) -> None:
    """S/N in colour. Cells too small for a pixel give way to their brightest neighbour."""
    values = np.where(np.isfinite(values), np.atleast_2d(values), np.nan)
    for axis, most in enumerate((_MOST_ROWS, _MOST_COLUMNS)):
        if (cells := values.shape[axis]) > most:
            values = np.fmax.reduceat(values, np.arange(most) * cells // most, axis)
    low, high = np.nanpercentile(values, [2, 100])
    left, right, bottom, top = extent
    # One DM trial has no range of its own.
    edges = (left, right, bottom, top) if bottom != top else (left, right, bottom - 0.5, top + 0.5)
    axes.set_facecolor("0.85")
    axes.imshow(
        values, vmin=low, vmax=high, origin="lower", aspect="auto", extent=edges, interpolation="nearest"
    )
    axes.set_autoscale_on(False)
    axes.set_title(f"{title} (S/N {low:.1f} to {high:.1f})")


def _milliseconds(axes: Axes, cutout: Cutout, candidate: Candidate) -> tuple[float, float]:
    axes.set_xlabel(f"ms from {candidate.time_s:.6f} s")
    start_s, end_s = cutout.x_range
    return 1e3 * (start_s - candidate.time_s), 1e3 * (end_s - candidate.time_s)


def _ring(axes: Axes, x: float, y: float) -> None:
    axes.plot(x, y, "o", markersize=16, markerfacecolor="none", markeredgecolor=_MARK)


def _sky(axes: Axes, cutout: Cutout, candidate: Candidate, stream: Stream) -> None:
    _image(axes, cutout.values, (*cutout.x_range, *cutout.y_range), "Sky")
    tracked = stream.pointing is not None and stream.pointing.tracked
    across, along = ("west", "north") if tracked else ("towards rising azimuth", "towards the zenith")
    axes.set(xlabel=f"degrees {across}", ylabel=f"degrees {along}", aspect="equal")
    if candidate.offset is not None:
        _ring(axes, *np.degrees(candidate.offset))


def _dm_time(axes: Axes, cutout: Cutout, candidate: Candidate, stream: Stream) -> None:
    _image(axes, cutout.values, (*_milliseconds(axes, cutout, candidate), *cutout.y_range), "DM and time")
    axes.set_ylabel("DM (pc/cm³)")
    _ring(axes, 0, candidate.dm)


def _spectrum(axes: Axes, cutout: Cutout, candidate: Candidate, stream: Stream) -> None:
    span_ms = _milliseconds(axes, cutout, best_values(candidate))
    _image(axes, cutout.values, (*span_ms, *cutout.y_range), "Dedispersed")
    axes.set_ylabel("MHz")


def _profile(axes: Axes, cutout: Cutout, candidate: Candidate, stream: Stream) -> None:
    span_ms = _milliseconds(axes, cutout, best_values(candidate))
    edges_ms = np.linspace(*span_ms, cutout.values.size + 1)
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.axvline(0, color=_MARK, linewidth=0.8, linestyle=":")
    axes.stairs(cutout.values.ravel(), edges_ms, baseline=None, color="black")
    axes.set(xlim=span_ms, ylabel="S/N of a bin", title="Dedispersed profile")


_COLUMNS = (("profile", "spectrum"), ("sky", "dm_time"))
_PANELS = {"sky": _sky, "dm_time": _dm_time, "spectrum": _spectrum, "profile": _profile}
