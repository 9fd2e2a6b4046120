"""Before the link: cross products of every channel, summed over a dump as short as the narrowest pulse."""

from chirpline.searching import Correlator


class Integrate(Correlator):
    """int8 (antenna, time, channel, polarisation, complex) in; complex64 (time, baseline, channel) out."""
