"""Proposes the shards, hosts and links with which one method would keep up with real time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from chirpline.pipeline.stretches import for_search_hosts
from chirpline.planning.prediction import Prediction

USUAL_LINK_BYTES_PER_S = 1.25e9  # 10 Gb/s
_MOST_HOSTS = 256  # of each kind, as in [runtime]


@dataclass(frozen=True)
class Host:
    cores: int
    memory_bytes: int
    link_bytes_per_s: float


def propose(
    prediction: Prediction, cores: Mapping[str, float | None] | None, host: Host
) -> dict[str, Any] | None:
    """A host for each band shard, and others to search. Without projected `cores`, only the links count."""
    graph, search = prediction.graph, prediction.search.stage
    if (link := prediction.integrate.stage.predicted_bytes_per_s) is None:
        return None
    before, after = _cores_before_and_after(cores)
    input_bytes_per_s = graph.block_bytes() / graph.block_samples * graph.stream.sample_rate_hz
    channels, obstacles = graph.stream.band.channels, []

    needs = {"cores": before / host.cores, "network": input_bytes_per_s / host.link_bytes_per_s}
    least = max(1, math.ceil(max(needs.values())))
    shards = next((count for count in range(least, channels + 1) if channels % count == 0), least)
    if channels % shards:
        obstacles.append(f"the source needs a multiple of {shards} channels, and has {channels}")
    if shards > 1 and not prediction.integrate.stage.divides_band:
        obstacles.append("its integrator needs the whole band")
    subbands = prediction.integrate.output.band.channels
    link *= max(1, shards / subbands)  # each shard sends its own partial sum

    search_needs = {"cores": after / host.cores}
    hosts, copies, memory_bytes = max(1, math.ceil(after / host.cores)), 1.0, float(search.memory_bytes)
    if not search.threaded or search.lookahead_s is None:
        memory_bytes *= min(host.cores, max(1, math.ceil(after)))
        copies = max(1, math.ceil(after))
        if link * copies / hosts > host.link_bytes_per_s:
            obstacles.append("every search worker takes the whole link, which is too much for the network")
    elif hosts > 1 or link > host.link_bytes_per_s:
        stretches = for_search_hosts(graph, prediction.method, hosts)
        copies = 1 + (stretches.before + stretches.after) / stretches.length
        search_needs["network"] = link * copies / host.link_bytes_per_s
        hosts = math.ceil(max(search_needs.values()))
        memory_bytes += link * copies * stretches.length / graph.stream.sample_rate_hz  # its queue
    if link * copies / shards > host.link_bytes_per_s:
        obstacles.append("a band shard sends more than its network carries")
    if memory_bytes > host.memory_bytes:
        obstacles.append(f"a search host needs {memory_bytes / 2**30:.3g} GiB")
    if max(shards, hosts) > _MOST_HOSTS:
        obstacles.append(f"a run has at most {_MOST_HOSTS} hosts of each kind")
    return {
        "band_shards": shards,
        "band_shards_set_by": _most_pressing(needs),
        "search_hosts": hosts,
        "search_hosts_set_by": _most_pressing(search_needs),
        "time_shards": max(1, math.ceil(max((before + after) / host.cores, needs["network"]))),
        "shard_in_bytes_per_s": input_bytes_per_s / shards,
        "shard_out_bytes_per_s": link * copies / shards,
        "search_in_bytes_per_s": link * copies / hosts,
        "search_memory_bytes": int(memory_bytes),
        "obstacles": obstacles,
    }


def _cores_before_and_after(cores: Mapping[str, float | None] | None) -> tuple[float, float]:
    """On either side of the link, each with its share of the overhead."""
    if not cores or not (total := cores["total"]):
        return 0.0, 0.0
    after = (cores["search"] or 0) * total / (total - (cores["overhead"] or 0))
    return total - after, after


def _most_pressing(hosts_needed: dict[str, float]) -> str | None:
    need = max(hosts_needed, key=lambda name: hosts_needed[name])
    return need if hosts_needed[need] > 1 else None
