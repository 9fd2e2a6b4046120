"""Tree dedispersion of one beam's spectra, as filterbank and PSRFITS files hold them."""

import chirpline
from chirpline.searching import TreeOptions, TreeSearch
from chirpline_plugins.methods.tree.integrate import Integrate


class Tree(chirpline.Method):
    name = "tree"
    Options = TreeOptions
    integrate = Integrate
    search = TreeSearch


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Tree]
