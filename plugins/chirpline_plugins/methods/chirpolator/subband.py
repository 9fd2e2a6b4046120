"""The Chirpolator on sub-bands, each summed only while the pulse is in it. More data, more S/N."""

from pydantic import Field

import chirpline
from chirpline.searching import ChirpCorrelator, ChirpOptions, PairMethod
from chirpline_plugins.methods.chirpolator.search import LagSearch


class SubbandOptions(ChirpOptions):
    subbands: int = Field(16, ge=1, le=4096)
    """K, lowered if need be to divide the channels evenly. 1 is the Chirpolator."""


class SubbandChirpolator(PairMethod):
    name = "chirpolator-subband"
    Options = SubbandOptions
    integrate = ChirpCorrelator
    search = LagSearch


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [SubbandChirpolator]
