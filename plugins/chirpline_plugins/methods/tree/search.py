"""After the link: the same tree, boxcars and measurement as the imaging methods use on each pixel."""

from chirpline.searching import TreeSearch


class Search(TreeSearch):
    """float32 (time, 1, channel) in; findings out."""
