"""Tied-array beams over the whole field, then tree dedispersion of every beam."""

import chirpline
from chirpline.searching import ImagingTreeOptions, PairMethod, TreeSearch
from chirpline_plugins.methods.direct_tree.integrate import Integrate


class DirectTree(PairMethod):
    name = "direct-tree"
    Options = ImagingTreeOptions
    integrate = Integrate
    search = TreeSearch


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [DirectTree]
