"""Chirpline searches antenna voltages for dispersed pulses.

`__all__` is the public surface of this module. Names load on first use, so the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from chirpline.core import __version__ as __version__

if TYPE_CHECKING:
    from chirpline.config.deployment import Deployment, load_deployment
    from chirpline.core.array import Array, Calibration, Pointing, Site
    from chirpline.core.block import Block
    from chirpline.core.candidate import Candidate, Cutout, Findings
    from chirpline.core.errors import InputError, RunError
    from chirpline.core.hooks import hookimpl
    from chirpline.core.method import Figures, Method
    from chirpline.core.options import ConditioningOptions, Options, SearchOptions
    from chirpline.core.source import Source, SourceContext
    from chirpline.core.stage import Conditioner, Context, Sink, Stage
    from chirpline.core.stream import (
        Band,
        CandidateStream,
        CorrelatorStream,
        SpectrumStream,
        Stream,
        VisibilityStream,
        VoltageStream,
    )
    from chirpline.pipeline.inline import conditioned_blocks, find_pulses
    from chirpline.runtime.control import control
    from chirpline.runtime.run import run

__all__ = [
    "Array", "Band", "Block", "Calibration", "Candidate", "CandidateStream", "Conditioner",
    "ConditioningOptions", "Context", "CorrelatorStream", "Cutout", "Deployment", "Figures", "Findings",
    "InputError", "Method", "Options", "Pointing", "RunError", "SearchOptions", "Sink", "Site", "Source",
    "SourceContext", "SpectrumStream", "Stage", "Stream", "VisibilityStream", "VoltageStream",
    "conditioned_blocks", "control", "find_pulses", "hookimpl", "load_deployment", "run",
]  # fmt: skip

_HOMES = (
    "core.errors", "core.hooks", "core.options", "core.block", "core.array", "core.stream", "core.candidate",
    "core.stage", "core.source", "core.method", "config.deployment", "pipeline.inline", "runtime.control",
    "runtime.run",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            found = vars(import_module(f"chirpline.{home}")).get(name)
            if found is not None:
                globals()[name] = found
                return found
    raise AttributeError(f"module 'chirpline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
