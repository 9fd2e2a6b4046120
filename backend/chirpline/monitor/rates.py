"""Rates from two snapshots of a run, and the stage that holds it back."""

from collections.abc import Mapping
from typing import Any, TypedDict

from chirpline.telemetry.snapshot import Snapshot

SATURATED = 0.85
"""A process that is busy for this share of the time has none to spare."""


class StageRates(TypedDict):
    bytes_per_s: float
    operations_per_s: float
    drops_per_s: float
    busy: float
    waiting: float
    blocked: float
    """These three are shares of one worker's time."""


class MethodRates(TypedDict):
    searched_sky_s_per_s: float
    dropped_per_s: float


class Bottleneck(TypedDict):
    stage: str
    limiting: bool
    """False if even this stage has time to spare."""
    text: str


class Rates(TypedDict):
    """Per second of the clock."""

    stages: dict[str, StageRates]
    link_bytes_per_s: list[float]
    """In the order of the snapshot's links."""
    methods: dict[str, MethodRates]
    source_counters_per_s: dict[str, float]
    memory_bytes: int
    """Of all workers, each counted once."""
    bottleneck: Bottleneck | None


def rates_between(before: Snapshot | None, now: Snapshot) -> Rates:
    """The rates from one snapshot to a later one, or from the start of the run."""
    span_s = max(now["elapsed_s"] - (before["elapsed_s"] if before else 0), 1e-9)

    def rate(*path: str | int) -> float:
        return max(0.0, _total(now, path) - _total(before, path)) / span_s

    processes = _processes(now)
    stages = {}
    for name in now["stages"]:
        workers = _workers(now, processes[name])
        busy, waiting, blocked = (
            min(1.0, rate("stages", name, key) / workers) for key in ("busy_s", "waiting_s", "blocked_s")
        )
        stages[name] = StageRates(
            bytes_per_s=rate("stages", name, "bytes_sent"),
            operations_per_s=rate("stages", name, "operations"),
            drops_per_s=rate("stages", name, "drops"),
            busy=busy,
            waiting=waiting,
            blocked=blocked,
        )
    counters = now["stages"]["source"]["counters"] if "source" in stages else {}
    memory = {(w["host"], w["pid"]): w["memory_bytes"] for s in now["stages"].values() for w in s["workers"]}
    return Rates(
        stages=stages,
        link_bytes_per_s=[rate("links", index, "bytes_sent") for index in range(len(now["links"]))],
        methods={
            name: MethodRates(
                searched_sky_s_per_s=rate("methods", name, "searched_sky_s"),
                dropped_per_s=rate("methods", name, "samples", "dropped"),
            )
            for name in now["methods"]
        },
        source_counters_per_s={key: rate("stages", "source", "counters", key) for key in counters},
        memory_bytes=sum(memory.values()),
        bottleneck=_bottleneck(now, stages, processes),
    )


def _total(tree: Any, path: tuple[str | int, ...]) -> float:
    """Zero for what had not been counted yet."""
    try:
        for step in path:
            tree = tree[step]
    except (LookupError, TypeError):
        return 0.0
    return tree


def _processes(now: Snapshot) -> dict[str, list[str]]:
    """For each stage, all the stages that run in its processes."""
    processes = {name: [name] for name in now["stages"]}
    for link in now["links"]:
        if link["transport"] == "fused":
            joined = list(dict.fromkeys(processes[link["sender"]] + processes[link["receiver"]]))
            processes |= dict.fromkeys(joined, joined)
    return processes


def _workers(now: Snapshot, fused: list[str]) -> int:
    first = now["stages"][fused[0]]
    spent_s = sum(now["stages"][name]["busy_s"] for name in fused) + first["waiting_s"] + first["blocked_s"]
    # Workers that have ended are not listed, but the time that they spent tells how many there were.
    return len(first["workers"]) or max(1, round(spent_s / max(now["elapsed_s"], 1e-9)))


def _bottleneck(
    now: Snapshot, stages: Mapping[str, StageRates], processes: Mapping[str, list[str]]
) -> Bottleneck | None:
    """The busiest stage of the busiest process. Time spent waiting for a neighbour is not busy time."""
    load = {name: sum(stages[fused]["busy"] for fused in processes[name]) for name in stages}
    name = max(stages, key=lambda name: (load[name], stages[name]["busy"]), default="")
    if load.get(name, 0) < SATURATED and (stuck := _stuck(now, stages, load)):
        return Bottleneck(stage=stuck, limiting=True, text="its queue is full and it reports no progress")
    if not load.get(name):
        return None
    text = f"busy {stages[name]['busy']:.0%} of the time"
    if load[name] - stages[name]["busy"] >= 0.05:
        text += f", in a process that is busy {min(load[name], 1):.0%}"
    limiting = load[name] >= SATURATED or stages[name]["drops_per_s"] > 0
    return Bottleneck(
        stage=name, limiting=limiting, text=text if limiting else f"{text}; it has time to spare"
    )


def _stuck(now: Snapshot, stages: Mapping[str, StageRates], load: Mapping[str, float]) -> str | None:
    """A stage that hangs reports no time at all, so it shows only by the blocks that wait for it."""
    full = {link["receiver"] for link in now["links"] if link["queue_depth"] >= link["queue_limit"] > 0}
    for name, rates in reversed(list(stages.items())):
        silent = load[name] + rates["waiting"] + rates["blocked"] == 0
        if name in full and silent and now["stages"][name]["state"] in ("running", "restarting"):
            return name
    return None
