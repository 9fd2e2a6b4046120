"""Says in a sentence how a run is doing. The page, `top` and `/healthz` all give this one answer."""

from typing import Literal, TypedDict

from chirpline.monitor.rates import Rates
from chirpline.telemetry.snapshot import Snapshot

STALE_S = 5.0
FIRST_STATUS_S = 60.0
LOST_SHARE = 0.02
"""Losing more of the packets than this earns a warning."""
ENDED = ("complete", "interrupted", "failed")


class Verdict(TypedDict):
    level: Literal["good", "warning", "bad", "idle"]
    """`/healthz` fails exactly if it is bad."""
    title: str
    detail: str


def judge(snapshot: Snapshot, rates: Rates, age_s: float) -> Verdict:
    state, health = snapshot["state"], snapshot["health"]
    if state == "failed":
        return Verdict(level="bad", title="Ended: failed", detail=health["reason"] or "See the run's log.")
    if state in ENDED:
        return Verdict(level="idle", title=f"Ended: {state}", detail="Rates are means over the whole run.")
    if age_s > STALE_S:
        detail = f"The status is {age_s:.0f} s old: the scheduler is stuck or gone."
        return Verdict(level="bad", title="Stale", detail=detail)
    if not health["ok"]:
        title = "Stage lost" if health["lost_stages"] else "Stalled" if health["stalled"] else "Unhealthy"
        cause = _input_trouble(snapshot, rates) if health["stalled"] else ""
        return Verdict(level="bad", title=title, detail=f"{health['reason']}. {cause}".strip())
    if dropping := _dropping(snapshot, rates):
        detail = f"Some sky is not searched by {', '.join(dropping)}."
        return Verdict(level="warning", title="Dropping blocks", detail=detail)
    received, lost = (rates["source_counters_per_s"].get(f"packets_{key}", 0) for key in ("received", "lost"))
    if lost > LOST_SHARE * (received + lost):
        detail = f"{lost / (received + lost):.0%} are missing, and their samples are masked."
        return Verdict(level="warning", title="Losing packets", detail=detail)
    budgets = {stage["status"].get("spent_budget", "") for stage in snapshot["stages"].values()}
    if spent := sorted(budgets - {""}):
        detail = f"Files are not written beyond {' and '.join(spent)}. The search and its table go on."
        return Verdict(level="warning", title="Disk budget spent", detail=detail)
    if state == "draining":
        return Verdict(level="idle", title="Draining", detail="Finishing the blocks already taken.")
    if state == "starting" or snapshot["first_block_s"] is None:
        return Verdict(level="idle", title="Starting", detail="Waiting for the first block.")
    return Verdict(level="good", title="Running", detail="No block is being dropped.")


def judge_absence(waited_s: float, fault: str) -> Verdict:
    """The verdict while there is no status to go by."""
    if fault or waited_s > FIRST_STATUS_S:
        return Verdict(level="bad", title="No status", detail=fault or "The scheduler has written none.")
    return Verdict(level="idle", title="Starting", detail="Waiting for the first status.")


def _dropping(snapshot: Snapshot, rates: Rates) -> list[str]:
    """A method's own count waits until it searches again, so the stages' drops tell sooner."""
    stages = [stage for name, stage in snapshot["stages"].items() if rates["stages"][name]["drops_per_s"]]
    owners = {stage["method"] for stage in stages}
    is_overrun = rates["source_counters_per_s"].get("blocks_overrun")
    is_shared = is_overrun or any(stage["role"] in ("source", "conditioning") for stage in stages)
    return [
        name for name, own in rates["methods"].items() if is_shared or name in owners or own["dropped_per_s"]
    ]


def _input_trouble(snapshot: Snapshot, rates: Rates) -> str:
    """Why a source of packets gives nothing, if it is the cause of a stall."""
    per_s = rates["source_counters_per_s"]
    if not snapshot["live"] or per_s.get("packets_received", 1):
        return ""
    refused = [fate for fate in ("malformed", "late", "stray", "duplicate") if per_s.get(f"packets_{fate}")]
    return f"Packets arrive, but are {' or '.join(refused)}." if refused else "No valid packets arrive."
