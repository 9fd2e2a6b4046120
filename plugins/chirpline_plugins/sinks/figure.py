"""Draws one candidate: its figures on the left, and a panel for each cutout that it has."""

import math
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from chirpline import Candidate, Cutout, Stream
from chirpline_plugins.sinks.chart import Chart, Range, font
from chirpline_plugins.sinks.other_tools import best_values
from chirpline_plugins.sinks.text import printable, utc

# Pixels.
_TEXT_WIDTH, _COLUMN_WIDTH, _ROW_HEIGHT = 330, 390, 320
_LEFT, _RIGHT, _BELOW, _ABOVE = 78, 22, 50, 32
_MARK, _GUIDE = "#ff3b30", "#cccccc"
Box = tuple[int, int, int, int]


def draw(candidate: Candidate, stream: Stream, telescope: str, path: Path) -> None:
    """Write a candidate's plot as a PNG."""
    columns = layout(candidate)
    page = Image.new("RGB", (_TEXT_WIDTH + _COLUMN_WIDTH * len(columns), 2 * _ROW_HEIGHT), "white")
    pen, best = ImageDraw.Draw(page), best_values(candidate)
    heading = f"S/N {best.snr:.1f}   DM {best.dm:.5g}" + "\nINJECTED" * candidate.injected
    pen.text((18, 14), heading, "black", font("Sans-Bold", 18))
    for row, line in enumerate(facts(candidate, stream, telescope)):
        pen.text((18, 70 + 17 * row), line, "black", font("SansMono"))
    for column, names in enumerate(columns):
        for row, name in enumerate(names):
            x, y = _TEXT_WIDTH + column * _COLUMN_WIDTH, row * _ROW_HEIGHT
            box = x + _LEFT, y + _ABOVE, x + _COLUMN_WIDTH - _RIGHT, y + _ROW_HEIGHT - _BELOW
            _PANELS[name](page, box, candidate, stream)
    page.save(path, "PNG", compress_level=1)


def layout(candidate: Candidate) -> list[list[str]]:
    """The cutouts that show something, in columns."""
    drawable = {name for name, cutout in candidate.cutouts.items() if np.isfinite(cutout.values).any()}
    return [shown for names in _COLUMNS if (shown := [name for name in names if name in drawable])]


def facts(candidate: Candidate, stream: Stream, telescope: str) -> list[str]:
    """The lines of text beside the panels."""
    rows = [
        ("telescope", printable(telescope)[:28]),
        ("method", candidate.method[:28]),
        ("UTC", f"{utc(stream, candidate.time_s):%Y-%m-%d %H:%M:%S.%f}"),
        ("MJD", _number(candidate.mjd, ".10f")),
        ("at", f"{stream.top_hz / 1e6:.8g} MHz"),
        *_measures(lambda column: getattr(candidate, column, None), "boxcar"),
        ("band", "{:.7g} to {:.7g} MHz".format(*band) if (band := _band_mhz(candidate)) else ""),
    ]
    lines = [f"{label:<10}{text}" for label, text in rows if text]
    if candidate.caveat:
        lines += ["", *_wrapped(f"Caveat: {candidate.caveat}")]
    if status := candidate.columns.get("refined_status"):
        rows = _measures(lambda column: candidate.columns.get(f"refined_{column}"), "FWHM")
        lines += ["", *_wrapped(f"Refined: {status}")]
        lines += [f"{label:<10}{text}" for label, text in rows if text]
    return lines


def _band_mhz(candidate: Candidate) -> Range | None:
    low, high = candidate.low_mhz, candidate.high_mhz
    return None if low is None or high is None else (low, high)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 42, max_lines=3)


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


def _finite(cutout: Cutout) -> np.ndarray:
    return np.where(np.isfinite(cutout.values), cutout.values, np.nan)


def _image(chart: Chart, cutout: Cutout, title: str, x_label: str, y_label: str) -> None:
    values = np.atleast_2d(_finite(cutout))
    low, high = np.nanpercentile(values, [2, 100])
    chart.image(values, low, high)
    chart.label(f"{title} (S/N {low:.1f} to {high:.1f})", x_label, y_label)


def _milliseconds(cutout: Cutout, candidate: Candidate) -> tuple[Range, str]:
    """The time axis, and its label."""
    start_ms, end_ms = (1e3 * (edge_s - candidate.time_s) for edge_s in cutout.x_range)
    return (start_ms, end_ms), f"ms from {candidate.time_s:.6f} s"


def _sky(page: Image.Image, box: Box, candidate: Candidate, stream: Stream) -> None:
    cutout, (left, top, right, bottom) = candidate.cutouts["sky"], box
    spare = (right - left - (bottom - top)) // 2
    chart = Chart(page, (left + spare, top, right - spare, bottom), cutout.x_range, cutout.y_range)
    tracked = stream.pointing is not None and stream.pointing.tracked
    across, along = ("west", "north") if tracked else ("towards rising azimuth", "towards the zenith")
    _image(chart, cutout, "Sky", f"degrees {across}", f"degrees {along}")
    if candidate.offset is not None:
        chart.ring(math.degrees(candidate.offset[0]), math.degrees(candidate.offset[1]), _MARK)


def _dm_time(page: Image.Image, box: Box, candidate: Candidate, stream: Stream) -> None:
    cutout = candidate.cutouts["dm_time"]
    span_ms, label = _milliseconds(cutout, candidate)
    chart = Chart(page, box, span_ms, cutout.y_range)
    _image(chart, cutout, "DM and time", label, "DM (pc/cm³)")
    chart.ring(0, candidate.dm, _MARK)


def _spectrum(page: Image.Image, box: Box, candidate: Candidate, stream: Stream) -> None:
    cutout = candidate.cutouts["spectrum"]
    span_ms, label = _milliseconds(cutout, best_values(candidate))
    chart = Chart(page, box, span_ms, cutout.y_range)
    _image(chart, cutout, "Dedispersed", label, "MHz")
    if band := _band_mhz(candidate):
        chart.bracket(*band, _MARK)


def _profile(page: Image.Image, box: Box, candidate: Candidate, stream: Stream) -> None:
    cutout = candidate.cutouts["profile"]
    values, (span_ms, label) = _finite(cutout).ravel(), _milliseconds(cutout, best_values(candidate))
    low, high = min(np.nanmin(values), 0), max(np.nanmax(values), 0)
    chart = Chart(page, box, span_ms, (low - 0.05 * (high - low), high + 0.05 * (high - low)))
    chart.guides(0, 0, _GUIDE)
    chart.steps(values)
    # Without a width or a follow-up, the curve is the search's response and not the pulse's shape.
    if candidate.width_s is None and candidate.columns.get("refined_snr") is None:
        chart.label("S/N against arrival time", label, "S/N")
    else:
        chart.label("Dedispersed profile", label, "S/N of a bin")


_COLUMNS = (("profile", "spectrum"), ("sky", "dm_time"))
_PANELS = {"sky": _sky, "dm_time": _dm_time, "spectrum": _spectrum, "profile": _profile}
