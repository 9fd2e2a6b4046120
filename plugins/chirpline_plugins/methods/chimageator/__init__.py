"""Whole-band cross products, gridded, transformed, and summed along a source's path through the image."""

import chirpline
from chirpline.searching import ChirpOptions, PairMethod
from chirpline_plugins.methods.chimageator.integrate import Integrate
from chirpline_plugins.methods.chimageator.search import Search


class Chimageator(PairMethod):
    name = "chimageator"
    Options = ChirpOptions
    integrate = Integrate
    search = Search


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Chimageator]
