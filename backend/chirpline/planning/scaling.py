"""The paper's three-panel comparison: each method's figures against the number of antennas."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from chirpline.config.deployment import Deployment
from chirpline.core.errors import InputError
from chirpline.pipeline.graph import Graph
from chirpline.planning.prediction import Prediction, paper_figures, paper_survey

ANTENNA_COUNTS = (2, 4, 8, 16, 36, 64, 128, 256, 512, 1000, 2000)


@dataclass
class Curves:
    """One method's figures by antenna count. A count at which it has none is left out."""

    paper: dict[int, dict[str, Any]] = field(default_factory=dict)
    predicted: dict[int, dict[str, Any]] = field(default_factory=dict)


def against_antennas(
    deployment: Deployment, methods: Iterable[str], counts: Sequence[int] = ANTENNA_COUNTS
) -> dict[str, Curves]:
    """The deployment's band, search and longest baseline, with random layouts in place of its own."""
    stream = Graph(deployment, search=False).stream
    if (
        stream.array is None
        or paper_survey(deployment, stream, "") is None
        or not stream.array.max_baseline_m
    ):
        raise InputError(
            "--plot needs voltages from at least two antennas in different places. Leave it out."
        )
    band = stream.band
    source = {
        "kind": "simulator",
        "duration_s": stream.duration_s or 86_400,
        "start_utc": datetime.fromtimestamp(stream.start_ns // 10**9, UTC).strftime("%Y-%m-%dT%H:%M:%S"),
        "centre_mhz": band.centre_hz / 1e6,
        "bandwidth_mhz": band.width_hz / 1e6,
        "polarisations": stream.polarisations,
        "channels": band.channels,
    }
    # All else in [telescope], such as a calibration, is about the antennas that are being replaced.
    telescope = {**vars(stream.array.site), "dish_diameter_m": stream.array.dish_diameter_m}
    curves = {method: Curves() for method in methods}
    for count in counts:
        layout = {"count": count, "max_baseline_m": stream.array.max_baseline_m}
        tables = deployment.tables | {"source": source, "telescope": telescope | {"antennas": layout}}
        for method, curve in curves.items():
            with suppress(InputError):
                own = deployment.changed({"search": {"methods": [method]}})
                survey = paper_survey(own, stream, method)
                if figures := paper_figures(method, survey and replace(survey, antennas=count)):
                    curve.paper[count] = figures
                curve.predicted[count] = Prediction(Deployment(tables, deployment.folder), method).figures()
    return curves
