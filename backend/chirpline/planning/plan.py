"""The report of `chirpline plan`, as plain data that is ready for JSON."""

import math
from dataclasses import asdict
from typing import Any

import psutil

from chirpline import dispersion, sky
from chirpline.config.deployment import Deployment
from chirpline.core.errors import InputError
from chirpline.core.options import SearchOptions
from chirpline.core.stream import Stream
from chirpline.paper import costs
from chirpline.pipeline.graph import Graph
from chirpline.planning import subbands
from chirpline.planning.hosts import USUAL_LINK_BYTES_PER_S, Host, propose
from chirpline.planning.prediction import Prediction, middle_dm, paper_figures, paper_survey
from chirpline.planning.projection import KernelRates

FORMAT_VERSION = 1
VOLTAGE_METHODS = (*costs.FORMULAS, subbands.METHOD)
_MOST_WIDTHS = 8


def named_methods(deployment: Deployment) -> tuple[str, ...]:
    """The methods that the deployment itself lists, as against the default."""
    return tuple(deployment.methods) if "methods" in deployment.search.model_fields_set else ()


def make_plan(
    deployment: Deployment,
    only_named: bool = False,
    link_bytes_per_s: float | None = None,
    rates: KernelRates | None = None,
    host_cores: int | None = None,
    host_memory_gib: int | None = None,
) -> dict[str, Any]:
    """Plans the deployment's own methods and, unless `only_named`, the built-in ones for voltages."""
    graph, search = Graph(deployment, search=False), deployment.search
    stream = graph.stream
    choice = None if link_bytes_per_s is None else subbands.choose(deployment, link_bytes_per_s)
    names = dict.fromkeys((*named_methods(deployment), *(() if only_named else VOLTAGE_METHODS)))
    host = Host(
        host_cores or psutil.cpu_count() or 1,
        host_memory_gib * 2**30 if host_memory_gib else psutil.virtual_memory().total,
        link_bytes_per_s or USUAL_LINK_BYTES_PER_S,
    )
    methods = {name: _method(deployment, stream, name, rates, host) for name in names}
    if "dm_max" not in search.model_fields_set:  # the graph has refused every method for it
        raise InputError(next(iter(methods.values()))["reason"])
    return {
        "version": FORMAT_VERSION,
        "array": _array(stream, search),
        "band": {
            "centre_hz": stream.band.centre_hz,
            "bandwidth_hz": stream.band.width_hz,
            "polarisations": stream.polarisations,
            "channels": graph.output_of(graph.conditioned).band.channels,
            "input_bytes_per_s": graph.block_bytes() / graph.block_samples * stream.sample_rate_hz,
        },
        "isolated_chirps": [
            {"dm": dm, "shortest_period_s": dispersion.sweep_s(dm, stream)}
            for dm in dict.fromkeys((search.dm_min, middle_dm(search), search.dm_max))
            if dm > 0
        ],
        "machine_memory_bytes": psutil.virtual_memory().total,
        "host": asdict(host),
        "methods": methods,
        "subbands": choice,
        "projected_for_cpu": rates and rates.cpu,
    }


def _array(stream: Stream, search: SearchOptions) -> dict[str, Any] | None:
    if stream.array is None:
        return None
    return {
        "antennas": stream.array.antennas,
        "max_baseline_m": stream.array.max_baseline_m,
        "field_radius_deg": math.degrees(math.asin(sky.field_radius(stream, search))),
    }


def _method(
    deployment: Deployment, stream: Stream, name: str, rates: KernelRates | None, host: Host
) -> dict[str, Any]:
    entry: dict[str, Any] = dict.fromkeys(
        (
            "reason",
            "paper",
            "predicted",
            "sizes",
            "memory_bytes",
            "snr_shares",
            "projected_cores",
            "real_time",
        )
    )
    try:
        deployment = deployment.changed({"search": {"methods": [name]}})
        prediction = Prediction(deployment, name)
    except InputError as error:
        entry["reason"] = str(error)
    else:
        entry |= {
            "predicted": prediction.figures(),
            "sizes": prediction.sizes(),
            "memory_bytes": int(prediction.graph.memory_bytes()),
            "snr_shares": _snr_shares(prediction),
            "projected_cores": rates and rates.cores(prediction),
        }
        entry["real_time"] = propose(prediction, entry["projected_cores"], host)
    return entry | {"paper": paper_figures(name, paper_survey(deployment, stream, name))}


def _snr_shares(prediction: Prediction) -> list[dict[str, float | None]]:
    search = prediction.deployment.search
    dm, ratio = middle_dm(search), search.max_width_s / search.min_width_s
    steps = min(_MOST_WIDTHS - 1, math.ceil(math.log2(ratio) - 1e-9))
    widths_s = (search.min_width_s * ratio ** (step / max(steps, 1)) for step in range(steps + 1))
    return [
        {"dm": dm, "width_s": width_s, "share": prediction.snr_share(dm, width_s)} for width_s in widths_s
    ]
