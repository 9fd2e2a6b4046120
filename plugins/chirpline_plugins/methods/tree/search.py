"""After the link: the cleaning, tree, boxcars and measurement that the other trees use on a pixel."""

from chirpline.searching import TreeSearch


class Search(TreeSearch):
    """float32 (time, 1, channel) in; findings out."""
