"""The simulated telescope that the measured studies share, and one search of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import chirpline
from chirpline import Block, Candidate, Deployment, Findings, dispersion
from chirpline.pipeline.graph import Graph
from chirpline.pipeline.inline import InlineRun
from chirpline.planning.figure import styles
from chirpline.planning.plan import VOLTAGE_METHODS

METHODS = VOLTAGE_METHODS
STYLES = styles(METHODS)
CENTRE_HZ, BANDWIDTH_HZ, DM, WIDTH_S = 330e6, 2e6, 100.0, 0.001
SWEEP_S = dispersion.delay_s(DM, CENTRE_HZ - BANDWIDTH_HZ / 2, CENTRE_HZ + BANDWIDTH_HZ / 2)
_MARGIN_S = 0.25
_GOLDEN_ANGLE_DEG = 137.5
_TABLES = {
    "telescope": {
        "latitude_deg": 34.0,
        "longitude_deg": -107.0,
        "dish_diameter_m": 12.0,
        "antennas": {"count": 8, "max_baseline_m": 200.0},
    },
    "pointing": {"azimuth_deg": 40.0, "elevation_deg": 65.0},
    "source": {"kind": "simulator", "centre_mhz": CENTRE_HZ / 1e6, "bandwidth_mhz": BANDWIDTH_HZ / 1e6},
    "search": {
        "methods": list(METHODS),
        "dm_min": 60.0,
        "dm_max": 160.0,
        "radius_deg": 0.5,
        "min_width_s": WIDTH_S,
        "max_width_s": 0.008,
    },
    # With products, its candidates would be measured on the Chirpolator's data, by the same fit.
    "methods": {"chimageator": {"link": "images"}},
}


def scene(
    snr: float,
    pulses: int = 6,
    period_s: float = 0.3107,
    width_s: float = WIDTH_S,
    repeater: bool = False,
    **changes: Any,
) -> Deployment:
    """Equal pulses, from places all over the field unless they are a repeater's. `changes` are tables."""
    places = [0] * pulses if repeater else range(pulses)
    listed = [
        {
            "time_s": _MARGIN_S + index * period_s,
            "dm": DM,
            "width_s": width_s,
            "snr": snr,
            "offset_deg": 0.4 * ((place + 0.5) / pulses) ** 0.5,
            "bearing_deg": _GOLDEN_ANGLE_DEG * place,
        }
        for index, place in enumerate(places)
    ]
    source = {"pulses": listed, "duration_s": max(1.5, 2 * _MARGIN_S + SWEEP_S + (pulses - 1) * period_s)}
    return chirpline.load_deployment(_TABLES).changed({"source": source}).changed(changes)


@dataclass(frozen=True)
class Measured:
    """One method's work on one scene."""

    candidates: Sequence[Candidate]
    snrs: Sequence[float]
    """For each pulse, that of the brightest candidate within a sweep of it; zero if there is none."""
    link_bytes_per_s: float

    @property
    def snr(self) -> float:
        return fmean(self.snrs)

    def text(self, scale: float = 1.0, digits: int = 1) -> str:
        missed = self.snrs.count(0)
        return f"{self.snr * scale:.{digits}f}" + (f" ({missed} missed)" if missed else "")


def measure(deployment: Deployment) -> dict[str, Measured]:
    graph = Graph(deployment)
    found: list[Candidate] = []
    sent: Counter[str] = Counter()
    for name, item in InlineRun(graph).outputs():
        node = graph.nodes.get(name)
        if node and node.role == "integrate" and isinstance(item, Block):
            sent[node.method] += sum(a.nbytes for a in (item.data, item.valid, *item.extras.values()))
        if node and node.role == "sift" and isinstance(item, Findings):
            found += [candidate for candidate in item.candidates if candidate.rejected is None]
    source = deployment.tables["source"]
    results = {}
    for method in deployment.methods:
        own = [candidate for candidate in found if candidate.method == method]
        snrs = [
            max((c.snr for c in own if abs(c.time_s - pulse["time_s"]) < SWEEP_S), default=0.0)
            for pulse in source["pulses"]
        ]
        results[method] = Measured(own, snrs, sent[method] / source["duration_s"])
    return results
