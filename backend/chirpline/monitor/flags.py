"""Draws `flags.png`: a panel of time and frequency for each stage that reported its flags."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from chirpline.monitor.chart import Chart, font
from chirpline.pipeline.graph import Graph
from chirpline.telemetry.files import replacing
from chirpline.telemetry.flags import FREQUENCY_BINS, TIME_BINS, FlagGrid
from chirpline.telemetry.snapshot import FLAGS_FILE

# Pixels.
_WIDTH, _HEIGHT = 2 * TIME_BINS, 2 * FREQUENCY_BINS
_LEFT, _RIGHT, _ABOVE, _BELOW = 78, 90, 32, 50
_SCALE_GAP, _SCALE_WIDTH = 16, 14
_SCALE = ("≤ 0.1%", "1%", "10%", "100%")
"""Logarithmic, since one narrow or brief transmitter is a small share of its bin."""


def draw_flags(grid: FlagGrid, graph: Graph, folder: Path) -> None:
    shares, panel_height, decades = grid.shares(), _ABOVE + _HEIGHT + _BELOW, len(_SCALE) - 1
    stages = [name for name in graph.nodes if name in shares]
    page = Image.new("RGB", (_LEFT + _WIDTH + _RIGHT, panel_height * len(stages)), "white")
    for row, stage in enumerate(stages):
        values, band = shares[stage], graph.nodes[stage].input.band
        top = row * panel_height + _ABOVE
        times_s = grid.start_s, grid.start_s + len(values) * grid.bin_s
        box = _LEFT, top, _LEFT + _WIDTH, top + _HEIGHT
        chart = Chart(page, box, times_s, (band.bottom_hz / 1e6, band.top_hz / 1e6))
        chart.image(np.log10(np.maximum(values.T, 10.0**-decades)), -decades, 0)
        mean = np.nansum(values) / max(np.isfinite(values).sum(), 1)
        chart.label(f"{stage}: {mean:.2%} flagged or masked", "time (s)", "frequency (MHz)")
        _draw_scale(page, _LEFT + _WIDTH + _SCALE_GAP, top)
    with replacing(folder / FLAGS_FILE, durable=False) as file:
        page.save(file, "PNG", compress_level=1)


def _draw_scale(page: Image.Image, left: int, top: int) -> None:
    right = left + _SCALE_WIDTH
    Chart(page, (left, top, right, top + _HEIGHT), (0, 1), (0, 1)).image(
        np.linspace(0, 1, _HEIGHT)[:, None], 0, 1
    )
    for row, text in zip(np.linspace(top + _HEIGHT, top, len(_SCALE)), _SCALE, strict=True):
        ImageDraw.Draw(page).text((right + 4, row), text, "black", font(), "lm")
