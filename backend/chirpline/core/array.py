"""Where the antennas stand, what their signal paths do, and where they point."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Site:
    """The array's origin, on the WGS84 ellipsoid. Longitude is positive to the east."""

    latitude_deg: float
    longitude_deg: float
    height_m: float


@dataclass(frozen=True)
class Pointing:
    """The centre of the field: ICRS (ra, dec) if `tracked`, otherwise fixed (azimuth, elevation)."""

    longitude_deg: float
    latitude_deg: float
    tracked: bool


@dataclass(frozen=True, eq=False)
class Calibration:
    """What each signal path does to the wave. Per-input arrays are (antenna, polarisation).

    Either axis may have length 1, which then stands for all.
    """

    delays_s: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    """How much later than the wave each input is sampled."""
    cable_dispersion_s: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    """A further delay at 10 MHz, which falls as 1 / sqrt(frequency)."""
    flagged: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), bool))
    """Inputs that must not be used."""
    gains: np.ndarray | None = None
    """Complex gains left once the delays are out: (antenna, frequency, polarisation). Zero masks."""
    frequencies_hz: np.ndarray | None = None
    """The ascending sky frequencies of `gains`."""
    flagged_hz: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    """Sky frequencies that no input may use, as ascending ranges: (range, low or high)."""

    def response(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """The factor on a wave's spectrum, broadcastable to (antenna, frequency, polarisation)."""
        nu = frequencies_hz[None, :, None]
        dispersive_s = self.cable_dispersion_s[:, None, :] / np.sqrt(np.maximum(nu, 1.0) / 10e6)
        response = np.exp(-2j * np.pi * nu * (self.delays_s[:, None, :] + dispersive_s))
        if self.gains is not None and self.frequencies_hz is not None:
            borders_hz = (self.frequencies_hz[1:] + self.frequencies_hz[:-1]) / 2
            response = response * self.gains[:, np.searchsorted(borders_hz, frequencies_hz)]
        if len(self.flagged_hz):
            begun, ended = (np.searchsorted(edges_hz, nu, "right") for edges_hz in self.flagged_hz.T)
            response = response * (begun == ended)
        return response * ~self.flagged[:, None, :]


@dataclass(frozen=True, eq=False)
class Array:
    """The antennas, in the order of the voltages."""

    site: Site
    names: tuple[str, ...]
    positions_m: np.ndarray
    """East, north and up of the site: (antenna, 3)."""
    dish_diameter_m: float
    calibration: Calibration = field(default_factory=Calibration)
    delay_centre: Pointing | None = None
    """The direction whose delay and phase the telescope has already taken out of the voltages, if any."""

    @property
    def antennas(self) -> int:
        return len(self.names)

    @cached_property
    def baselines_m(self) -> np.ndarray:
        """r_p - r_q for each p < q, in the order of `numpy.triu_indices`: (baseline, 3)."""
        first, second = np.triu_indices(self.antennas, 1)
        return self.positions_m[first] - self.positions_m[second]

    @cached_property
    def max_baseline_m(self) -> float:
        return float(np.linalg.norm(self.baselines_m, axis=1).max(initial=0))
