"""After the link: a geometric bank of chirps, imaged through each baseline's table of delays."""

from chirpline.searching import LagSearch


class Search(LagSearch):
    """complex64 (time, baseline, 1) in; findings out."""
