"""Before the link: cross products, summed over each sub-band and a short dump."""

from pydantic import Field

from chirpline.searching import ChirpCorrelator, ChirpOptions


class SubbandOptions(ChirpOptions):
    subbands: int = Field(16, ge=1, le=4096)
    """K, lowered if need be to divide the channels evenly. 1 is the Chirpolator."""


class Integrate(ChirpCorrelator):
    """int8 (antenna, time, channel, polarisation, complex) in; complex64 (time, baseline, subband) out."""
