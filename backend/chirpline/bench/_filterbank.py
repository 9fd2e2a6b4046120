"""An 8-bit filterbank of noise and pulses. Simulating the voltages of so wide a band would take hours."""

import math
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from chirpline import dispersion
from chirpline.core.stream import Band

_BAND, _SAMPLE_S = Band(1200e6, 400e6, 1024), 256e-6
_MEAN_COUNTS, _RMS_COUNTS = 128, 16
_BLOCK_SAMPLES = 4096


def write_filterbank(path: Path, duration_s: float, pulses: Sequence[dict[str, float]]) -> Path:
    """Each pulse is a boxcar, with a `time_s`, `dm`, `width_s` and `snr`."""
    random, samples = np.random.default_rng(0), round(duration_s / _SAMPLE_S)
    frequencies_hz = _BAND.frequencies_hz[::-1]
    with path.open("wb") as file:
        file.write(_header())
        for first in range(0, samples, _BLOCK_SAMPLES):
            times_s = np.arange(first, min(first + _BLOCK_SAMPLES, samples))[:, None] * _SAMPLE_S
            sigmas = random.standard_normal((len(times_s), _BAND.channels), np.float32)
            for pulse in pulses:
                arrivals_s = pulse["time_s"] + dispersion.delay_s(pulse["dm"], frequencies_hz, _BAND.top_hz)
                height = pulse["snr"] / math.sqrt(_BAND.channels * pulse["width_s"] / _SAMPLE_S)
                sigmas[abs(times_s - arrivals_s) < pulse["width_s"] / 2] += height
            file.write((_MEAN_COUNTS + _RMS_COUNTS * sigmas).round().clip(0, 255).astype(np.uint8).data)
    return path


def _header() -> bytes:
    def word(text: str) -> bytes:
        return struct.pack("<i", len(text)) + text.encode()

    integers = {"nchans": _BAND.channels, "nbits": 8, "nifs": 1}
    reals = {"fch1": _BAND.frequencies_hz[-1] / 1e6, "foff": -_BAND.channel_width_hz / 1e6}
    reals |= {"tstart": 60735.0, "tsamp": _SAMPLE_S}
    fields = [word(key) + struct.pack("<i", value) for key, value in integers.items()]
    fields += [word(key) + struct.pack("<d", value) for key, value in reals.items()]
    return b"".join([word("HEADER_START"), *fields, word("HEADER_END")])
