"""Opens a recording, and reads its voltages as spectra that are lined up on one direction."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import fft

from chirpline import Band, CorrelatorStream, Deployment, InputError, Source, VoltageStream, sky

ArrayStream = VoltageStream | CorrelatorStream
DEFAULT_VALUES = 1 << 28  # complex samples over all inputs: some seconds of work
_PIECE_VALUES = 1 << 21
_LARGEST_READ_BYTES = 256 << 20
_FRINGE_TURNS = 0.05  # the most that a baseline's phase may move under one setting of the delays


@dataclass(frozen=True)
class Recording:
    """The first `samples` of a source. `stream` may have another pointing or calibration than the source."""

    source: Source
    stream: ArrayStream
    samples: int

    @property
    def duration_s(self) -> float:
        return self.samples / self.stream.sample_rate_hz

    @property
    def is_correlated(self) -> bool:
        return isinstance(self.stream, CorrelatorStream)

    def band(self, split: int) -> Band:
        band = self.stream.band
        return Band(band.bottom_hz, band.width_hz, band.channels * split)

    def check_above_horizon(self, what: str) -> None:
        for time_s in (0.0, self.duration_s):
            if (elevation_deg := sky.angles_deg(sky.direction(self.stream, time_s))[1]) < 0:
                raise InputError(
                    f"{what} is {-elevation_deg:.3g} degrees below the horizon. "
                    "Check it, the site's latitude and longitude, and the recording's date."
                )

    def spectra(self, split: int, span: range) -> Iterator[np.ndarray]:
        """Pieces (channel, polarisation, antenna, time) in which a wave from the pointing has one phase."""
        stream = self.stream
        frequencies_hz = self.band(split).frequencies_hz
        baseband_hz = frequencies_hz - np.repeat(stream.band.frequencies_hz, split)
        calibration, inputs = stream.array.calibration, slice(stream.polarisations)
        solution, undo_paths = -1, np.zeros(0)
        # Puts the FFT's bins in ascending order, at the centres of channels that tile the band.
        twist = np.exp(1j * np.pi * np.arange(split) * (split - 1) / split).astype(np.complex64)
        end, step = span.stop - len(span) % split, self._piece_samples(split)
        for first in range(span.start, end, step):
            length = min(step, end - first)
            time_s = stream.time_s(first + length / 2)
            if solution != (solution := int(np.searchsorted(calibration.changes_mjd, stream.mjd(time_s)))):
                response = calibration.response(frequencies_hz, stream.mjd(time_s))[..., inputs]
                undo_paths = (response.conj() / np.maximum(abs(response), 1e-30)).astype(np.complex64)
            leads_s = sky.leads_s(stream, time_s, sky.direction(stream, time_s))
            late = (calibration.delays_s[:, inputs] - leads_s[:, None]) * stream.sample_rate_hz
            shifts = np.rint(late - np.median(late)).astype(int)
            voltages = self._shifted(first, length, shifts)
            pieces = voltages.reshape(*voltages.shape[:3], -1, split)
            pieces = fft.fft(pieces * twist, overwrite_x=True) if split > 1 else pieces
            spectra = pieces.transpose(0, 4, 1, 2, 3).reshape(-1, *pieces.shape[1:4])
            turns = leads_s[:, None, None] * frequencies_hz[:, None]
            turns = turns + shifts[:, None, :] / stream.sample_rate_hz * baseband_hz[:, None]
            phasors = np.exp(-2j * np.pi * (turns % 1).astype(np.float32)) * undo_paths
            yield np.multiply(spectra, phasors.transpose(1, 2, 0)[..., None], order="C")

    def _piece_samples(self, split: int) -> int:
        stream = self.stream
        samples = 2 * _PIECE_VALUES / math.prod(stream.shape(1))
        if stream.pointing.tracked:
            wavelengths = stream.array.max_baseline_m * stream.band.top_hz / sky.LIGHT_M_PER_S
            samples = min(
                samples, _FRINGE_TURNS / (wavelengths * sky.EARTH_RAD_PER_S) * stream.sample_rate_hz
            )
        return max(1, int(samples) // split) * split

    def _shifted(self, first: int, length: int, shifts: np.ndarray) -> np.ndarray:
        """(channel, polarisation, antenna, time), each input read `shifts` later; zero beyond the ends."""
        stream = self.stream
        if math.prod(stream.shape(int(np.ptp(shifts)))) > _LARGEST_READ_BYTES:
            raise InputError(
                f"The antennas' delays span {np.ptp(shifts) / stream.sample_rate_hz:.3g} s, too far. "
                "Check that positions are in metres and delays in seconds."
            )
        assert stream.samples is not None
        start, end = (
            max(0, first + int(shifts.min())),
            min(stream.samples, first + length + int(shifts.max())),
        )
        data = self.source.read(start, end - start).data
        shape = stream.band.channels, stream.polarisations, stream.array.antennas
        parts = np.zeros((*shape, length, 2), np.float32)
        starts = np.broadcast_to(first + shifts, (stream.array.antennas, stream.polarisations))
        for (antenna, polarisation), own in np.ndenumerate(starts):
            low, high = max(own, start), min(own + length, end)
            if low < high:
                samples = data[antenna, low - start : high - start, :, polarisation]
                parts[:, polarisation, antenna, low - own : high - own] = samples.swapaxes(0, 1)
        return parts.view(np.complex64)[..., 0]


@contextmanager
def open_recording(deployment: Deployment, duration_s: float | None) -> Iterator[Recording]:
    """The start of a deployment's recording: `duration_s` of it, or by default as much as is quick."""
    if duration_s is not None and not 0 < duration_s < math.inf:
        raise InputError(f"--duration-s is {duration_s:g}. Give a number of seconds above zero.")
    with closing(deployment.open_source()) as source:
        if source.live:
            raise InputError(
                "source.kind is a live input, and this command needs a recording. Record some first."
            )
        stream = deployment.describe(source)
        if not isinstance(stream, ArrayStream) or not stream.samples:
            raise InputError(
                "The source gives no antenna voltages or visibilities, which this command needs. "
                "Check [source]."
            )
        if stream.array.antennas < 2:
            raise InputError("This command needs at least two antennas. Check telescope.antennas.")
        quick = DEFAULT_VALUES / math.prod(stream.shape(1)[:4])
        wanted = quick if duration_s is None else duration_s * stream.sample_rate_hz
        yield Recording(source, stream, max(1, round(min(wanted, stream.samples))))


def power_of_two_below(number: float) -> int:
    """The largest power of two that is at most `number`, or 1."""
    return 1 << max(0, int(number).bit_length() - 1)
