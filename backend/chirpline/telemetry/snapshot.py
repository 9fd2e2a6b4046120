"""The state of a run, as `status.json` holds it while the run lasts and `telemetry.json` afterwards.

Figures are totals since the run began, summed over a stage's workers and across their restarts, unless their
description says otherwise: a viewer takes rates from the difference of two snapshots. All are finite.
"""

from typing import Any, Literal, TypedDict

VERSION = 1
STATUS_FILE = "status.json"
TELEMETRY_FILE = "telemetry.json"
FLAGS_FILE = "flags.png"
STATUS_PERIOD_S = 0.5
"""How often the scheduler replaces the status file. If that stops, it is gone or stuck."""
LATEST_CANDIDATES = 20

RunState = Literal["starting", "running", "draining", "complete", "interrupted", "failed"]
StageState = Literal["starting", "running", "restarting", "done", "failed"]


class Worker(TypedDict):
    """A process. Stages that are fused into one process list the same one."""

    host: str
    pid: int
    memory_bytes: int


class StageTotals(TypedDict):
    role: str
    """source, conditioning, integrate, search, sift, refine or sink."""
    method: str
    """Empty unless the stage is on one method's branch."""
    state: StageState
    workers: list[Worker]
    """Those alive now."""
    blocks: int
    """Inputs taken."""
    bytes_sent: int
    """Arrays put out, each counted once however many workers take it."""
    operations: float
    cpu_s: float
    busy_s: float
    """Wall time in the stage's own code. For a live source that is its CPU time."""
    waiting_s: float
    """Wall time that the stage's process spent waiting for input."""
    blocked_s: float
    """Wall time that the stage's process spent waiting for room downstream."""
    latency_s: float
    """Now: from the source giving the latest block to this stage finishing with it."""
    memory_bytes: int
    """Now: resident memory of the stage's processes."""
    drops: int
    """Blocks dropped before this stage under overload, or set aside."""
    restarts: int
    counters: dict[str, float]
    """The stage's own. The source's include those for packets."""
    status: dict[str, Any]
    """Now: `Stage.status()` of the first worker."""


class LinkTotals(TypedDict):
    """An edge of the graph."""

    sender: str
    receiver: str
    transport: str
    """ring, ipc or tcp; or fused, within one process."""
    blocks: int
    bytes_sent: int
    queue_depth: int
    """Now: blocks sent that the receiver's slowest worker has not finished."""
    queue_limit: int
    """Zero if fused."""
    drops: int


class Samples(TypedDict):
    """In samples of the source. received = searched + masked + dropped, always."""

    received: int
    searched: int
    masked: int
    dropped: int


class MethodTotals(TypedDict):
    state: StageState
    pre_ops_per_s: float
    link_bytes_per_s: float
    sent_bytes_per_s: float
    """The link's bytes, counted again for each worker of the search that gets them."""
    post_ops_per_s: float
    cpu_s_per_s: float
    """These five are per second of sky, and include the conditioning that the methods share."""
    real_time_factor: float
    """Seconds of sky per second of work at the slowest stage of the branch. Below 1 it cannot keep up."""
    searched_sky_s: float
    samples: Samples
    candidates: int


class CandidateRow(TypedDict):
    name: str
    """`Candidate.name`, which also names its plot."""
    method: str
    snr: float
    time_s: float
    mjd: float | None
    dm: float
    width_s: float | None
    low_mhz: float | None
    high_mhz: float | None
    az_deg: float | None
    el_deg: float | None
    ra_deg: float | None
    dec_deg: float | None
    injected: bool


class Health(TypedDict):
    ok: bool
    stalled: bool
    """No block has reached a search for `runtime.stall_s`."""
    lost_stages: list[str]
    """Those that have failed, or are being replaced."""
    reason: str
    """Empty if all is well."""


class Snapshot(TypedDict):
    version: int
    state: RunState
    pid: int
    """The scheduler's."""
    telescope: str
    live: bool
    updated_unix_s: float
    elapsed_s: float
    first_block_s: float | None
    """From the start of the run to the source's first block."""
    sample_rate_hz: float
    sky_s: float
    """How far into the stream the source has come."""
    duration_s: float | None
    """The recording's length, or None if live."""
    restarts: int
    stages: dict[str, StageTotals]
    """Parents before children. The first is called source."""
    links: list[LinkTotals]
    methods: dict[str, MethodTotals]
    candidates: list[CandidateRow]
    """The latest, newest last."""
    health: Health
