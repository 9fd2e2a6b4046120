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

_DRIFT_PIXELS = 0.02  # how far the Earth's rotation may move a beam before its weights are made again


class Integrate(PairIntegrator):
    """int8 (antenna, time, channel, polarisation, complex) in; float32 (time, beam, channel) out."""

    def describe_output(self, dumped: VoltageStream) -> SpectrumStream:
        self._stream = dumped
        self._field = field = Field.searched(dumped, self.context.search, self.options.pixel_oversampling)
        steady_s = _DRIFT_PIXELS * field.size / (field.radius * sky.EARTH_RAD_PER_S)
        self._epoch_dumps = (
            max(1, int(steady_s * dumped.sample_rate_hz)) if dumped.pointing.tracked else 2**62
        )
        self._weights: tuple[int, Any] | None = None
        antennas, beams, channels = dumped.array.antennas, field.about_count, dumped.band.channels
        samples_per_s = self.input.sample_rate_hz * channels * dumped.polarisations
        self.predicted_operations_per_s = beams * (antennas + 1) * samples_per_s
        self.predicted_bytes_per_s = 4 * (beams + 1) * channels * dumped.sample_rate_hz
        self.memory_bytes = channels * beams * (12 * antennas + 4 * 256)
        return dumped.becomes(SpectrumStream, tied=True)

    def integrate(self, block: Block) -> np.ndarray:
        first, count, beams = (
            block.first_sample // self.granule,
            block.samples // self.granule,
            len(self._field.offsets),
        )
        dumps = self.context.empty((count, beams, self._stream.band.channels), np.float32)
        done = 0
        while done < count:
            epoch = (first + done) // self._epoch_dumps
            end = min(count, (epoch + 1) * self._epoch_dumps - first)
            voltages = np.ascontiguousarray(block.data[:, done * self.granule : end * self.granule])
            beam_power(voltages, self._weights_of(epoch), self.granule, dumps[done:end])
            done = end
        self.operations += beams * (len(block.data) + 1) * block.data[0].size / 2
        return dumps

    def _weights_of(self, epoch: int) -> Any:
        if self._weights is None or self._weights[0] != epoch:
            stream = self._stream
            axes = sky.field_axes(
                stream, stream.time_s((epoch + 0.5) * self._epoch_dumps * stream.pointing.tracked)
            )
            leads_s = stream.array.positions_m @ axes.T @ self._field.vectors / sky.LIGHT_M_PER_S
            weights = np.empty((stream.band.channels, *leads_s.shape), np.complex64)
            for channel, frequency_hz in enumerate(stream.band.frequencies_hz):
                angles = (-math.tau * (frequency_hz * leads_s % 1)).astype(np.float32)
                weights[channel].real, weights[channel].imag = np.cos(angles), np.sin(angles)
            self._weights = epoch, prepare(weights)
        return self._weights[1]
