"""The Chirpolator on sub-bands, each summed only while the pulse is in it. More data, more S/N."""

import chirpline
from chirpline.searching import PairMethod
from chirpline_plugins.methods.chirpolator_subband.integrate import Integrate, SubbandOptions
from chirpline_plugins.methods.chirpolator_subband.search import Search


class SubbandChirpolator(PairMethod):
    name = "chirpolator-subband"
    Options = SubbandOptions
    integrate = Integrate
    search = Search


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [SubbandChirpolator]
