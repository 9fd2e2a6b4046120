"""The incoherent power beam: add the antennas' powers, then dedisperse that one spectrum."""

import numpy as np
from pydantic import Field

import chirpline
from chirpline.searching import PowerIntegrator, TreeSearch


class PowerBeamOptions(chirpline.Options):
    dump_s: float | None = Field(None, gt=0, le=1)
    """Longest time between spectra. By default it suits `search.min_width_s`."""


class AddPowers(PowerIntegrator):
    def describe_output(self, dumped: chirpline.VoltageStream) -> chirpline.SpectrumStream:
        inputs = dumped.array.antennas * dumped.polarisations
        self.predicted_operations_per_s = inputs * dumped.band.width_hz
        self.predicted_bytes_per_s = 8 * dumped.band.channels * dumped.sample_rate_hz  # power and mask
        return dumped.becomes(chirpline.SpectrumStream)

    def integrate(self, block: chirpline.Block) -> np.ndarray:
        antennas, _, channels, polarisations, _ = block.data.shape
        parts = block.data.reshape(antennas, -1, self.granule, channels, 2 * polarisations)
        self.operations += block.data.size / 2
        return np.einsum("adscp,adscp->dc", parts, parts, dtype=np.float32)[:, None]


class PowerBeam(chirpline.Method):
    name = "power-beam"
    Options = PowerBeamOptions
    integrate = AddPowers
    search = TreeSearch


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [PowerBeam]
