"""The one pluggy hook through which every plugin registers."""

from collections.abc import Sequence

import pluggy

PROJECT = "chirpline"
hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


@hookspec
def chirpline_plugins() -> Sequence[type]:
    """The `Source`, `Conditioner`, `Method` and `Sink` classes that a module provides."""
    return ()
