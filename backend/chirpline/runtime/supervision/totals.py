"""Adds up the workers' reports into a snapshot."""

import math
import os
import time
from collections import Counter, defaultdict
from typing import Any

from chirpline.pipeline.graph import SOURCE
from chirpline.runtime.layout import Layout
from chirpline.runtime.supervision.pool import Member, WorkerPool
from chirpline.runtime.supervision.progress import Progress
from chirpline.telemetry import snapshot as shapes

Sums = defaultdict[tuple[str, ...], Counter[str]]


class Totals:
    def __init__(self, layout: Layout, transport: str, started_unix_s: float) -> None:
        self._layout, self._graph, self._transport = layout, layout.graph, transport
        self._started_unix_s = started_unix_s
        self._retired: Sums = defaultdict(Counter)
        self._searched_s = time.monotonic()
        self._is_masked = False
        self.first_block_s: float | None = None
        self.restarts: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self.failed: set[str] = set()

    def take_report(self, member: Member, report: dict[str, Any]) -> bool:
        """Return whether the worker has taken any input since its last."""
        has_moved = _blocks(report) > _blocks(member.report)
        member.report = report
        member.seen = member.seen | {"in_call_s": 0.0}
        if "read" in report and self.first_block_s is None:
            self.first_block_s = time.time() - self._started_unix_s
        if covered := report.get("covered"):
            self._is_masked = not any(valid for _, _, valid in covered)
        if has_moved and member.unit.role == "search" and not self._is_masked:
            self._searched_s = time.monotonic()
        return has_moved

    def retire(self, member: Member) -> None:
        _add(self._retired, member)

    def snapshot(self, state: shapes.RunState, pool: WorkerPool, progress: Progress) -> shapes.Snapshot:
        sums: Sums = defaultdict(Counter, {key: counts.copy() for key, counts in self._retired.items()})
        for member in pool.ranks.values():
            _add(sums, member)
        stream, deployment = self._graph.stream, self._graph.deployment
        stages = {name: self._stage(name, sums, pool) for name in (SOURCE, *self._graph.nodes)}
        rows: list[Any] = [{k: v for k, v in row.items() if k != "columns"} for row in progress.latest]
        return shapes.Snapshot(
            version=shapes.VERSION,
            state=state,
            pid=os.getpid(),
            telescope=deployment.telescope.name if deployment.telescope else "",
            live=self._graph.live,
            updated_unix_s=time.time(),
            elapsed_s=time.time() - self._started_unix_s,
            first_block_s=self.first_block_s,
            sample_rate_hz=stream.sample_rate_hz,
            sky_s=progress.read_samples / stream.sample_rate_hz,
            duration_s=stream.duration_s,
            restarts=self.restarts.total(),
            stages=stages,
            links=[self._link(p, n.name, sums, pool) for n in self._graph.nodes.values() for p in n.parents],
            methods={method: self._method(method, sums, stages, progress) for method in deployment.methods},
            candidates=rows,
            health=self._health(state, stages),
        )

    def _stage(self, name: str, sums: Sums, pool: WorkerPool) -> shapes.StageTotals:
        unit, node, totals = self._layout.unit_of(name), self._graph.nodes.get(name), sums["stage", name]
        members = pool.of(unit)
        reports = [member.report.get("stages", {}).get(name, {}) for member in members]
        workers = [
            shapes.Worker(
                host=member.hostname, pid=member.pid, memory_bytes=member.seen.get("memory_bytes", 0)
            )
            for member in members
            if member.pid
        ]
        position = unit.stages.index(name)
        in_call_s = sum(m.seen["in_call_s"] for m in members if m.seen.get("position") == position)
        dropped = sum(sums["link", parent, name]["drops"] for parent in unit.parents)
        return shapes.StageTotals(
            role=node.role if node else "source",
            method=node.method if node else "",
            state=self._state(name, members),
            workers=workers,
            blocks=int(totals["blocks"]),
            bytes_sent=int(totals["bytes_sent"]),
            operations=totals["operations"],
            cpu_s=totals["cpu_s"],
            busy_s=totals["busy_s"] + in_call_s,
            waiting_s=totals["waiting_s"],
            blocked_s=totals["blocked_s"],
            latency_s=max((report.get("latency_s", 0.0) for report in reports), default=0.0),
            memory_bytes=sum(worker["memory_bytes"] for worker in workers),
            drops=dropped + self.set_aside[name],
            restarts=self.restarts[name],
            counters=dict(sums["counters", name]),
            status=reports[0].get("status", {}) if reports else {},
        )

    def _state(self, name: str, members: list[Member]) -> shapes.StageState:
        if name in self.failed:
            return "failed"
        if all(member.is_done for member in members):
            return "done"
        if unready := [member for member in members if not member.endpoints]:
            return "restarting" if unready[0].is_replacement else "starting"
        return "running"

    def _link(self, sender: str, receiver: str, sums: Sums, pool: WorkerPool) -> shapes.LinkTotals:
        above, below = self._layout.unit_of(sender), self._layout.unit_of(receiver)
        if above is below:
            totals = Counter(
                blocks=sums["stage", receiver]["blocks"], bytes_sent=sums["stage", sender]["bytes_sent"]
            )
            transport, depth, limit = "fused", 0, 0
        else:
            totals = sums["link", above.name, receiver]
            hosts = {member.host for member in pool.of(above) + pool.of(below)}
            transport = "tcp" if len(hosts) > 1 else self._transport
            depth = max((m.report["links"][receiver]["depth"] for m in pool.of(above) if m.report), default=0)
            limit = self._layout.credit(above, below)
        return shapes.LinkTotals(
            sender=sender,
            receiver=receiver,
            transport=transport,
            blocks=int(totals["blocks"]),
            bytes_sent=int(totals["bytes_sent"]),
            queue_depth=depth,
            queue_limit=limit,
            drops=totals["drops"],
        )

    def _method(
        self, method: str, sums: Sums, stages: dict[str, shapes.StageTotals], progress: Progress
    ) -> shapes.MethodTotals:
        def per_sky_s(names: list[str], total: str) -> float:
            # Each stage is measured against the sky that it saw, so drops and replays do not bias a rate.
            seen_s = {name: self._sky_s(name, sums) for name in names}
            return sum(sums["stage", name][total] / sky_s for name, sky_s in seen_s.items() if sky_s)

        branch = [node.name for node in self._graph.branch(method)]
        integrate, search, sift = branch[-3:]
        units = [unit for unit in self._layout.units.values() if {SOURCE, *branch} & {*unit.stages}]
        slowest = max(per_sky_s(list(unit.stages), "busy_s") / len(unit.ranks) for unit in units)
        copied_bytes = sums["link", self._layout.unit_of(integrate).name, search]["bytes_copied"]
        samples = progress.ledgers[method].samples()
        states = {stages[name]["state"] for name in branch}
        order: tuple[shapes.StageState, ...] = ("failed", "restarting", "starting", "running", "done")
        return shapes.MethodTotals(
            state=next(state for state in order if state in states),
            pre_ops_per_s=per_sky_s(branch[:-2], "operations"),
            link_bytes_per_s=per_sky_s([integrate], "bytes_sent"),
            sent_bytes_per_s=copied_bytes / (self._sky_s(integrate, sums) or math.inf),
            post_ops_per_s=per_sky_s([search], "operations"),
            cpu_s_per_s=per_sky_s([SOURCE, *branch], "cpu_s"),
            real_time_factor=1 / slowest if slowest and stages[sift]["blocks"] else 0.0,
            searched_sky_s=samples["searched"] / self._graph.stream.sample_rate_hz,
            samples=samples,
            candidates=progress.counts[method],
        )

    def _sky_s(self, name: str, sums: Sums) -> float:
        unit = self._layout.unit_of(name)
        if unit.role == "sift":
            return self._sky_s(unit.parents[0], sums)
        return sums["stage", name]["sky_s"] / (unit.workers if unit.scaling == "share" else unit.band_shards)

    def _health(self, state: shapes.RunState, stages: dict[str, shapes.StageTotals]) -> shapes.Health:
        lost = [name for name, stage in stages.items() if stage["state"] in ("failed", "restarting")]
        idle_s = time.monotonic() - self._searched_s
        is_searching = any(
            stage["role"] == "search" and stage["state"] != "done" for stage in stages.values()
        )
        stalled = is_searching and idle_s > self._graph.deployment.runtime.stall_s
        reasons = [f"{name} is {stages[name]['state']}" for name in lost]
        cause = ", and the latest was wholly masked" * self._is_masked
        reasons += [f"no block has been searched for {idle_s:.0f} s{cause}"] * stalled
        reasons = reasons or [f"the run has ended: {state}"] * (state in ("failed", "interrupted"))
        return shapes.Health(ok=not reasons, stalled=stalled, lost_stages=lost, reason="; ".join(reasons))


def _blocks(report: dict[str, Any]) -> float:
    return sum(stage["totals"].get("blocks", 0) for stage in report.get("stages", {}).values())


def _add(sums: Sums, member: Member) -> None:
    for name, report in member.report.get("stages", {}).items():
        sums["stage", name].update(report["totals"])
        sums["counters", name].update(report.get("counters", {}))
    for child, totals in member.report.get("links", {}).items():
        sums["link", member.unit.name, child].update(totals)
