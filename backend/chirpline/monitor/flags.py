"""Draws `flags.png`: a panel of time and frequency for each stage that reported its flags."""

from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from chirpline.pipeline.graph import Graph
from chirpline.telemetry.files import replacing
from chirpline.telemetry.flags import FlagGrid
from chirpline.telemetry.snapshot import FLAGS_FILE

_LEAST_SHARE = 1e-3  # the scale is logarithmic, since one narrow or brief transmitter is little of its bin


def draw_flags(grid: FlagGrid, graph: Graph, folder: Path) -> None:
    shares = grid.shares()
    stages = [name for name in graph.nodes if name in shares]
    # On top of the defaults, since a user's matplotlibrc may ask for TeX.
    with matplotlib.style.context(["default", {"text.parse_math": False, "axes.formatter.useoffset": False}]):
        figure = Figure((12, 2.4 * len(stages)), dpi=100)
        rows = figure.subfigures(len(stages), squeeze=False)[:, 0]
        for stage, row in zip(stages, rows, strict=True):
            values, band = shares[stage], graph.nodes[stage].input.band
            end_s = grid.start_s + len(values) * grid.bin_s
            axes = row.add_axes((0.075, 0.2, 0.83, 0.675), facecolor="0.85")
            image = axes.imshow(
                np.maximum(values.T, _LEAST_SHARE),
                norm=LogNorm(_LEAST_SHARE, 1),
                extent=(grid.start_s, end_s, band.bottom_hz / 1e6, band.top_hz / 1e6),
                origin="lower",
                aspect="auto",
                interpolation="nearest",
            )
            mean = np.nansum(values) / max(np.isfinite(values).sum(), 1)
            axes.set_title(f"{stage}: {mean:.2%} flagged or masked", y=1)
            axes.set(xlabel="Time (s)", ylabel="Frequency (MHz)")
            scale = row.colorbar(image, row.add_axes((0.915, 0.2, 0.012, 0.675)))
            scale.minorticks_off()
            scale.set_ticks([_LEAST_SHARE, 0.01, 0.1, 1], labels=["≤ 0.1%", "1%", "10%", "100%"])
        with replacing(folder / FLAGS_FILE, durable=False) as file:
            figure.savefig(file, format="png")
