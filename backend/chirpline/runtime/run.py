"""Runs a deployment across processes, and keeps its files."""

import json
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from chirpline.config.deployment import Deployment
from chirpline.core.candidate import Candidate
from chirpline.core.errors import InputError, RunError
from chirpline.monitor.progress_line import ProgressLine
from chirpline.pipeline.graph import Graph
from chirpline.runtime import folder
from chirpline.runtime.flags_picture import FlagsPicture
from chirpline.runtime.hosts.local import Hosts
from chirpline.runtime.layout import Layout, choose_workers
from chirpline.runtime.supervision.checkpoint import Checkpoint
from chirpline.runtime.supervision.progress import Progress
from chirpline.runtime.supervision.scheduler import Interrupted, Scheduler
from chirpline.runtime.supervision.steering import Steering
from chirpline.runtime.supervision.totals import Totals
from chirpline.telemetry.files import write_json
from chirpline.telemetry.record import RECORD_FILE, Record, Warnings
from chirpline.telemetry.snapshot import STATUS_FILE, TELEMETRY_FILE, Snapshot

_UNFINISHED = "The run is still going, or was killed."


@dataclass(frozen=True)
class RunResult:
    """A run that reached the end of its stream."""

    out_dir: Path
    complete: bool
    reason: str
    """Why it is not complete: a method or a sink failed, or a block was set aside."""
    candidates: int
    """How many there are, of all methods. `candidates.csv` has them all."""
    brightest: tuple[Candidate, ...]
    """The brightest twenty, without cutouts."""
    telemetry: Snapshot


def run(
    deployment: Deployment,
    out_dir: str | PathLike[str],
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> RunResult:
    """Search, and write the results to a folder. `progress` shows how far it is on standard error.

    Raises InputError for bad input, and RunError if the run is interrupted or cannot go on. A live run ends,
    complete, on SIGINT or SIGTERM.
    """
    return run_since(time.time(), deployment, Path(out_dir), overwrite, resume, progress)


def run_since(
    started_unix_s: float, deployment: Deployment, out_dir: Path, overwrite: bool, resume: bool, shown: bool
) -> RunResult:
    """`run`, for a command whose start-up counts towards the time to the first block."""
    path = out_dir.resolve()
    folder.check_folder(out_dir, overwrite, resume)
    with ExitStack() as stack:
        warnings = stack.enter_context(_kept_warnings())
        graph = Graph(deployment, path)
        if resume and graph.live:
            raise InputError(
                "A live source cannot be read again, so --resume does not apply. Give a new --out."
            )
        layout, hosts = _arrange(graph, stack)
        monitor = None
        if deployment.runtime.monitor is not None:
            from chirpline.monitor.server import Monitor

            monitor = stack.enter_context(closing(Monitor(deployment.runtime.monitor, path)))
        stack.enter_context(folder.claimed(out_dir))
        folder.check_folder(out_dir, overwrite, resume)  # another run may have held it until now
        checkpoint = Checkpoint(graph, path)
        saved = checkpoint.load() if resume else None
        if overwrite:
            folder.remove_results(path)
        state = Progress(layout, path, saved)
        if saved and (finished := _finished_telemetry(path)):
            return _result(out_dir, state, "", finished)
        record = Record(graph, layout.workers, warnings)
        files = _RunFiles(state, record, None if graph.live else checkpoint)
        picture = FlagsPicture(graph, state.flags, path)
        scheduler = Scheduler(layout, hosts, state, Totals(layout, hosts.network.transport, started_unix_s))
        stack.enter_context(_signals_to(scheduler.on_signal))
        files.update(scheduler.snapshot())
        with folder.room_reserved(path), picture, hosts, closing(ProgressLine()) as line:

            def publish(snapshot: Snapshot) -> None:
                picture.update()  # before the checkpoint, so that a resumed run's picture has no hole
                files.update(snapshot)
                if monitor:
                    monitor.revive()
                if shown:
                    line.show(snapshot)

            steering = Steering(layout, state, record, hosts.voltage_buffer) if graph.live else None
            with closing(steering) if steering else nullcontext():
                scheduler.run(publish, steering)
            picture.update(is_last=True)
        snapshot = files.finish(scheduler)
    return _result(out_dir, state, "\n".join(scheduler.problems), snapshot)


class _RunFiles:
    """Writes the scheduler's files."""

    def __init__(self, progress: Progress, record: Record, checkpoint: Checkpoint | None) -> None:
        self._progress, self._record, self._checkpoint = progress, record, checkpoint
        self._recorded: dict[str, Any] = {}

    def update(self, snapshot: Snapshot) -> None:
        self._save_progress()
        self._write_record(False, _UNFINISHED)
        write_json(self._progress.folder / STATUS_FILE, snapshot, durable=False, compact=True)

    def finish(self, scheduler: Scheduler) -> Snapshot:
        """Write all that can be written, then raise whatever ended the run."""

        def attempt(write: Callable[..., None], *arguments: Any) -> None:
            try:
                write(*arguments)
            except OSError as error:
                scheduler.error = scheduler.error or RunError(
                    f"Cannot write {error.filename}: {error.strerror}."
                )

        progress = self._progress
        attempt(self._save_progress)  # before the rest is written off, since a resumed run will search it
        progress.close("interrupted" if isinstance(scheduler.error, Interrupted) else "failed")
        attempt(progress.unsearched.write)
        snapshot = scheduler.snapshot(ended=True)
        for name in (TELEMETRY_FILE, STATUS_FILE):
            attempt(write_json, progress.folder / name, snapshot)
        reason = str(scheduler.error or "\n".join(scheduler.problems))
        attempt(self._write_record, not reason, reason)
        if scheduler.error:
            raise scheduler.error
        return snapshot

    def _save_progress(self) -> None:
        self._progress.unsearched.write()
        if self._checkpoint:
            self._checkpoint.save(self._progress.state())

    def _write_record(self, complete: bool, reason: str) -> None:
        if (contents := self._record.contents(complete, reason, self._progress.unsearched)) != self._recorded:
            write_json(self._progress.folder / RECORD_FILE, contents)
            self._recorded = contents


def _arrange(graph: Graph, stack: ExitStack) -> tuple[Layout, Hosts]:
    if (address := graph.deployment.runtime.dask) is None:
        layout = Layout(graph, choose_workers(graph))
        graph.check_memory(layout.workers)
        return layout, Hosts(layout)
    from chirpline.runtime.hosts.cluster import Cluster, connect, dask_workers

    graph.check_memory()
    client = stack.enter_context(connect(address))
    hosts = list(dask_workers(client).values())
    workers = choose_workers(graph, sum(info["nthreads"] for info in hosts))
    pins = {pin for stage, pin in graph.deployment.runtime.pin.items() if stage.endswith(".search")}
    searching = sum(all(map(info["resources"].get, pins)) for info in hosts)
    layout = Layout(graph, workers, max(1, min(workers, searching)))
    return layout, Cluster(layout, client)


def _result(out_dir: Path, progress: Progress, reason: str, snapshot: Snapshot) -> RunResult:
    brightest = tuple(
        Candidate(**{k: v for k, v in row.items() if k != "name"}) for row in progress.brightest
    )
    return RunResult(out_dir, not reason, reason, progress.counts.total(), brightest, snapshot)


def _finished_telemetry(path: Path) -> Snapshot | None:
    """That of a run which is complete already."""
    with suppress(OSError, ValueError, LookupError):
        if json.loads((path / RECORD_FILE).read_text())["complete"]:
            return json.loads((path / TELEMETRY_FILE).read_text())
    return None


@contextmanager
def _kept_warnings() -> Iterator[Warnings]:
    logger, warnings = logging.getLogger("chirpline"), Warnings()
    logger.addFilter(warnings)
    try:
        yield warnings
    finally:
        logger.removeFilter(warnings)


@contextmanager
def _signals_to(handler: Callable[[int, Any], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)
