"""Runs of the toy plugins in tests/runtime/toys.py, in this process or as a command."""

import csv
import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

import chirpline
from chirpline.config.tables import overlay
from scenes import write_scene

TOYS = {
    "plugins": [str(Path(__file__).parent / "runtime" / "toys.py")],
    "source": {"kind": "ramp"},
    "search": {"methods": ["marks"], "dm_max": 10.0},
    "sinks": {"plots": False},
    "runtime": {"block_samples": 100, "workers": 2},
}
COMMAND = [sys.executable, "-c", "from chirpline.cli.main import main; main()"]
PATIENCE_S = 90


def toy(**changes):
    return overlay(TOYS, changes)


def troubled(folder, stage, what, sample=1500, changes=None, **more):
    """Tables in which a stage of the source, of the method `marks` or of the sink `tally` misbehaves."""
    table = {"troubles": [{"stage": stage, "what": what, "sample": sample, "folder": str(folder), **more}]}
    homes = {"source": {"source": table}, "sink": {"sinks": {"tally": table}}}
    return overlay(toy(**changes or {}), homes.get(stage, {"methods": {"marks": table}}))


def run(tables, out, **flags):
    return chirpline.run(chirpline.load_deployment(tables), out, **flags)


def rows(out, method="marks"):
    with (out / "candidates.csv").open() as file:
        return [(float(r["time_s"]), float(r["snr"])) for r in csv.DictReader(file) if r["method"] == method]


@cache
def undisturbed(samples=3000):
    """The rows of a run in one process."""
    found = chirpline.find_pulses(chirpline.load_deployment(toy(source={"samples": samples})))
    assert len(found) == samples // 230
    return [(round(candidate.time_s, 7), round(candidate.snr, 2)) for candidate in found]


def read(out, name):
    return json.loads((out / f"{name}.json").read_text())


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        with suppress(FileNotFoundError):
            if value := condition():
                return value
        time.sleep(0.02)
    raise AssertionError("the condition never came true")


def wait_for_status(out, condition):
    return wait_until(lambda: condition(status := read(out, "status")) and status)


def searched(status, method="marks"):
    return status["methods"][method]["samples"]["searched"]


def pids(status, stage):
    return [worker["pid"] for worker in status["stages"][stage]["workers"]]


def are_gone(processes):
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return not any(map(is_alive, processes))


@contextmanager
def command(folder, tables, *flags):
    """`chirpline run` into folder/out, in a process group of its own."""
    arguments = [*COMMAND, "run", write_scene(folder, tables), "--out", folder / "out", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()
