"""After the link: the corner turn, then the tree on every beam."""

from chirpline.searching import TreeSearch


class Search(TreeSearch):
    """float32 (time, beam, channel) in; findings out."""
