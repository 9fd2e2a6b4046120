"""Follows each candidate up with a tied-array beam and coherent dedispersion."""

import chirpline
from chirpline_plugins.refine.stage import Refine


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Refine]
