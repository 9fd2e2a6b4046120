"""Tied-array beams over the whole field, then tree dedispersion of every beam."""

import chirpline
from chirpline.searching import ImagingTreeOptions, PairMethod
from chirpline_plugins.methods.direct_tree.integrate import Integrate
from chirpline_plugins.methods.direct_tree.search import Search


class DirectTree(PairMethod):
    name = "direct-tree"
    Options = ImagingTreeOptions
    integrate = Integrate
    search = Search


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [DirectTree]
