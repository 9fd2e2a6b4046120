"""The raw voltages around one candidate, with their noise levels known."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy import ndimage

from chirpline import Block, VoltageStream

_FINE_CHANNELS = 512
_SEGMENTS, _SEGMENT_SPECTRA = 16, 32
_SMOOTHED_CHANNELS = 31
_SIGMAS = 5.0


class UnmeasurableError(Exception):
    """Why a candidate cannot be followed up."""


def power_of_two(most: float) -> int:
    """The largest power of two that is at most `most`, or 1."""
    return 1 << max(0, int(most).bit_length() - 1)


class Voltages:
    """Measures a span's bandpass once. Per-channel arrays are (antenna, fine channel, polarisation)."""

    def __init__(
        self,
        stream: VoltageStream,
        read: Callable[[int, int], Block],
        span_s: tuple[float, float],
        excise: bool,
    ) -> None:
        self.stream, self._read, self.excise = stream, read, excise
        self._buffer = np.empty(0, np.float32)
        first, end = self.samples_within(*span_s)
        most = min(_FINE_CHANNELS / stream.band.channels, (end - first) / _SEGMENTS / _SEGMENT_SPECTRA)
        self.split = power_of_two(most)
        """Fine channels in each of the source's."""
        level, error = self._measure_bandpass(first, end)
        smooth = ndimage.median_filter(level, (1, _SMOOTHED_CHANNELS, 1), mode="mirror")
        tolerance = 1 + _SIGMAS * error
        raised = (level > tolerance * smooth) & excise
        self.mjd = stream.mjd(sum(span_s) / 2)
        """The time whose calibration serves the whole span."""
        response = stream.array.calibration.response(self.frequencies_hz(self.split), self.mjd)
        usable = (level > 0) & (smooth > 0) & (response[..., : stream.polarisations] != 0)
        self.noise = usable * np.where(raised, smooth / np.maximum(level, 1e-30), 1)
        """The noise power left after weighting: 1, or less where narrowband RFI is faded out."""
        self.amplitudes = self.noise / np.sqrt(np.maximum(smooth, 1e-30))
        self.live = usable.any(axis=(1, 2))
        if not self.live.any():
            raise UnmeasurableError("its voltages are gone or masked")

    def frequencies_hz(self, split: int) -> np.ndarray:
        """The centres of the channels that splitting each of the source's gives."""
        band = self.stream.band
        return band.bottom_hz + (np.arange(band.channels * split) + 0.5) * band.channel_width_hz / split

    def samples_within(self, start_s: float, end_s: float) -> tuple[int, int]:
        """The first and the end of the stream's samples between two times."""
        stream = self.stream
        first, end = (round((t - stream.first_centre_s) * stream.sample_rate_hz) for t in (start_s, end_s))
        return max(first, 0), end if stream.samples is None else min(end, stream.samples)

    def read(self, first: int, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Complex (antenna, channel, polarisation, time), and the valid share of live inputs at each time.

        The next read overwrites the voltages.
        """
        block = self._read(first, samples)
        voltages, valid = self._as_complex(block.data), block.valid
        share = np.ones(samples, np.float32)
        if not valid.all():
            share *= (valid if len(valid) == 1 else valid[self.live]).mean(
                axis=(0, 2, 3, 4), dtype=np.float32
            )
        return voltages, share

    def _as_complex(self, data: np.ndarray) -> np.ndarray:
        """One buffer serves every read: mapping fresh pages would cost more than the conversion."""
        pairs = np.ascontiguousarray(data).view(np.int16)[..., 0]
        parts = np.ascontiguousarray(pairs.transpose(0, 2, 3, 1)).view(np.int8)
        if self._buffer.size < parts.size:
            self._buffer = np.empty(parts.size, np.float32)
        values = self._buffer[: parts.size].reshape(parts.shape)
        values[...] = parts
        return values.view(np.complex64)

    def _measure_bandpass(self, first: int, end: int) -> tuple[np.ndarray, float]:
        """Noise power and its relative error. A pulse is in a channel too briefly to move the median."""
        samples = self.split * _SEGMENT_SPECTRA
        if end - first < samples:
            raise UnmeasurableError("too few of its samples are in the recording")
        starts = np.linspace(first, end - samples, _SEGMENTS).astype(np.int64)
        levels = np.sort([self._segment_level(self._read(int(start), samples)) for start in starts], axis=0)
        present = np.isfinite(levels).sum(axis=0, keepdims=True)
        middle = sum(np.take_along_axis(levels, at // 2, 0)[0] for at in (present - 1, present)) / 2
        spectra = _SEGMENT_SPECTRA * max(1.0, float(np.median(present.max(axis=(2, 3)))))
        return np.nan_to_num(middle) * (1 + 1 / (3 * _SEGMENT_SPECTRA)), 1.25 / math.sqrt(spectra)

    def _segment_level(self, block: Block) -> np.ndarray:
        """NaN where too little is valid."""
        power = _power_spectrum(self._as_complex(block.data), self.split)
        share = block.valid.mean(axis=(1, 4))
        share = np.repeat(share, self.split, axis=1) if share.shape[1] > 1 else share
        return power / np.where(share > 0.5, share, np.nan)


def _power_spectrum(voltages: np.ndarray, split: int) -> np.ndarray:
    """Mean power (antenna, fine channel, polarisation), in channels that tile the band."""
    steps = np.arange(split)
    taper = np.sin(np.pi * (steps + 0.5) / split) ** 2 if split >= 8 else np.ones(split)
    factors = taper / np.linalg.norm(taper) * np.exp(1j * np.pi * steps * (1 - 1 / split))
    spectra = scipy.fft.fft(voltages.reshape(*voltages.shape[:3], -1, split) * factors.astype(np.complex64))
    power = (spectra.real**2 + spectra.imag**2).mean(axis=3)
    return power.swapaxes(2, 3).reshape(len(power), -1, power.shape[2])
