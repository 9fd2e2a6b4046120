"""Whole-band cross products, gridded, transformed, and summed along a source's path through the image."""

from typing import Literal

import chirpline
from chirpline.searching import ChirpOptions, PairMethod
from chirpline_plugins.methods.chimageator.integrate import Integrate
from chirpline_plugins.methods.chimageator.search import Search


class ChimageatorOptions(ChirpOptions):
    link: Literal["products", "images", "auto"] = "products"
    """What crosses the link. Images do not grow with the antennas; `auto` takes whichever is less data."""


class Chimageator(PairMethod):
    name = "chimageator"
    Options = ChimageatorOptions
    integrate = Integrate
    search = Search


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Chimageator]
