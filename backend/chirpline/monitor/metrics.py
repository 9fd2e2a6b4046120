"""A view of a run as Prometheus metrics. The names and labels here are fixed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from chirpline.monitor.rates import Rates
from chirpline.monitor.watcher import View
from chirpline.telemetry.snapshot import Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PACKET_OUTCOMES = ("received", "lost", "late", "duplicate", "malformed", "stray")

# Each table maps a metric's name to its key in the snapshot and its help. Counters end in _total.
_RUN = {
    "status_timestamp_seconds": ("updated_unix_s", "When the scheduler last wrote its status."),
    "source_sky_seconds_total": ("sky_s", "How far into the stream the source has come."),
}
_METHOD = {
    "searched_sky_seconds_total": ("searched_sky_s", "Sky searched."),
    "candidates_total": ("candidates", "Candidates reported."),
    "real_time_factor": ("real_time_factor", "Sky per second of work at the slowest stage of the branch."),
    "pre_operations_per_sky_second": ("pre_ops_per_s", "Operations before the link."),
    "link_bytes_per_sky_second": ("link_bytes_per_s", "Data rate of the measured link."),
    "post_operations_per_sky_second": ("post_ops_per_s", "Operations after the link."),
    "cpu_seconds_per_sky_second": ("cpu_s_per_s", "CPU time, with the shared conditioning."),
}
_STAGE = {
    "stage_blocks_total": ("blocks", "Inputs taken."),
    "stage_sent_bytes_total": ("bytes_sent", "Arrays put out."),
    "stage_operations_total": ("operations", "Operations done; a complex multiply-add is one."),
    "stage_cpu_seconds_total": ("cpu_s", "CPU time."),
    "stage_busy_seconds_total": ("busy_s", "Wall time in the stage's own code, summed over its workers."),
    "stage_waiting_seconds_total": ("waiting_s", "Wall time waiting for input."),
    "stage_blocked_seconds_total": ("blocked_s", "Wall time waiting for room downstream."),
    "stage_latency_seconds": ("latency_s", "From the source to the end of this stage, for the latest block."),
    "stage_memory_bytes": ("memory_bytes", "Resident memory of the stage's processes."),
    "stage_dropped_blocks_total": ("drops", "Blocks dropped before the stage, or set aside."),
    "stage_restarts_total": ("restarts", "Workers replaced."),
}
_LINK = {
    "link_blocks_total": ("blocks", "Blocks sent."),
    "link_sent_bytes_total": ("bytes_sent", "Bytes sent."),
    "link_queue_blocks": ("queue_depth", "Blocks sent that the receiver has not finished."),
    "link_queue_limit_blocks": ("queue_limit", "The most that may wait; zero within one process."),
    "link_dropped_blocks_total": ("drops", "Blocks dropped for want of room."),
}
Row = tuple[Sequence[str], float]


def exposition(view: View) -> bytes:
    return generate_latest(_Metrics(view))


class _Metrics(Collector):
    def __init__(self, view: View) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        healthy = self._view["verdict"]["level"] != "bad"
        yield _family("healthy", "1 while /healthz succeeds.", (), [((), healthy)])
        if (snapshot := self._view["snapshot"]) and (rates := self._view["rates"]):
            yield from _copied(snapshot)
            yield from _derived(snapshot, rates)
            yield from _antennas(snapshot)


def _copied(snapshot: Snapshot) -> Iterator[Metric]:
    groups: list[tuple[Mapping[str, tuple[str, str]], Sequence[str], Mapping[Any, Any]]] = [
        (_RUN, (), {(): snapshot}),
        (_METHOD, ("method",), {(name,): method for name, method in snapshot["methods"].items()}),
        (_STAGE, ("stage",), {(name,): stage for name, stage in snapshot["stages"].items()}),
        (_LINK, ("sender", "receiver"), {(k["sender"], k["receiver"]): k for k in snapshot["links"]}),
    ]
    for table, labels, members in groups:
        for name, (key, text) in table.items():
            yield _family(name, text, labels, [(values, member[key]) for values, member in members.items()])


def _derived(snapshot: Snapshot, rates: Rates) -> Iterator[Metric]:
    stages, bottleneck = snapshot["stages"], rates["bottleneck"]
    rows: list[Row] = [
        ((name, outcome), method["samples"][outcome])
        for name, method in snapshot["methods"].items()
        for outcome in ("searched", "masked", "dropped")
    ]
    yield _family("samples_total", "Source samples; the sum is those received.", ("method", "outcome"), rows)
    rows = [((name,), len(stage["workers"])) for name, stage in stages.items()]
    yield _family("stage_workers", "Workers alive.", ("stage",), rows)
    limiting = bottleneck["stage"] if bottleneck and bottleneck["limiting"] else None
    rows = [((name,), name == limiting) for name in stages]
    yield _family("stage_bottleneck", "1 for the stage that holds the run back.", ("stage",), rows)
    own = {(name, key): count for name, stage in stages.items() for key, count in stage["counters"].items()}
    if snapshot["live"]:
        rows = [((outcome,), own.pop(("source", f"packets_{outcome}"), 0)) for outcome in PACKET_OUTCOMES]
        yield _family("packets_total", "Packets of the live source.", ("outcome",), rows)
    yield _family("stage_events_total", "A stage's own counters.", ("stage", "event"), own.items())


def _antennas(snapshot: Snapshot) -> Iterator[Metric]:
    bandpass = snapshot["stages"]["survey"]["status"] if "survey" in snapshot["stages"] else {}
    labels = [(name,) for name in bandpass.get("antennas", ())]
    for name, key, text in (
        ("antenna_rms_counts", "rms_counts", "Rms of the voltages' real and imaginary parts."),
        ("antenna_masked_ratio", "masked_share", "Share of the band that is masked."),
    ):
        yield _family(name, text, ("antenna",), zip(labels, bandpass.get(key, ()), strict=False))


def _family(name: str, text: str, labels: Sequence[str], rows: Iterable[Row]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"chirpline_{name}", text, labels=labels)
    for values, value in rows:
        if value is not None:
            family.add_metric(values, float(value))
    return family
