"""Whole-band cross products, each baseline transformed along the chirp. The lowest data rate."""

import chirpline
from chirpline.searching import ChirpCorrelator, ChirpOptions, PairMethod
from chirpline_plugins.methods.chirpolator.search import LagSearch


class Chirpolator(PairMethod):
    name = "chirpolator"
    Options = ChirpOptions
    integrate = ChirpCorrelator
    search = LagSearch


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Chirpolator]
