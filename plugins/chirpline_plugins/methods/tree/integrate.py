"""Before the link: spectra summed in time, where they are finer than the narrowest pulse needs."""

import numpy as np

from chirpline import Block, SpectrumStream
from chirpline.searching import Integrator


class Integrate(Integrator):
    """float32 (time, 1, channel) in and out."""

    accepts = SpectrumStream
    divides_band = True

    def describe_output(self, dumped: SpectrumStream) -> SpectrumStream:
        self.predicted_operations_per_s = dumped.band.channels * self.input.sample_rate_hz
        self.predicted_bytes_per_s = 4 * dumped.band.channels * dumped.sample_rate_hz
        return dumped

    def integrate(self, block: Block) -> np.ndarray:
        self.operations += block.data.size
        if self.granule == 1:
            return block.data
        return block.data.reshape(-1, self.granule, *block.data.shape[1:]).sum(axis=1)
