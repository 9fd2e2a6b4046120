"""One process on each host, from which the workers are forked, so that they start with everything imported.

It passes notes between them and the scheduler, and it notices those that die, stop or hang.
"""

import errno
import gc
import logging
import math
import os
import resource
import socket
import sys
import time
import traceback
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from chirpline.core.errors import InputError, RunError
from chirpline.core.stream import VoltageStream
from chirpline.runtime.folder import record_written_files
from chirpline.runtime.hosts import processes
from chirpline.runtime.layout import Layout, blocks_within
from chirpline.runtime.transport.channel import Channel, Note, wait_for
from chirpline.runtime.transport.sockets import Network
from chirpline.runtime.workers.activity import Activity
from chirpline.runtime.workers.findings import RefineWorker, SearchWorker, SiftWorker, SinkWorker
from chirpline.runtime.workers.heartbeat import PERIOD_S, Heartbeat
from chirpline.runtime.workers.source import SourceWorker
from chirpline.runtime.workers.voltage_buffer import VoltageBuffer
from chirpline.runtime.workers.worker import Job, Setting, Worker

STOPPED_LIMIT_S = 3.0
_MOST_UNSENT_BYTES = 4 << 20
_COLLECTION_THRESHOLD = 700
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_WORKERS: dict[str, type[Worker]] = {
    "source": SourceWorker,
    "search": SearchWorker,
    "sift": SiftWorker,
    "refine": RefineWorker,
    "sink": SinkWorker,
}


@dataclass
class _Child:
    process: psutil.Process
    channel: Channel
    activity: Activity
    calls: float = 0.0
    in_call_s: float = 0.0
    stopped_s: float = 0.0


class Launcher:
    def __init__(
        self, layout: Layout, network: Network, channel: Channel, voltage_buffer: VoltageBuffer | None = None
    ) -> None:
        if voltage_buffer is None and layout.graph.deployment.refine:
            voltage_buffer = make_voltage_buffer(layout)
        self._channel = channel
        self._runtime = layout.graph.deployment.runtime
        self._setting = Setting(layout, network, voltage_buffer)
        self._children: dict[int, _Child] = {}

    def serve(self, first_orders: Iterable[Note] = (), lease_s: float = math.inf) -> None:
        """Until the scheduler says so, is gone, or has been silent for as long as the lease."""
        _prepare_process(self._runtime.threads)
        if not self._setting.layout.graph.live:  # a run of weeks does better to give memory back
            _keep_freed_memory()
        heartbeat, heard_s = Heartbeat(), time.monotonic()
        try:
            for order in first_orders:
                self._obey(order)
            while not self._channel.is_closed and time.monotonic() - heard_s < lease_s:
                heard = {} if self._channel.unsent_bytes > _MOST_UNSENT_BYTES else dict(self._children)
                channels = [self._channel, *(child.channel for child in heard.values())]
                ready = wait_for(channels, heartbeat.remaining_s())
                for worker, child in heard.items():
                    if child.channel in ready or child.channel.unsent_bytes:
                        self._relay(worker)
                if heard and heartbeat.is_due():
                    self._watch()
                for order in self._channel.receive():
                    if order["do"] == "quit":
                        return
                    self._obey(order)
                    heard_s = time.monotonic()
        finally:
            for child in self._children.values():
                with suppress(psutil.Error):
                    child.process.kill()
            for worker in list(self._children):
                self._remove(worker)

    def _obey(self, order: Note) -> None:
        if order["do"] == "start":
            self._start(order["job"])
        elif order["do"] == "tell":
            for child in self._children.values():
                child.channel.send(order)
        elif order["do"] == "kill" and order["id"] in self._children:
            self._remove(order["id"])

    def _start(self, job: Job) -> None:
        activity = Activity()
        pid, channel = processes.fork(job["unit"], partial(self._work, job, activity))
        self._children[job["id"]] = _Child(psutil.Process(pid), channel, activity)
        self._channel.send(
            {"event": "started", "id": job["id"], "pid": pid, "hostname": socket.gethostname()}
        )

    def _work(self, job: Job, activity: Activity, channel: Channel) -> None:
        for inherited in (self._channel, *(child.channel for child in self._children.values())):
            inherited.close()
        logging.getLogger("chirpline").filters = [partial(_forward_warning, channel)]
        layout = self._setting.layout
        role = layout.units[job["unit"]].role
        try:
            if role in ("refine", "sink") and layout.out_dir:
                record_written_files(layout.out_dir)
            _WORKERS.get(role, Worker)(self._setting, job, channel, activity).run()
        except Exception as error:
            channel.send({"event": "fault", **describe_error(error)})
            channel.flush(5.0)

    def _relay(self, worker: int) -> None:
        child = self._children[worker]
        for note in child.channel.receive():
            self._channel.queue(note | {"id": worker})
        if child.channel.is_closed:
            self._report_lost(worker)

    def _watch(self) -> None:
        """Time is counted in visits, so a machine that was suspended blames nobody."""
        for worker, child in list(self._children.items()):
            position, _, calls = child.activity.read()
            try:
                status, memory_bytes = child.process.status(), child.process.memory_info().rss
            except psutil.Error:
                status, memory_bytes = psutil.STATUS_ZOMBIE, 0
            child.in_call_s = child.in_call_s + PERIOD_S if position >= 0 and calls == child.calls else 0
            child.stopped_s = child.stopped_s + PERIOD_S if status == psutil.STATUS_STOPPED else 0
            child.calls = calls
            if status == psutil.STATUS_ZOMBIE:
                self._relay(worker)
                self._report_lost(worker)
            elif child.stopped_s > min(STOPPED_LIMIT_S, self._runtime.hang_s):
                self._report_lost(worker, "its process was stopped")
            elif child.in_call_s > self._runtime.hang_s:
                self._report_lost(
                    worker, f"it hung for more than runtime.hang_s = {self._runtime.hang_s:g} s"
                )
            else:
                seen = {"memory_bytes": memory_bytes, "position": position, "in_call_s": child.in_call_s}
                self._channel.queue({"event": "seen", "id": worker, **seen})

    def _report_lost(self, worker: int, why: str = "") -> None:
        if child := self._children.get(worker):
            how = self._remove(worker)
            position, key, _ = child.activity.read()
            self._channel.send(
                {"event": "lost", "id": worker, "why": why or how, "position": position, "key": key}
            )

    def _remove(self, worker: int) -> str:
        child = self._children.pop(worker)
        how = processes.kill(child.process.pid)
        child.channel.close()
        return how


def describe_error(error: Exception) -> Note:
    """The cause, and its kind: input, disk, refusal (trying again cannot help) or crash."""
    cause = error.__cause__ if isinstance(error, RunError) else error
    if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return {"kind": "disk", "why": cause.strerror}
    if isinstance(error, InputError | RunError):
        return {"kind": "input" if isinstance(error, InputError) else "refusal", "why": str(error)}
    if os.environ.get("CHIRPLINE_DEBUG"):
        traceback.print_exception(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return {
        "kind": "crash",
        "why": f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})",
    }


def _forward_warning(channel: Channel, record: logging.LogRecord) -> bool:
    if record.levelno >= logging.WARNING and channel.unsent_bytes < _MOST_UNSENT_BYTES:
        channel.send({"event": "warning", "text": record.getMessage()})
    return record.levelno < logging.WARNING


def make_voltage_buffer(layout: Layout) -> VoltageBuffer | None:
    graph = layout.graph
    if not (graph.live and isinstance(graph.stream, VoltageStream)):
        return None
    blocks = blocks_within(graph, graph.deployment.runtime.voltage_buffer_s)
    return VoltageBuffer(graph.stream, graph.block_samples, blocks + 1, len(layout.bands))


def _prepare_process(threads: int) -> None:
    """Do once what every worker would otherwise do."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # each ring slot that is mapped holds a file open
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    if "numba" in sys.modules:
        _prepare_numba()
    threadpool_limits(threads)
    gc.freeze()  # or a collection would copy every page that the workers share
    gc.set_threshold(_COLLECTION_THRESHOLD)  # a block caught in a cycle holds its slot until then


def _keep_freed_memory() -> None:
    """Have numpy's temporary arrays use the same pages again, since fresh ones cost more than the sums.

    glibc keeps freed blocks up to the largest that it has unmapped, if that was under 32 MiB (mallopt(3)).
    """
    np.empty(12 << 20, np.uint8)


def _prepare_numba() -> None:
    """Fill the tables that numba needs before it loads the first cached kernel."""
    from numba.core.registry import cpu_target

    import_module("numpy.ma")  # numba does so when it first sees an array
    linalg: Any = import_module("numba.np.linalg")
    # Half of the time would go on importing scipy.linalg, only to learn that it is installed.
    ensure_blas, linalg.ensure_blas = getattr(linalg, "ensure_blas", None), lambda: None
    try:
        cpu_target.target_context.refresh()
    finally:
        linalg.ensure_blas = ensure_blas
