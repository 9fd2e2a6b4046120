"""Labelled axes on a Pillow image. matplotlib takes six times as long, which a search cannot spare."""

import math
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

__all__ = ["Chart", "Range", "font", "ticks"]

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont
Range = tuple[float, float]

_VIRIDIS = np.array([
    (68, 1, 84), (71, 45, 123), (59, 82, 139), (44, 114, 142), (33, 145, 140),
    (40, 174, 128), (94, 201, 98), (173, 220, 48), (253, 231, 37),
])  # fmt: skip
_BLANK, _BLANK_COLOUR = 255, (217, 217, 217)
_MOST_TICKS = 6
_TICK, _RING = 4, 10  # pixels


@cache
def font(face: str = "Sans", size: int = 12) -> Font:
    """A DejaVu face from matplotlib's files, or Pillow's own where a distribution has moved them."""
    spec = find_spec("matplotlib")
    folder = Path((spec and spec.origin) or "").parent / "mpl-data" / "fonts" / "ttf"
    try:
        return ImageFont.truetype(folder / f"DejaVu{face}.ttf", size, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size)


def ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Round values within a range, and their labels."""
    least = (high - low) / _MOST_TICKS
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least)
    digits = max(0, -math.floor(math.log10(step) + 1e-9))
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(count * step, f"{count * step:.{digits}f}") for count in counts]


class Chart:
    """One panel. `box` is its left, top, right and bottom in pixels; all else is in the data's units."""

    def __init__(self, page: Image.Image, box: tuple[int, int, int, int], x: Range, y: Range) -> None:
        self._page, self._pen, self._box = page, ImageDraw.Draw(page), box
        self._x, self._y = _widened(x), _widened(y)

    def image(self, values: np.ndarray, low: float, high: float) -> None:
        """Fill it with (y, x) values. Cells too small for a pixel give way to their brightest neighbour."""
        left, top, right, bottom = self._box
        for axis, pixels in enumerate((bottom - top, right - left)):
            if (cells := values.shape[axis]) > pixels:
                values = np.fmax.reduceat(values, np.arange(pixels) * cells // pixels, axis)
        levels = np.clip((values[::-1] - low) / (high - low or 1.0), 0, 1) * (_BLANK - 1)
        picture = Image.fromarray(np.nan_to_num(levels, nan=_BLANK).astype(np.uint8))
        picture.putpalette(_palette())
        self._page.paste(picture.resize((right - left, bottom - top), Image.Resampling.NEAREST), (left, top))

    def steps(self, values: np.ndarray) -> None:
        """Equal bins across the whole width. NaN leaves a gap."""
        edges = np.linspace(*self._x, len(values) + 1)
        points = np.column_stack(self._pixel(np.repeat(edges, 2)[1:-1], np.repeat(values, 2)))
        for run in np.ma.clump_unmasked(np.ma.masked_invalid(points[:, 1])):
            self._pen.line(points[run].ravel().tolist(), "black")

    def guides(self, x: float, y: float, colour: str) -> None:
        left, top, right, bottom = self._box
        column, row = self._pixel(x, y)
        if left <= column <= right:
            self._pen.line((column, top, column, bottom), colour)
        self._pen.line((left, row, right, row), colour)

    def ring(self, x: float, y: float, colour: str) -> None:
        left, top, right, bottom = self._box
        column, row = self._pixel(x, y)
        if left <= column <= right and top <= row <= bottom:
            self._pen.ellipse((column - _RING, row - _RING, column + _RING, row + _RING), None, colour, 2)

    def bracket(self, low: float, high: float, colour: str) -> None:
        """Mark a range of y, just outside the right edge."""
        _, top, right, bottom = self._box
        upper, lower = np.clip(sorted(self._pixel(0, y)[1] for y in (low, high)), top, bottom).tolist()
        near, far = right + 2, right + 2 + 2 * _TICK
        self._pen.line((near, upper, far, upper, far, lower, near, lower), colour, 2)

    def label(self, title: str, x_label: str, y_label: str) -> None:
        pen, (left, top, right, bottom) = self._pen, self._box
        pen.rectangle((left - 1, top - 1, right, bottom), None, "black")
        pen.text(((left + right) / 2, top - 8), title, "black", font(size=14), "ms")
        pen.text(((left + right) / 2, bottom + 24), x_label, "black", font(), "ma")
        for value, text in ticks(*sorted(self._x)):
            column = self._pixel(value, 0)[0]
            pen.line((column, bottom, column, bottom + _TICK), "black")
            pen.text((column, bottom + _TICK + 2), text, "black", font(), "ma")
        for value, text in ticks(*sorted(self._y)):
            row = self._pixel(0, value)[1]
            pen.line((left - _TICK - 1, row, left - 1, row), "black")
            pen.text((left - _TICK - 3, row), text, "black", font(), "rm")
        strip = Image.new("L", (bottom - top, 16))
        ImageDraw.Draw(strip).text((strip.width / 2, 0), y_label, 255, font(), "ma")
        self._page.paste("black", (left - 76, top), strip.transpose(Image.Transpose.ROTATE_90))

    def _pixel(self, x: float | np.ndarray, y: float | np.ndarray) -> tuple:
        left, top, right, bottom = self._box
        return (
            left + (x - self._x[0]) / (self._x[1] - self._x[0]) * (right - left),
            bottom - (y - self._y[0]) / (self._y[1] - self._y[0]) * (bottom - top),
        )


def _widened(span: Range) -> Range:
    """One DM trial, or a flat profile, has no range of its own."""
    return span if span[0] != span[1] else (span[0] - 0.5, span[1] + 0.5)


@cache
def _palette() -> bytes:
    places = np.linspace(0, len(_VIRIDIS) - 1, _BLANK)
    colours = np.column_stack([np.interp(places, range(len(_VIRIDIS)), part) for part in _VIRIDIS.T])
    return np.vstack([colours, _BLANK_COLOUR]).round().astype(np.uint8).tobytes()
