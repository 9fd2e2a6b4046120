"""Starts the workers, replaces those that are lost, and ends the run. No data passes through it."""

import logging
import math
import signal
import time
from collections.abc import Callable

from chirpline.core.errors import InputError, RunError
from chirpline.runtime.hosts.local import Hosts
from chirpline.runtime.layout import Layout, Unit
from chirpline.runtime.supervision.faults import ATTEMPTS, Faults
from chirpline.runtime.supervision.pool import Member, WorkerPool
from chirpline.runtime.supervision.progress import Progress
from chirpline.runtime.supervision.steering import Steering
from chirpline.runtime.supervision.totals import Totals
from chirpline.runtime.transport.channel import Note
from chirpline.runtime.workers.heartbeat import Heartbeat
from chirpline.runtime.workers.worker import Job
from chirpline.telemetry.ledger import SET_ASIDE
from chirpline.telemetry.snapshot import RunState, Snapshot

_TICK_S = 0.1
_SAME_SIGNAL_S = 0.25
_CLOSING_S = 5.0
_UNPLACED_LIMIT_S = 60.0
log = logging.getLogger("chirpline")


class Interrupted(RunError):
    """A signal ended the run before its work was done."""


class Scheduler:
    def __init__(self, layout: Layout, hosts: Hosts, progress: Progress, totals: Totals) -> None:
        self._layout, self._hosts, self._progress, self._totals = layout, hosts, progress, totals
        self._runtime, self._live = layout.graph.deployment.runtime, layout.graph.live
        self._pool = WorkerPool(layout, hosts, totals.retire)
        self._faults = Faults(layout)
        self._steering: Steering | None = None
        self._bypassed: list[str] = []
        self._signals: list[int] = []
        self._signalled_s = -math.inf
        self._drained_by: int | None = None
        self._deadline_s = math.inf
        self._placed_s = self._active_s = time.monotonic()
        self.problems = [
            f"{span['method']}: the block at {span['start_s']:.6g} s was set aside before the run resumed."
            for span in progress.unsearched.listed
            if span["cause"] == SET_ASIDE
        ]
        """What makes the run incomplete, though it went on."""
        self.error: Exception | None = None
        """What ended it."""

    def on_signal(self, number: int, frame: object) -> None:
        """A wrapper such as `timeout` passes one signal on twice, which must not count as insisting."""
        if time.monotonic() - self._signalled_s > _SAME_SIGNAL_S:
            self._signalled_s = time.monotonic()
            self._signals.append(number)

    def run(self, publish: Callable[[Snapshot], None], steering: Steering | None) -> None:
        self._steering = steering
        heartbeat = Heartbeat(lag_s=_TICK_S)  # by when the workers' reports are in
        while not all(member.is_done for member in self._pool.ranks.values()):
            self._start_waiting()
            self._steer()
            try:
                for note in self._hosts.receive(_TICK_S):
                    self._hear(note)
                if heartbeat.is_due() and not self.error:
                    publish(self.snapshot())
                    self._check_flow()
            except OSError as error:
                self.abort(self._cannot_write(error.strerror or str(error)))
            while self._signals:
                self._obey_signal(self._signals.pop(0))
            if time.monotonic() > self._deadline_s:
                break
        if self._drained_by is not None and not self._live and not self._progress.is_finished:
            self.error = self.error or self._interrupted(self._drained_by)

    def snapshot(self, ended: bool = False) -> Snapshot:
        state: RunState = "running" if self._totals.first_block_s is not None else "starting"
        if ended and isinstance(self.error, Interrupted):
            state = "interrupted"
        elif ended:
            state = "failed" if self.error or self.problems else "complete"
        elif self.error or self._is_stopping():
            state = "draining"
        return self._totals.snapshot(state, self._pool, self._progress)

    def abort(self, error: Exception) -> None:
        """Stop everything but the sinks, which get a moment to close their files."""
        if self.error is None:
            self.error, self._deadline_s = error, time.monotonic() + _CLOSING_S
            self._pool.dismiss(
                rank for rank, member in self._pool.ranks.items() if member.unit.role != "sink"
            )

    def _obey_signal(self, number: int) -> None:
        if self.error:
            self._deadline_s = 0.0
        elif self._drained_by is None and (self._live or number == signal.SIGTERM):
            self._drained_by = number
        else:
            self.abort(self._interrupted(number))

    def _interrupted(self, number: int) -> Interrupted:
        return Interrupted(f"Interrupted by {signal.Signals(number).name}.{self._resume_hint()}")

    def _cannot_write(self, why: str) -> RunError:
        return RunError(
            f"Cannot write to {self._progress.folder}: {why}. Make room there.{self._resume_hint()}"
        )

    def _resume_hint(self) -> str:
        return "" if self._live else " The same command with --resume carries on from here."

    def _is_stopping(self) -> bool:
        return self._drained_by is not None or bool(self._steering and self._steering.is_stopped)

    def _steer(self) -> None:
        draining = self._is_stopping() or (self._live and self._progress.source_has_ended)
        if steering := self._steering:
            steering.advance(list(self._pool.ranks.values()), draining or self.error is not None)
            self._pool.tell(draining, steering.scans, steering.question)
        else:
            self._pool.tell(draining, [], 0)

    def _start_waiting(self) -> None:
        unplaced = self._pool.start_waiting(self._job)
        if not unplaced:
            self._placed_s = time.monotonic()
        elif time.monotonic() - self._placed_s > _UNPLACED_LIMIT_S:
            self._give_up(unplaced[0], unplaced[0].unit.name, "no Dask worker is left that can host it")

    def _job(self, member: Member) -> Job:
        return Job(
            id=member.id,
            unit=member.unit.name,
            index=member.index,
            first_sample=self._progress.first_sample(),
            watermarks=self._progress.watermarks_for(member.unit),
            set_aside=self._faults.set_aside,
            bypassed=self._bypassed,
        )

    def _hear(self, note: Note) -> None:
        if note["event"] == "host lost":
            for member in [member for member in self._pool.ranks.values() if member.host == note["host"]]:
                self._hear({"event": "lost", "id": member.id, "why": note["why"], "position": -1})
        elif note["event"] == "host refused":
            self.abort(InputError(note["why"]))
        elif note["event"] == "cluster lost":
            self.abort(RunError(note["why"] + self._resume_hint()))
        elif note["event"] == "warning":
            log.warning(note["text"])
        elif (found := self._pool.find(note["id"])) is not None:
            self._hear_member(found, note)

    def _hear_member(self, member: Member, note: Note) -> None:
        match note["event"]:
            case "started":
                member.pid, member.hostname = note["pid"], note["hostname"]
            case "ready":
                member.endpoints = note["endpoints"]
            case "seen":
                member.seen = note
            case "answer":
                member.answer = note["answer"]
            case "fault":
                member.fault = note
            case "lost":
                self._recover(member, note)
            case "report":
                if self._totals.take_report(member, note):
                    self._active_s = time.monotonic()
                for method in self._progress.take_report(member.unit, note):
                    self._faults.forgive(method)

    def _check_flow(self) -> None:
        """A broken connection can swallow a last message, after which all would wait for ever."""
        members = list(self._pool.ranks.values())
        if self._live or any(member.seen.get("position", 0) >= 0 for member in members):
            self._active_s = time.monotonic()
        elif members and time.monotonic() - self._active_s > max(self._runtime.hang_s, _UNPLACED_LIMIT_S):
            self._active_s = time.monotonic()
            first = next(member for member in members if member.unit.role == "source")
            self._recover(first, {"why": "the flow of blocks stopped", "position": -1})

    def _recover(self, member: Member, note: Note) -> None:
        unit, kind = member.unit, member.fault.get("kind")
        why, position = str(member.fault.get("why", note["why"])), note["position"]
        stage = unit.stages[position] if unit.stages else unit.name
        if self.error or (member.is_done and unit.role == "sink"):
            self._pool.dismiss([member.rank])
        elif kind in ("input", "disk"):
            self._totals.failed.add(stage)
            self._pool.dismiss([member.rank])
            self.abort(InputError(why) if kind == "input" else self._cannot_write(why))
        elif (
            kind == "refusal"
            or (verdict := self._faults.judge(unit, stage, note["key"] if position >= 0 else None))
            == "give up"
        ):
            self._give_up(member, stage, why)
        else:
            log.warning(f"{stage} was restarted: {why}")
            if verdict == "set aside":
                self._note_set_aside(unit, stage, note["key"], why)
            self._replace(member, stage)

    def _replace(self, member: Member, stage: str) -> None:
        self._totals.restarts[stage] += 1
        ranks = self._faults.to_replace(member.unit, member.rank)
        self._pool.replace(ranks, self._faults.pause_s(member.unit))
        self._progress.forget_uncommitted([u for u in self._layout.units.values() if u.ranks[0] in ranks])

    def _note_set_aside(self, unit: Unit, stage: str, key: float, why: str) -> None:
        graph = self._layout.graph
        stream = graph.nodes[stage].input if stage in graph.nodes else graph.stream
        what, time_s = ("candidates", key) if unit.takes_findings else ("block", key / stream.sample_rate_hz)
        self._totals.set_aside[stage] += 1
        self._add_problem(
            f"{stage} failed {ATTEMPTS} times on the {what} at {time_s:.6g} s, now set aside: {why}"
        )

    def _give_up(self, lost: Member, stage: str, why: str) -> None:
        """Go on without a stage, if anything of worth is left."""
        unit = lost.unit
        if self._live and unit.band_shards > 1 and self._give_up_shard(lost):
            self._add_problem(
                f"{stage} failed in band shard {lost.position.band}, which is now masked: {why}"
            )
            return
        self._totals.failed.add(stage)
        problem = f"{stage} failed: {why}"
        others = [method for method in self._progress.active_methods if method != unit.method]
        if unit.role == "refine" and stage not in self._bypassed:
            self._bypassed.append(stage)
            self._replace(self._pool.of(unit)[0], stage)
        elif unit.role == "sink" and unit is not self._layout.main_sink:
            self._pool.dismiss(unit.ranks)
            self._progress.give_up_sink(unit)
        elif unit.method and others:
            self._pool.dismiss(
                s for s, member in self._pool.ranks.items() if member.unit.method == unit.method
            )
            self._progress.active_methods.remove(unit.method)
        else:
            self._pool.dismiss(unit.ranks)
            self.abort(RunError("\n".join([*self.problems[-3:], problem])))
            return
        self._add_problem(problem)

    def _give_up_shard(self, lost: Member) -> bool:
        """Dismiss a band shard's workers, or only those of the lost one's method, unless it is the last."""
        affected = [
            member
            for member in self._pool.ranks.values()
            if member.unit.band_shards > 1 and lost.unit.method in ("", member.unit.method)
        ]
        own = [member.rank for member in affected if member.position.band == lost.position.band]
        return len(own) < len(affected) and bool(self._pool.dismiss(own))

    def _add_problem(self, problem: str) -> None:
        log.warning(problem)
        self.problems.append(problem)
