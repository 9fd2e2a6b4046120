"""Small simulated deployments for tests."""

import copy
from pathlib import Path

import tomli_w

from chirpline.config.tables import overlay

PULSE = {"time_s": 0.15, "dm": 50.0, "width_s": 0.002, "snr": 100.0, "offset_deg": 0.4, "bearing_deg": 60.0}
TABLES = {
    "telescope": {
        "name": "test",
        "latitude_deg": 34.0,
        "longitude_deg": -107.0,
        "height_m": 2000.0,
        "dish_diameter_m": 25.0,
        "antennas": {"count": 8, "max_baseline_m": 200, "relief_m": 1, "seed": 1},
    },
    "pointing": {"azimuth_deg": 40.0, "elevation_deg": 65.0},
    "source": {
        "kind": "simulator",
        "seed": 1,
        "duration_s": 0.4,
        "start_utc": "2025-03-01T00:00:00",
        "centre_mhz": 330.0,
        "bandwidth_mhz": 2.0,
        "polarisations": 1,
        "pulses": [PULSE],
    },
    "search": {"dm_min": 20.0, "dm_max": 80.0, "radius_deg": 0.8, "min_width_s": 0.001, "max_width_s": 0.008},
}
TRACKED = {"ra_deg": 70.0, "dec_deg": 50.0}
"""A `[pointing]` that is high in the sky at the scene's site and time."""


def scene(**changes):
    """The tables of a deployment, for `chirpline.load_deployment`. Each change is a table laid over them."""
    return copy.deepcopy(overlay(TABLES, changes))


def write_scene(folder, tables):
    """Write tables as `deployment.toml` in a folder, and return its path."""
    path = Path(folder) / "deployment.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(tables))
    return path


def truth(deployment):
    """The pulses of a simulated deployment as candidates, in order of time. `width_s` is the FWHM."""
    source = deployment.open_source()
    source.describe()
    return source.truth()
