"""Before the link: a tied-array beam on every pixel, detected and summed over a dump.

The antennas' own powers are taken out of each beam. That costs a factor of sqrt(1 - 1 / antennas) in S/N,
and makes the beam deaf to changes of gain and to interference that only one antenna sees.
"""

import math
from typing import Any

import numpy as np

from chirpline import Block, SpectrumStream, VoltageStream, sky
from chirpline.kernels.beamform import beam_power, prepare
from chirpline.searching import Field, PairIntegrator


class Integrate(PairIntegrator):
    """int8 (antenna, time, channel, polarisation, complex) in; float32 (time, beam, channel) out."""

    divides_band = True

    def describe_output(self, dumped: VoltageStream) -> SpectrumStream:
        self._stream = dumped
        self._field = field = Field.searched(
            dumped.whole, self.context.search, self.options.pixel_oversampling
        )
        self._weights: tuple[float, Any] | None = None
        antennas, beams, channels = dumped.array.antennas, field.about_count, dumped.band.channels
        samples_per_s = self.input.sample_rate_hz * channels * dumped.polarisations
        self.predicted_operations_per_s = beams * (antennas + 1) * samples_per_s
        self.predicted_bytes_per_s = 4 * (beams + 1) * channels * dumped.sample_rate_hz
        self.memory_bytes = channels * beams * (12 * antennas + 4 * 256)
        return dumped.becomes(SpectrumStream, tied=True)

    def integrate(self, block: Block) -> np.ndarray:
        stream, count = self._stream, block.samples // self.granule
        times_s = self._field.pointing_times_s(stream, block.first_sample // self.granule + np.arange(count))
        dumps = self.context.empty((count, len(self._field.offsets), stream.band.channels), np.float32)
        for time_s in np.unique(times_s):
            first, end = np.searchsorted(times_s, time_s), np.searchsorted(times_s, time_s, "right")
            voltages = np.ascontiguousarray(block.data[:, first * self.granule : end * self.granule])
            beam_power(voltages, self._weights_at(time_s), self.granule, dumps[first:end])
            self.operations += dumps.shape[1] * (voltages.size + voltages[0].size) / 2
        return dumps

    def _weights_at(self, time_s: float) -> Any:
        if self._weights is None or self._weights[0] != time_s:
            stream, axes = self._stream, sky.field_axes(self._stream, time_s)
            leads_s = stream.array.positions_m @ axes.T @ self._field.vectors / sky.LIGHT_M_PER_S
            weights = np.empty((stream.band.channels, *leads_s.shape), np.complex64)
            for channel, frequency_hz in enumerate(stream.band.frequencies_hz):
                angles = (-math.tau * (frequency_hz * leads_s % 1)).astype(np.float32)
                weights[channel].real, weights[channel].imag = np.cos(angles), np.sin(angles)
            self._weights = time_s, prepare(weights)
        return self._weights[1]
