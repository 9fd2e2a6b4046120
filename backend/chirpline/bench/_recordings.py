"""Simulated voltages on disk, and whole runs of the command."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

import psutil
import tomli_w

from chirpline.core.errors import RunError

OWN_COMMAND = sys.executable, "-c", "from chirpline.cli.main import main; main()"
_WEIGHING_PERIOD_S = 0.2


@dataclass(frozen=True)
class Scene:
    """An array and its search. By default the field has about 500 pixels."""

    antennas: int
    bandwidth_mhz: float
    channels: int = 1
    polarisations: int = 2
    centre_mhz: float = 330.0
    baseline_m: float = 200.0
    dish_m: float = 25.0
    radius_deg: float | None = 1.0
    dm_min: float = 10.0
    dm_max: float = 40.0
    min_width_s: float = 0.0005
    max_width_s: float = 0.008
    pulses: tuple[dict[str, float], ...] = ()

    @property
    def bytes_per_s(self) -> float:
        return self.antennas * self.bandwidth_mhz * 1e6 * self.polarisations * 2

    def write(self, folder: Path, duration_s: float) -> Path:
        """Simulate a DADA file for each antenna, and return the deployment."""
        folder.mkdir()
        (scene := folder / "scene.toml").write_text(tomli_w.dumps(self._tables(duration_s)))
        command("simulate", scene, "--out", folder)
        for path in folder.glob("*.dada"):
            with path.open("rb") as file:
                os.fsync(file.fileno())  # or the writing would compete with the runs
        return folder / "deployment.toml"

    def _tables(self, duration_s: float) -> dict[str, Any]:
        site = {"name": "bench", "latitude_deg": 34.0, "longitude_deg": -107.0, "height_m": 2000.0}
        layout = {"count": self.antennas, "max_baseline_m": self.baseline_m, "relief_m": 1}
        source = self._given("centre_mhz", "bandwidth_mhz", "channels", "polarisations", "pulses")
        return {
            "telescope": {**site, "dish_diameter_m": self.dish_m, "antennas": layout},
            "pointing": {"azimuth_deg": 40.0, "elevation_deg": 65.0},
            "source": {"kind": "simulator", "duration_s": duration_s, **source},
            "search": self._given("dm_min", "dm_max", "radius_deg", "min_width_s", "max_width_s"),
        }

    def _given(self, *keys: str) -> dict[str, Any]:
        return {key: value for key in keys if (value := getattr(self, key)) is not None}


@dataclass(frozen=True)
class Cost:
    """Of all of a run's processes."""

    wall_s: float
    cpu_s: float
    peak_bytes: int


def command(
    *arguments: object, cores: int | None = None, program: Sequence[str] = OWN_COMMAND, weigh: bool = False
) -> Cost:
    """Run `chirpline`, held to the first few cores if asked. To `weigh` its memory slows it a little."""
    allowed, start_s, start_cpu_s = os.sched_getaffinity(0), time.perf_counter(), _children_cpu_s()
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        process = psutil.Popen([*program, *map(str, arguments)], stdout=DEVNULL, stderr=PIPE, text=True)
    finally:
        os.sched_setaffinity(0, allowed)
    complaints, peak_bytes = None, 0
    while complaints is None:
        try:
            _, complaints = process.communicate(timeout=_WEIGHING_PERIOD_S if weigh else None)
        except subprocess.TimeoutExpired:
            peak_bytes = max(peak_bytes, _memory_bytes(process))
    if process.returncode:
        raise RunError(f"a benchmark's run failed: {complaints.strip()}")
    return Cost(time.perf_counter() - start_s, _children_cpu_s() - start_cpu_s, peak_bytes)


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _memory_bytes(parent: psutil.Process) -> int:
    """Pages that the processes share count once."""
    total = 0
    for process in parent, *parent.children(recursive=True):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


def run(deployment: Path, method: str, cores: int | None = None) -> Cost:
    out = deployment.with_name("out")
    return command("run", deployment, "--method", method, "--out", out, "--overwrite", cores=cores)
