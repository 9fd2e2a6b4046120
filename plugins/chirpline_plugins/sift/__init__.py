"""Leaves one candidate for each pulse, and gives it its date and its place on the sky."""

import chirpline
from chirpline_plugins.sift.stage import Sift


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Sift]
