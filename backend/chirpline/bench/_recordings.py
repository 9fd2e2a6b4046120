"""Noise on disk, and whole runs of the command on it."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

import numpy as np
import tomli_w

from chirpline.core.errors import RunError

_COMMAND = sys.executable, "-c", "from chirpline.cli.main import main; main()"
POLARISATIONS = 2
_HEADER_BYTES = 4096
_NOISE_COUNTS = 20
_STRETCHES_APART = 1 << 20


@dataclass(frozen=True)
class Scene:
    """An array of 25 m dishes over 200 m. By default its field has about 500 pixels."""

    antennas: int
    bandwidth_mhz: float
    channels: int = 1
    centre_mhz: float = 330.0
    radius_deg: float = 1.0
    dm_max: float = 40.0

    @property
    def bytes_per_s(self) -> float:
        return self.antennas * self.bandwidth_mhz * 1e6 * POLARISATIONS * 2

    def write(self, folder: Path, duration_s: float) -> Path:
        """Write a DADA file for each antenna, and return the deployment.

        The files are overlapping stretches of one run of noise, too far apart to correlate.
        """
        folder.mkdir()
        keys = {"HDR_SIZE": _HEADER_BYTES, "FREQ": self.centre_mhz, "BW": self.bandwidth_mhz, "ORDER": "TFP"}
        keys |= {"NBIT": 8, "NDIM": 2, "NPOL": POLARISATIONS, "NCHAN": self.channels, "OBS_OFFSET": 0}
        header = (
            "".join(f"{key} {value}\n" for key, value in keys.items()) + "UTC_START 2025-03-01-00:00:00\n"
        )
        size = (
            round(duration_s * self.bandwidth_mhz * 1e6 / self.channels) * self.channels * POLARISATIONS * 2
        )
        noise = _noise(size + self.antennas * _STRETCHES_APART)
        for antenna in range(self.antennas):
            with (folder / f"antenna{antenna}.dada").open("wb") as file:
                file.write(header.encode().ljust(_HEADER_BYTES, b"\0"))
                file.write(noise[antenna * _STRETCHES_APART :][:size].data)
                os.fsync(file.fileno())  # or the writing would compete with the runs
        (path := folder / "deployment.toml").write_text(tomli_w.dumps(self._tables()))
        return path

    def _tables(self) -> dict[str, Any]:
        site = {"name": "bench", "latitude_deg": 34.0, "longitude_deg": -107.0, "height_m": 2000.0}
        layout = {"count": self.antennas, "max_baseline_m": 200, "relief_m": 1, "seed": 1}
        return {
            "telescope": {**site, "dish_diameter_m": 25.0, "antennas": layout},
            "pointing": {"azimuth_deg": 40.0, "elevation_deg": 65.0},
            "source": {"kind": "dada", "files": "antenna*.dada"},
            "search": {
                "dm_min": 10.0,
                "dm_max": self.dm_max,
                "radius_deg": self.radius_deg,
                "min_width_s": 0.0005,
                "max_width_s": 0.008,
            },
        }


def _noise(size: int) -> np.ndarray:
    generator, noise = np.random.default_rng(0), np.empty(size, np.int8)
    for piece in np.array_split(noise, 1 + size // 2**20):
        piece[:] = (generator.standard_normal(len(piece), np.float32) * _NOISE_COUNTS).round().clip(-127, 127)
    return noise


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    """Of all the run's processes."""


def command(*arguments: object, cores: int | None = None) -> Cost:
    """Run `chirpline`, held to the first few cores if asked."""
    allowed, start_s = os.sched_getaffinity(0), time.perf_counter()
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        process = subprocess.Popen([*_COMMAND, *map(str, arguments)], stdout=DEVNULL, stderr=PIPE, text=True)
    finally:
        os.sched_setaffinity(0, allowed)
    assert process.stderr is not None
    with process:
        complaints = process.stderr.read()
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise RunError(f"a benchmark's run failed: {complaints.strip()}")
    return Cost(time.perf_counter() - start_s, usage.ru_utime + usage.ru_stime)


def run(deployment: Path, method: str, *settings: str, cores: int | None = None) -> Cost:
    changes = [part for setting in settings for part in ("--set", setting)]
    out = deployment.with_name("out")
    return command("run", deployment, "--method", method, "--out", out, "--overwrite", *changes, cores=cores)
