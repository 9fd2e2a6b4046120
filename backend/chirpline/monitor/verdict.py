"""Says in a sentence how a run is doing. The page, `top` and `/healthz` all give this one answer."""

from typing import Literal, TypedDict

from chirpline.monitor.rates import Rates
from chirpline.telemetry.snapshot import Snapshot

STALE_S = 5.0
FIRST_STATUS_S = 60.0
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
    if health["lost_stages"] or health["stalled"] or not health["ok"]:
        title = "Stage lost" if health["lost_stages"] else "Stalled" if health["stalled"] else "Unhealthy"
        return Verdict(level="bad", title=title, detail=health["reason"] or ", ".join(health["lost_stages"]))
    if dropping := [name for name, method in rates["methods"].items() if method["dropped_per_s"]]:
        detail = f"Some sky is not searched by {', '.join(dropping)}."
        return Verdict(level="warning", title="Dropping blocks", detail=detail)
    if state == "draining":
        return Verdict(level="idle", title="Draining", detail="Finishing the blocks already taken.")
    if state == "starting" or snapshot["first_block_s"] is None:
        return Verdict(level="idle", title="Starting", detail="Waiting for the first block.")
    return Verdict(level="good", title="Running", detail="")


def judge_absence(waited_s: float, fault: str) -> Verdict:
    """The verdict while there is no status to go by."""
    if fault or waited_s > FIRST_STATUS_S:
        return Verdict(level="bad", title="No status", detail=fault or "The scheduler has written none.")
    return Verdict(level="idle", title="Starting", detail="Waiting for the first status.")
