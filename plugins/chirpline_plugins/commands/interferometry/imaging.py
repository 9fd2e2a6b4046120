"""Makes a dirty image by summing every baseline at every pixel, with the exact delay of that direction."""

import itertools
import math
from dataclasses import dataclass, replace

import numba
import numpy as np

from chirpline import Deployment, InputError, Pointing, resolution, sky
from chirpline_plugins.commands.interferometry.correlation import (
    MOST_PRODUCTS,
    Correlation,
    correlate,
    products,
)
from chirpline_plugins.commands.interferometry.recording import (
    ArrayStream,
    Recording,
    open_recording,
    power_of_two_below,
)

MOST_SIDE_PIXELS = 4097
MOST_TERMS = 3e10  # pixels x baselines x snapshots
_LEAST_RADIUS_PIXELS = 64
_PIXELS_PER_FRINGE = 3
_LAGS_PER_SAMPLE = 16  # linear interpolation then loses under 0.2%
_LAG_TABLE_VALUES = 1 << 22
_SMEAR_TURNS = 0.1  # the most that a phase at the field's edge may move across a channel or a snapshot
_LEAST_CHANNELS = 64


@dataclass(frozen=True)
class Peak:
    snr: float
    az_deg: float
    el_deg: float
    ra_deg: float
    dec_deg: float


@dataclass(frozen=True)
class Image:
    """A sine projection about the stream's tracked pointing."""

    snr: np.ndarray
    """(north, west), in sigmas of the thermal noise; NaN outside the field and below the horizon."""
    pixel: float
    """The spacing, in direction cosines."""
    stream: ArrayStream
    duration_s: float
    antennas: int
    """Those that gave data."""

    @property
    def mjd(self) -> float:
        return self.stream.mjd(self.duration_s / 2)

    def peak_pixel(self) -> np.ndarray:
        """The (x, y) of the brightest point, between pixels where its neighbours allow."""
        y, x = np.unravel_index(np.nanargmax(self.snr), self.snr.shape)
        near = np.pad(self.snr, 1, constant_values=np.nan)[y : y + 3, x : x + 3].astype(float)
        slope = np.array([near[1, 2] - near[1, 0], near[2, 1] - near[0, 1]]) / 2
        skew = (near[2, 2] + near[0, 0] - near[0, 2] - near[2, 0]) / 4
        curve = np.array([[np.diff(near[1], 2)[0], skew], [skew, np.diff(near[:, 1], 2)[0]]])
        rounded = np.isfinite(near).all() and np.linalg.det(curve) > 0
        return np.array([x, y]) - (np.linalg.solve(curve, slope).clip(-1, 1) if rounded else 0.0)

    def peak(self) -> Peak:
        west, north = (self.peak_pixel() - len(self.snr) // 2) * self.pixel
        horizontal = sky.angles_deg(sky.direction(self.stream, self.duration_s / 2, (west, north)))
        celestial = sky.to_icrs(*horizontal, self.stream.array.site, self.mjd)
        return Peak(float(np.nanmax(self.snr)), *horizontal, *celestial)


def make_image(deployment: Deployment, duration_s: float | None = None) -> Image:
    with open_recording(deployment, duration_s) as recording:
        recording.check_above_horizon("[pointing]")
        recording = _following_the_sky(recording)
        stream, middle_s = recording.stream, recording.duration_s / 2
        radius = sky.field_radius(stream, deployment.search)
        reach_s = resolution.field_delay_s(stream, deployment.search)
        pixel, split = _pixel(stream, middle_s, radius), _split(recording, reach_s)
        snapshots = _snapshots(recording, reach_s, split)
        _check_size(stream, radius / pixel, len(snapshots))
        inside, offsets = _field(stream, middle_s, radius, pixel)
        total, variance = np.zeros(len(offsets)), np.zeros(stream.array.antennas)
        for span in snapshots:
            correlation = correlate(recording, split, deployment.conditioning.excise, span)
            axes = sky.field_axes(stream, stream.time_s((span.start + span.stop) / 2))
            _add_snapshot(total, correlation, stream.array.positions_m @ axes.T / sky.LIGHT_M_PER_S, offsets)
            variance += correlation.variances.sum(axis=(0, 1, 2), dtype=float)
    if not variance.any():
        raise InputError(
            "No two antennas have data at once: they are silent, masked or flagged. Check the recording, "
            "telescope.flag, and that telescope.calibration covers this band."
        )
    snr = np.full(inside.shape, np.nan, np.float32)
    snr[inside] = total / math.sqrt(variance.sum() / 4)  # each pair is in twice, and only real parts count
    return Image(snr, pixel, stream, recording.duration_s, int(np.count_nonzero(variance)))


def _following_the_sky(recording: Recording) -> Recording:
    """Tracks the point of the sky that a fixed pointing passes half way, so that sources stand still."""
    stream = recording.stream
    if stream.pointing.tracked:
        return recording
    horizontal = stream.pointing.longitude_deg, stream.pointing.latitude_deg
    centre = sky.to_icrs(*horizontal, stream.array.site, stream.mjd(recording.duration_s / 2))
    return replace(recording, stream=replace(stream, pointing=Pointing(*centre, tracked=True)))


def _pixel(stream: ArrayStream, time_s: float, radius: float) -> float:
    u, v, w = sky.baselines_s(stream, time_s).T
    slope = radius / math.sqrt(max(1 - radius**2, 0.01))  # of n against l at the edge, where fringes crowd
    fringes = (np.hypot(u, v) + slope * abs(w)).max() * stream.band.top_hz
    return radius / max(_LEAST_RADIUS_PIXELS, math.ceil(radius * fringes * _PIXELS_PER_FRINGE))


def _split(recording: Recording, reach_s: float) -> int:
    stream = recording.stream
    if recording.is_correlated:
        return 1
    spread_s = stream.array.max_baseline_m / sky.LIGHT_M_PER_S + np.ptp(stream.array.calibration.delays_s)
    # Whole-sample shifts leave up to one sample of delay, beside that of the field.
    samples = reach_s * stream.sample_rate_hz + min(1.0, spread_s * stream.sample_rate_hz)
    needed = 2 * samples / _SMEAR_TURNS
    for_rfi = min(_LEAST_CHANNELS / stream.band.channels, MOST_PRODUCTS / products(recording, 1))
    return power_of_two_below(min(max(needed, for_rfi), recording.samples))


def _snapshots(recording: Recording, reach_s: float, split: int) -> list[range]:
    """Spans in which the Earth turns too little to smear the field's edge."""
    turns = recording.duration_s * reach_s * recording.stream.band.top_hz * sky.EARTH_RAD_PER_S
    spectra = recording.samples // split
    edges = np.linspace(0, spectra, min(spectra, math.ceil(turns / _SMEAR_TURNS)) + 1).astype(int) * split
    return [range(start, end) for start, end in itertools.pairwise(edges)]


def _check_size(stream: ArrayStream, radius_pixels: float, snapshots: int) -> None:
    side = 2 * round(radius_pixels) + 1
    terms = math.pi * radius_pixels**2 * len(stream.array.baselines_m) * snapshots
    if (excess := max(side / MOST_SIDE_PIXELS, math.sqrt(terms / MOST_TERMS))) > 1:
        raise InputError(
            f"The image would be {side} pixels across and sum {terms:.2g} terms; the limits are "
            f"{MOST_SIDE_PIXELS} and {MOST_TERMS:.0e}. Make search.radius_deg "
            f"{math.ceil(excess * 10) / 10:g} times smaller, or shorten --duration-s."
        )


def _field(stream: ArrayStream, time_s: float, radius: float, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """Which pixels are in the field and above the horizon, and their (l, m, n - 1)."""
    line = np.arange(-round(radius / pixel), round(radius / pixel) + 1) * pixel
    inside = np.hypot(line[:, None], line) <= radius
    rows, columns = np.nonzero(inside)
    offsets = sky.with_depth(np.column_stack([line[columns], line[rows]]))
    up = sky.field_axes(stream, time_s)[:, 2]
    risen = offsets @ up + up[2] >= -1e-9
    inside[rows, columns] = risen
    return inside, offsets[risen]


def _add_snapshot(
    total: np.ndarray, correlation: Correlation, antennas_s: np.ndarray, offsets: np.ndarray
) -> None:
    """The sum over channels depends on a pixel only through its delay, so it is tabulated by baseline."""
    band = correlation.band
    first, second = np.triu_indices(len(antennas_s), 1)
    step_s = 1 / (_LAGS_PER_SAMPLE * band.width_hz)
    longest_s = np.linalg.norm(antennas_s[first] - antennas_s[second], axis=1).max()
    reach = math.ceil(longest_s * np.linalg.norm(offsets, axis=1).max() / step_s) + 1
    lags_s, offsets_hz = np.arange(-reach, reach + 1) * step_s, correlation.frequencies_hz - band.centre_hz
    group, stride = (max(1, _LAG_TABLE_VALUES // length) for length in (len(lags_s), band.channels))
    for start in range(0, len(first), group):
        p, q = first[start : start + group], second[start : start + group]
        spectra = correlation.sums[:, :, p, q].sum(axis=1).T
        parts = [
            spectra
            @ np.exp(-2j * np.pi * np.outer(offsets_hz, lags_s[at : at + stride])).astype(np.complex64)
            for at in range(0, len(lags_s), stride)
        ]
        _sum_baselines(total, np.hstack(parts), p, q, antennas_s / step_s, offsets, band.centre_hz * step_s)


@numba.njit(cache=True, fastmath=True)
def _sum_baselines(
    total: np.ndarray,
    tables: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    antennas_steps: np.ndarray,
    offsets: np.ndarray,
    turns_per_step: float,
) -> None:
    """Delays are in steps of `tables` (baseline, lag), whose middle is zero delay."""
    middle, antennas = tables.shape[1] // 2, len(antennas_steps)
    delays, phasors = np.empty(antennas), np.empty(antennas, np.complex128)
    for pixel in range(len(offsets)):
        west, north, depth = offsets[pixel]
        for antenna in range(antennas):
            u, v, w = antennas_steps[antenna]
            delays[antenna] = u * west + v * north + w * depth
            phasors[antenna] = np.exp(-2j * np.pi * turns_per_step * delays[antenna])
        value = 0.0
        for baseline in range(len(first)):
            p, q = first[baseline], second[baseline]
            place = delays[p] - delays[q] + middle
            lag = int(place)
            between = tables[baseline, lag] + (place - lag) * (
                tables[baseline, lag + 1] - tables[baseline, lag]
            )
            value += (between * phasors[p] * phasors[q].conjugate()).real
        total[pixel] += value
