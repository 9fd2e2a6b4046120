"""Whole-band cross products, each baseline transformed along the chirp. The lowest data rate."""

import chirpline
from chirpline.searching import ChirpOptions, PairMethod
from chirpline_plugins.methods.chirpolator.integrate import Integrate
from chirpline_plugins.methods.chirpolator.search import Search


class Chirpolator(PairMethod):
    name = "chirpolator"
    Options = ChirpOptions
    integrate = Integrate
    search = Search


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Chirpolator]
