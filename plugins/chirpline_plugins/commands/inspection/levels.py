"""Measures the levels, bandpass and histogram of any source, on a few spans spread over its length."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chirpline import Source, Stream

SPANS, SPAN_VALUES = 16, 1 << 19
_LEAST_POINTS, _HISTOGRAM_VALUES = 256, 1 << 16


@dataclass
class Levels:
    facts: dict[str, Any]
    bandpass: np.ndarray
    """The mean power in equal parts of the band."""
    band_mhz: tuple[float, float] | None
    values: np.ndarray
    """Some of the valid numbers."""


def measure(source: Source, stream: Stream) -> Levels | None:
    assert stream.samples
    per_sample = source.read(0, 1).data.size
    length = min(max(1, SPAN_VALUES // per_sample), stream.samples)
    count = min(-(-stream.samples // length), SPANS * SPAN_VALUES // per_sample, SPANS)
    if not count:
        return None
    # A recording that is short enough is read whole, with no sample twice.
    firsts = np.arange(count) * max(length, (stream.samples - length) // max(count - 1, 1))
    blocks = [source.read(first, min(length, stream.samples - first)) for first in firsts.tolist()]
    axes, is_voltages = blocks[0].axes, "complex" in blocks[0].axes
    order = [axes.index(axis) for axis in ("time", "channel")]
    data, valid = (
        np.moveaxis(np.concatenate(arrays, order[0]), order, (0, 1))
        for arrays in zip(
            *((b.data, np.broadcast_to(b.valid > 0, b.data.shape)) for b in blocks), strict=True
        )
    )
    values = data[valid]
    values = values.view(values.real.dtype)
    facts: dict[str, Any] = {
        "examined_share": len(data) / stream.samples,
        "masked_share": 1 - float(valid.mean()),
    }
    facts["mean"], facts["rms"] = (
        float(f(values, dtype=float)) if values.size else None for f in (np.mean, np.std)
    )
    if is_voltages:  # (time, channel, antenna, polarisation, complex)
        facts["clipped_share"] = np.count_nonzero((values >= 127) | (values <= -127)) / max(values.size, 1)
        facts["silent_inputs"] = np.argwhere(~data.any(axis=(0, 1, 4))).tolist()
        power = _fine_power(data, min(max(1, _LEAST_POINTS // data.shape[1]), length))
    else:
        others = (0, *range(2, data.ndim))
        facts["silent_channels"] = int(np.count_nonzero((data == data[0]).all(axis=others) & (len(data) > 1)))
        power = (abs(data) if np.iscomplexobj(data) else data).sum(axis=others, dtype=float)
        power /= np.maximum(valid.sum(axis=others), 1)
    some = (
        np.random.default_rng(0).choice(values, _HISTOGRAM_VALUES)
        if values.size > _HISTOGRAM_VALUES
        else values
    )
    return Levels(facts, power, (stream.band.bottom_hz / 1e6, stream.band.top_hz / 1e6), some)


def _fine_power(voltages: np.ndarray, points: int) -> np.ndarray:
    """The mean power in `points` ascending parts of each channel."""
    whole = np.ascontiguousarray(voltages[: len(voltages) // points * points], np.float32).view(np.complex64)
    spectra = np.fft.fft(whole.reshape(-1, points, whole.shape[1], whole[0, 0].size), axis=1, norm="ortho")
    return np.fft.fftshift((abs(spectra) ** 2).mean(axis=(0, 3)), axes=0).T.ravel()
