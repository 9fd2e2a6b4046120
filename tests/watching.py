"""Toy live runs with a monitor, and requests to it."""

import http.client
import os
import signal
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import Popen

from chirpline.config.tables import overlay
from toy_runs import command, wait_for_status

LIVE = {"source": {"kind": "live-ramp"}, "runtime": {"workers": 1, "buffer_s": 60.0, "stall_s": 200.0}}


@dataclass
class Watched:
    process: Popen
    address: str
    out: Path

    def ask(self, path, method="GET", **headers):
        """The reply's status and body. The path is sent as it is written."""
        connection = http.client.HTTPConnection(self.address, timeout=60)
        try:
            connection.request(method, path, headers=headers)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
        finally:
            connection.close()

    def wait_for(self, condition):
        return wait_for_status(self.out, condition)


@contextmanager
def watched(folder, tables, **changes):
    """A live run of toy tables, with its monitor on a port that the system picks."""
    with command(folder, overlay(overlay(tables, LIVE), changes), "--monitor", "0") as process:
        try:
            line = process.stderr.readline()
            assert line.startswith("Monitor: http://127.0.0.1:"), line
            yield Watched(process, line.split("/")[2], folder / "out")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
