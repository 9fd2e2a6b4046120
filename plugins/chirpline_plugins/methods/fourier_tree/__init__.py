"""An image of every channel and dump, then tree dedispersion of every pixel."""

import chirpline
from chirpline.searching import Correlator, ImagingTreeOptions, PairMethod
from chirpline_plugins.methods.fourier_tree.search import Search


class FourierTree(PairMethod):
    name = "fourier-tree"
    Options = ImagingTreeOptions
    integrate = Correlator
    search = Search


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [FourierTree]
