"""After the link: the Chirpolator's bank. All DM trials share one running total of each sub-band."""

from chirpline.searching import LagSearch


class Search(LagSearch):
    """complex64 (time, baseline, subband) in; findings out."""
