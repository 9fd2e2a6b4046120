"""`run.json`: what was run, with what, and how it ended."""

import logging
import platform
import sys
from collections import deque
from datetime import UTC, datetime
from typing import Any

from chirpline.config.deployment import FORMAT_VERSION, Chosen, Deployment
from chirpline.core import __version__
from chirpline.core.options import Options
from chirpline.pipeline.graph import Graph
from chirpline.telemetry.unsearched import Unsearched

VERSION = 1
RECORD_FILE = "run.json"
COMMANDS_FILE = "commands.jsonl"
_MOST_WARNINGS, _LATEST_COMMANDS = 200, 1000
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "erfa", "zmq", "msgpack", "pydantic", "distributed")
CONVENTIONS = {
    "time_s": "From the first sample to the pulse's centre, at reference_hz and the array's origin.",
    "mjd": "The same instant as time_s: UTC, topocentric.",
    "dm": "pc/cm^3. Delay is 4.148808 ms x DM x (GHz / frequency)^2.",
    "snr": "Gaussian sigmas.",
    "width_s": "The best boxcar's length. refined_width_s is the FWHM of a fitted Gaussian.",
    "az_deg": "From north through east. Neither it nor el_deg allows for refraction.",
    "ra_deg": "ICRS, as is dec_deg.",
    "unsearched": "A pulse that arrives up to one sweep before such a span loses part of its band.",
}


class Warnings(logging.Filter):
    """Keeps the warnings of a run, and lets each be shown once."""

    def __init__(self) -> None:
        super().__init__()
        self.texts: list[str] = []
        self.left_out = 0

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if (text := record.getMessage()) in self.texts:
            return False
        if len(self.texts) < _MOST_WARNINGS:
            self.texts.append(text)
        else:
            self.left_out += 1
        return True


def resolved(deployment: Deployment, defaults: bool = True) -> dict[str, Any]:
    """The deployment's tables with every default filled in, or else with every default left out."""

    def dump(options: Options) -> dict[str, Any]:
        return options.model_dump(mode="json", exclude_defaults=not defaults)

    def tables(chosen: dict[str, Chosen]) -> dict[str, Any]:
        return {name: dump(each.options) for name, each in chosen.items()}

    switched_off = {
        name: False for name, table in deployment.tables.get("sinks", {}).items() if table is False
    }
    return {
        "version": FORMAT_VERSION,
        **deployment.tables,
        **({"telescope": dump(deployment.telescope)} if deployment.telescope else {}),
        "source": {
            "kind": deployment.source.plugin.name,
            **dump(deployment.source.options),
        },
        "search": dump(deployment.search),
        "conditioning": dump(deployment.conditioning) | tables(deployment.conditioners),
        "methods": tables(deployment.methods),
        **tables({"refine": deployment.refine} if deployment.refine else {}),
        "sinks": tables(deployment.sinks()) | switched_off,
        "runtime": dump(deployment.runtime),
    }


def stream_facts(graph: Graph) -> dict[str, Any]:
    stream = graph.stream
    return {
        "start_ns": stream.start_ns,
        "start_mjd": stream.mjd(0.0),
        "samples": stream.samples,
        "sample_rate_hz": stream.sample_rate_hz,
        "reference_hz": stream.top_hz,
        **vars(stream.band),
    }


class Record:
    def __init__(self, graph: Graph, workers: int, warnings: Warnings) -> None:
        self._warnings = warnings
        self.commands: deque[dict[str, Any]] = deque(maxlen=_LATEST_COMMANDS)
        deployment = resolved(graph.deployment)
        deployment["runtime"] |= {"workers": workers, "block_samples": graph.block_samples}
        loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
        self._fixed = {
            "started_utc": datetime.now(UTC).isoformat(timespec="seconds"),
            "folder": str(graph.deployment.folder),
            "deployment": deployment,
            "stream": stream_facts(graph),
            "derived": {
                name: dict(node.stage.summary) for name, node in graph.nodes.items() if node.stage.summary
            },
            "versions": {"chirpline": __version__, "python": platform.python_version()}
            | {name: version for name, version in loaded.items() if version},
            "plugins": {plugin.name: plugin.origin for plugin in graph.deployment.registry.plugins},
            "conventions": CONVENTIONS,
        }

    def contents(self, complete: bool, reason: str, unsearched: Unsearched) -> dict[str, Any]:
        return {
            "version": VERSION,
            "complete": complete,
            "reason": reason,
            "warnings": list(self._warnings.texts),
            "warnings_left_out": self._warnings.left_out,
            "unsearched": [dict(interval) for interval in unsearched.listed],
            "unsearched_all_listed": unsearched.is_all_listed,
            "commands": list(self.commands),
            **self._fixed,
        }
