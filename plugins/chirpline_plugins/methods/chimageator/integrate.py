"""Before the link: cross products, summed over the whole band and a short dump."""

from chirpline.searching import ChirpCorrelator


class Integrate(ChirpCorrelator):
    """int8 (antenna, time, channel, polarisation, complex) in; complex64 (time, baseline, 1) out."""
