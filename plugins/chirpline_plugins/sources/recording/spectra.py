"""The base of the sources that read detected spectra from files."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import cast

import numpy as np

from chirpline import Band, Block, InputError, SpectrumStream
from chirpline_plugins.formats.bits import Coding, numbers
from chirpline_plugins.formats.headers import assume
from chirpline_plugins.sources.recording.base import Recording
from chirpline_plugins.sources.recording.files import read_rows, warn
from chirpline_plugins.sources.recording.options import MAX_MHZ, SpectrumOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, Timeline, by_band, check_field

MIN_SAMPLE_S, MAX_SAMPLE_S = 1e-9, 1e3
MAX_IFS = 16
MHZ_PER_UNIT = {"Hz": 1e-6, "kHz": 1e-3, "MHz": 1.0, "GHz": 1e3}
MAX_POWER = 1e30
"""Larger values are masked like infinities, since sums of them would overflow."""


class SpectrumFile(Part):
    labels: dict[str, str]
    """For `Stream.labels`."""
    coherent_dm: float = 0.0
    _ifs: int
    _chosen: list[int]
    _spectrum_bytes: int

    def _some_spectra(self, offset: int, count: int, stride: int, limit: int = 4096) -> np.ndarray:
        """(time, byte) of one IF that is searched. Cross products may be stored with another sign."""
        length, rest = divmod(self._spectrum_bytes, self._ifs)
        start, length = (0, self._spectrum_bytes) if rest else (self._chosen[0] * length, length)
        return read_rows(self.path, offset + start, stride, count, min(length, limit))


@np.errstate(all="ignore")
def signal(
    path: Path, keys: str, centres: np.ndarray, step: float | None, sample_s: Fraction, unit: str | None
) -> Signal:
    """From the channels' frequencies, which `keys` gave. Without a `unit` they must make sense as MHz."""
    if step is None:
        step = float(centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    if not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < abs(step) / 4:
        raise InputError(f"{path}: the channels in {keys} are not evenly spaced. Search each sub-band alone.")
    top, width, scale = float(centres.max()), abs(step), MHZ_PER_UNIT[unit or "MHz"]
    # No channel is sampled much faster than it is wide, and little under 10 MHz gets through the ionosphere.
    is_low = top < 10 or (top < 120 and width * 1e6 * sample_s < 0.5)
    if not unit and top > 0 and (is_low or top > 1e6):
        likely = "GHz" if is_low else "kHz" if top < MAX_MHZ else "Hz"
        raise InputError(
            f"{path}: by {keys}, its highest channel is at {top:g} MHz, so its frequencies seem to be in "
            f"{likely}. "
            f'Set source.frequency_unit to "{likely}", or to "MHz" if they are right.'
        )
    bottom = float(centres.min()) - width / 2
    if not (centres.min() > 0 and top * scale < MAX_MHZ and 1e-9 < width * scale < MAX_MHZ):
        raise InputError(
            f"{path}: by {keys}, its band runs from {bottom * scale:g} to {(top + width / 2) * scale:g} MHz. "
            "Check that they are in one unit, and correct its header."
        )
    band = Band(bottom * scale * 1e6, width * len(centres) * scale * 1e6, len(centres))
    return Signal(rate_hz=1 / sample_s, band=band, descending=step < 0)


def warn_dedispersed(path: Path, evidence: str) -> None:
    warn(
        f"{path}: {evidence}, so it may be dedispersed. If its channels were shifted, every DM found is too "
        "low by that DM, and a pulse of just that DM is rejected as undispersed, so search the original. "
        "If the DM was removed only within channels, give it as --coherent-dm."
    )


def chosen_ifs(path: Path, count: int, wanted: Sequence[int] | None) -> list[int]:
    """The polarisation products to add up, of a file that has `count`."""
    if wanted is None:
        if count > 2:
            warn(f"{path} has {count} IFs; the first two are added. For Stokes IQUV, give source.ifs = [0].")
        return list(range(min(count, 2)))
    if max(wanted) >= count:
        raise InputError(f"source.ifs: {path} has {count} IF(s), counted from 0. Choose from those.")
    return sorted(set(wanted))


def coding(bits: int, signed: bool | np.ndarray, big_endian: bool, options: SpectrumOptions) -> Coding:
    """How samples are stored. Where a header can mean either sign, `signed` is some spectra to judge by."""
    big_endian = big_endian if options.endian is None else options.endian == "big"
    if options.signed is not None or bits == 32:
        signed = bool(options.signed)
    elif isinstance(signed, np.ndarray):
        # Read with the wrong sign, noise jumps across the range.
        readings = [numbers(signed, bits, sign, big_endian).astype(int) for sign in (True, False)]
        as_signed, as_unsigned = (np.abs(np.diff(values, axis=0)).sum() for values in readings)
        signed = bool(as_signed < as_unsigned)
        assume(f"The header can mean either sign, and the samples look {'signed' if signed else 'unsigned'}.")
    return options.coding(bits, None if bits == 32 else bool(signed), big_endian)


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
        self.signal = groups[0][0].signal
        self.bands = range(len(groups))
        for earlier, later in (pair for group in groups for pair in pairwise(group)):
            if not later.follows(earlier):
                raise InputError(
                    f"{earlier.path} and {later.path} overlap in time, so they are not one recording. "
                    "Search each by itself, as `chirpline search` does."
                )
        # An MJD in a double is good to a microsecond only, so a fraction of a sample means nothing.
        self.timeline = Timeline(groups, tolerance_samples=0.5)
        first, is_given = cast(SpectrumFile, parts[0]), "coherent_dm" in self.options.model_fields_set
        return SpectrumStream(
            start_ns=round(self.timeline.start_s * 10**9),
            sample_rate_hz=float(self.signal.rate_hz),
            band=band,
            samples=self.timeline.samples,
            pointing=parts[0].pointing,
            reference_hz=float(band.frequencies_hz[-1]),
            coherent_dm=self.options.coherent_dm if is_given else first.coherent_dm,
            labels={"source": first.target, "bits": str(first.coding.bits), **first.labels},
        )

    def read(self, first_sample: int, samples: int) -> Block:
        from chirpline_plugins.sources.recording.kernels import order_spectra

        channels, is_descending = self.signal.band.channels, self.signal.descending
        data = self.context.empty((samples, len(self.bands), channels), np.float32)
        valid: np.ndarray = np.zeros(data.shape, bool)
        for index, band in enumerate(self.bands):
            for part, own_first, start, end in self.timeline.spans(band, first_sample, samples):
                with np.errstate(all="ignore"):
                    mask = part.read_into(data[start:end, index], own_first)
                valid[start:end, index] = True if mask is None else mask
        is_finite = order_spectra(data.reshape(-1, channels), is_descending, np.float32(MAX_POWER))
        data = data.reshape(samples, 1, -1)
        if is_finite and valid.all():
            return Block(data, SpectrumStream.axes, first_sample)
        valid = valid[..., :: -1 if is_descending else 1].reshape(data.shape) & (np.abs(data) < MAX_POWER)
        data[~valid] = 0
        for axis in (0, 2):
            if (valid == (line := valid.take([0], axis))).all():
                valid = line
        return Block(data, SpectrumStream.axes, first_sample, valid)


def widest_boxcar_s(sample_s: float) -> float:
    """What a search of spectra goes up to unless it is told otherwise."""
    return max(0.032, 16 * sample_s)
