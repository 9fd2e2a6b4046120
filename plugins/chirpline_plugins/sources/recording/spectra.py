"""The base of the sources that read detected spectra from files."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from chirpline import Band, Block, InputError, SpectrumStream
from chirpline_plugins.formats.bits import Coding, numbers
from chirpline_plugins.sources.recording.base import Recording
from chirpline_plugins.sources.recording.files import warn
from chirpline_plugins.sources.recording.options import SpectrumOptions
from chirpline_plugins.sources.recording.timeline import Timeline, by_band, check_field

MIN_SAMPLE_S, MAX_SAMPLE_S = 1e-9, 1e3
MAX_IFS = 16
MAX_POWER = 1e30
"""Larger values are masked like infinities, since sums of them would overflow."""


def channel_band(first_mhz: float, step_mhz: float, channels: int) -> Band:
    """The band of channels whose centres start at `first_mhz`."""
    lowest_mhz = min(first_mhz, first_mhz + step_mhz * (channels - 1))
    return Band((lowest_mhz - abs(step_mhz) / 2) * 1e6, abs(step_mhz) * channels * 1e6, channels)


def chosen_ifs(path: Path, count: int, wanted: Sequence[int] | None) -> list[int]:
    """The polarisation products to add up, of a file that has `count`."""
    if wanted is None:
        if count > 2:
            warn(f"{path} has {count} IFs; the first two are added. For Stokes IQUV, give source.ifs = [0].")
        return list(range(min(count, 2)))
    if max(wanted) >= count:
        raise InputError(f"source.ifs: {path} has {count} IF(s), counted from 0. Choose from those.")
    return sorted(set(wanted))


def coding(bits: int, signed: bool, big_endian: bool, options: SpectrumOptions) -> Coding:
    """How the header says that samples are stored, unless the options say otherwise."""
    signed = signed if options.signed is None else options.signed
    big_endian = big_endian if options.endian is None else options.endian == "big"
    kind: Any = "float" if bits == 32 else "signed" if signed else "unsigned"
    return Coding(bits, kind, big_endian, "source.signed", "source.endian")


def decoded(packed: np.ndarray, coding: Coding) -> np.ndarray:
    return numbers(packed, coding.bits, coding.kind == "signed", coding.big_endian)


def recorded(packed: np.ndarray) -> np.ndarray:
    """Which of (time, byte) spectra are not the zeros that recorders write where they have no data."""
    # In a spectrum of a few bits, noise alone is often all zeros.
    return packed.any(axis=1) | (packed.shape[1] < 8)


class SpectrumRecording(Recording):
    """Files in, float32 (time, beam, channel) out. Its parts fill (time, channel)."""

    holds_spectra = True

    def describe(self) -> SpectrumStream:
        parts = sorted(self.parts(), key=lambda part: part.start_s)
        band, groups = by_band(parts)
        check_field(parts)
        self.signal = signal = groups[0][0].signal
        self.bands = range(len(groups))
        for earlier, later in (pair for group in groups for pair in pairwise(group)):
            if not later.follows(earlier):
                raise InputError(
                    f"{earlier.path} and {later.path} overlap in time, so they are not one recording. "
                    "Search each by itself, as `chirpline search` does."
                )
        # An MJD in a double is good to a microsecond only, so a fraction of a sample means nothing.
        self.timeline = Timeline(groups, tolerance_samples=0.5)
        return SpectrumStream(
            start_ns=round(self.timeline.start_s * 10**9),
            sample_rate_hz=float(signal.rate_hz),
            band=band,
            samples=self.timeline.samples,
            pointing=parts[0].pointing,
            reference_hz=float(band.frequencies_hz[-1]),
            coherent_dm=self.options.coherent_dm,
        )

    def read(self, first_sample: int, samples: int) -> Block:
        count = len(self.bands)
        data = self.context.empty((samples, 1, count * self.signal.band.channels), np.float32)
        valid: np.ndarray = np.zeros(data.shape, bool)
        as_stored = np.s_[:, 0, :: -1 if self.signal.descending else 1]
        for band, power, good in zip(
            self.bands, np.split(data, count, 2), np.split(valid, count, 2), strict=True
        ):
            for part, own_first, start, end in self.timeline.spans(band, first_sample, samples):
                with np.errstate(all="ignore"):
                    mask = part.read_into(power[as_stored][start:end], own_first)
                    good[as_stored][start:end] = True if mask is None else mask
                    if not -MAX_POWER < power[start:end].min() <= power[start:end].max() < MAX_POWER:
                        good[start:end] &= np.abs(power[start:end]) < MAX_POWER
        if valid.all():
            return Block(data, SpectrumStream.axes, first_sample)
        data[~valid] = 0
        for axis in (0, 2):
            if (valid == (line := valid.take([0], axis))).all():
                valid = line
        return Block(data, SpectrumStream.axes, first_sample, valid)


def widest_boxcar_s(sample_s: float) -> float:
    """What a search of spectra goes up to unless it is told otherwise."""
    return max(0.032, 16 * sample_s)
