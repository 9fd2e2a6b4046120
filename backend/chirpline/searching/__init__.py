"""What the search methods share, and what a plugin's method can build on."""

from chirpline.searching.chirp_bank import ChirpOptions, RunningSums
from chirpline.searching.chirp_correlator import ChirpCorrelator
from chirpline.searching.chirp_search import ChirpSearch, LagSearch
from chirpline.searching.history import Window
from chirpline.searching.integration import (
    Correlator,
    Integrator,
    PairIntegrator,
    PairMethod,
    PowerIntegrator,
)
from chirpline.searching.tree_search import ImagingTreeOptions, TreeOptions, TreeSearch
from chirpline.searching.views import BaselineView, Field

__all__ = [
    "BaselineView", "ChirpCorrelator", "ChirpOptions", "ChirpSearch", "Correlator", "Field",
    "ImagingTreeOptions", "Integrator", "LagSearch", "PairIntegrator", "PairMethod", "PowerIntegrator",
    "RunningSums", "TreeOptions", "TreeSearch", "Window",
]  # fmt: skip
