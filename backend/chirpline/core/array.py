"""Where the antennas stand, what their signal paths do, and where they point."""

import math
from dataclasses import dataclass, field, replace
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
class GainTable:
    """Gains that change with time, as other software solves for them."""

    name: str
    edges_hz: np.ndarray
    """(channel, low or high), ascending. A channel may be a whole spectral window."""
    spans_mjd: np.ndarray
    """(solution, start or end), ascending. Each time takes the solution that is nearest to it."""
    gains: np.ndarray
    """The factor on a spectrum at each channel's centre: (solution, antenna, channel, polarisation)."""
    delays_s: np.ndarray
    """The delay within each channel, in the same shape."""

    @property
    def changes_mjd(self) -> np.ndarray:
        return np.sort(self.spans_mjd[1:, 0] + self.spans_mjd[:-1, 1]) / 2

    def response(self, frequencies_hz: np.ndarray, mjd: float) -> np.ndarray:
        channels = np.maximum(np.searchsorted(self.edges_hz[:, 0], frequencies_hz, "right") - 1, 0)
        low_hz, high_hz = self.edges_hz[channels].T
        away_hz = frequencies_hz - (low_hz + high_hz) / 2
        is_covered = abs(away_hz) <= 0.501 * (high_hz - low_hz)
        solution = np.searchsorted(self.changes_mjd, mjd)
        slopes = np.exp(-2j * np.pi * away_hz[:, None] * self.delays_s[solution][:, channels])
        return self.gains[solution][:, channels] * slopes * is_covered[:, None]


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
    tables: tuple[GainTable, ...] = ()
    """Further gains, from other software's tables."""

    @cached_property
    def changes_mjd(self) -> np.ndarray:
        """The ascending times at which a table passes to its next solution."""
        return np.unique(np.concatenate([[], *(table.changes_mjd for table in self.tables)]))

    def sampled(self, frequencies_hz: np.ndarray, mjd: float) -> "Calibration":
        """The same at one time, with its tables made into `gains` at some ascending frequencies."""
        if not self.tables:
            return self
        rest = Calibration(gains=self.gains, frequencies_hz=self.frequencies_hz, tables=self.tables)
        return replace(
            self, gains=rest.response(frequencies_hz, mjd), frequencies_hz=frequencies_hz, tables=()
        )

    def response(self, frequencies_hz: np.ndarray, mjd: float = math.inf) -> np.ndarray:
        """The factor on a wave's spectrum, broadcastable to (antenna, frequency, polarisation).

        Without a time, each table gives its last solution.
        """
        nu = frequencies_hz[None, :, None]
        dispersive_s = self.cable_dispersion_s[:, None, :] / np.sqrt(np.maximum(nu, 1.0) / 10e6)
        response = np.exp(-2j * np.pi * nu * (self.delays_s[:, None, :] + dispersive_s))
        if self.gains is not None and self.frequencies_hz is not None:
            borders_hz = (self.frequencies_hz[1:] + self.frequencies_hz[:-1]) / 2
            response = response * self.gains[:, np.searchsorted(borders_hz, frequencies_hz)]
        for table in self.tables:
            response = response * table.response(frequencies_hz, mjd)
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
