"""The scene that `chirpline demo` searches, and that `chirpline simulate` makes by default."""

from typing import Any

_PULSES = [
    {"time_s": 0.25, "dm": 30.0, "width_s": 0.002, "snr": 120.0, "offset_deg": 0.3, "bearing_deg": 60.0},
    {"time_s": 0.7, "dm": 56.8, "width_s": 0.004, "snr": 90.0, "offset_deg": 0.6, "bearing_deg": 200.0},
    {"time_s": 1.15, "dm": 42.0, "width_s": 0.003, "snr": 70.0, "offset_deg": 0.1, "bearing_deg": 310.0},
]
EXAMPLE: dict[str, Any] = {
    "telescope": {
        "name": "example",
        "latitude_deg": 34.0,
        "longitude_deg": -107.0,
        "height_m": 2000.0,
        "dish_diameter_m": 25.0,
        "antennas": {"count": 8, "max_baseline_m": 200, "relief_m": 1, "seed": 1},
    },
    "pointing": {"ra_deg": 70.0, "dec_deg": 50.0},
    "source": {
        "kind": "simulator",
        "seed": 1,
        "duration_s": 1.5,
        "start_utc": "2025-03-01T00:00:00",
        "centre_mhz": 330.0,
        "bandwidth_mhz": 4.0,
        "gain_spread": 0.1,
        "pulses": _PULSES,
    },
    "search": {
        "dm_min": 20.0,
        "dm_max": 80.0,
        "radius_deg": 0.8,
        "min_width_s": 0.001,
        "max_width_s": 0.008,
        "threshold_snr": 8.0,
    },
}
