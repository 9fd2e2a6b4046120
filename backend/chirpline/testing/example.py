"""A deployment to try plugins on."""

from collections.abc import Mapping
from typing import Any

from chirpline.config.deployment import Deployment, load_deployment
from chirpline.config.tables import overlay

_TABLES = {
    "telescope": {
        "latitude_deg": -30.0,
        "longitude_deg": 21.0,
        "dish_diameter_m": 12.0,
        "antennas": {"count": 4, "max_baseline_m": 60},
    },
    "pointing": {"azimuth_deg": 120.0, "elevation_deg": 70.0},
    "source": {
        "kind": "simulator",
        "duration_s": 2.0,
        "centre_mhz": 200.0,
        "bandwidth_mhz": 0.5,
        "pulses": [
            {"time_s": 0.3, "dm": 40.0, "width_s": 0.002, "snr": 80.0, "offset_deg": 1.0},
            {"time_s": 1.8, "dm": 60.0, "width_s": 0.002, "snr": 80.0, "offset_deg": 0.5},
        ],
    },
    "search": {"dm_min": 30.0, "dm_max": 80.0, "radius_deg": 2.0, "max_width_s": 0.004},
}


def example_deployment(changes: Mapping[str, Any] | None = None) -> Deployment:
    """Two simulated seconds of four antennas, with pulses of DM 40 at 0.3 s and DM 60 at 1.8 s.

    `changes` are tables to lay over it, as in `{"search": {"methods": ["power-beam"]}}`.
    """
    return load_deployment(overlay(_TABLES, changes or {}))
