"""What the search methods share, and what a plugin's method can build on."""

from importlib.metadata import entry_points
from typing import Any

from chirpline.searching.chirp.bank import ChirpBank, RunningSums
from chirpline.searching.chirp.correlator import ChirpCorrelator
from chirpline.searching.chirp.search import ChirpSearch
from chirpline.searching.chunks import Chunking
from chirpline.searching.history import Window
from chirpline.searching.imaging import FieldImager
from chirpline.searching.integration import (
    Correlator,
    Integrator,
    PairIntegrator,
    PairMethod,
    PowerIntegrator,
)
from chirpline.searching.lag_table import LagTable
from chirpline.searching.options import ChirpOptions, ImagingTreeOptions, TreeOptions
from chirpline.searching.tree.search import TreeSearch
from chirpline.searching.views import BaselineView, Field, View

__all__ = [
    "BaselineView", "ChirpBank", "ChirpCorrelator", "ChirpOptions", "ChirpSearch", "Chunking", "Correlator",
    "Field", "FieldImager", "ImagingTreeOptions", "Integrator", "LagSearch", "LagTable", "PairIntegrator",
    "PairMethod", "PowerIntegrator", "RunningSums", "TreeOptions", "TreeSearch", "View", "Window",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """`LagSearch` was released under this name. It is the Chirpolator's, and comes from its entry point."""
    if name == "LagSearch":
        return entry_points(group="chirpline")["chirpolator"].load().LagSearch
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
