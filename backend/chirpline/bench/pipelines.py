"""Whole runs of the command on DADA files of noise, which are in the page cache.

A rate comes from the difference between a long run and a short one, so that it leaves out starting up.
"""

import cProfile
import os
import pstats
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import chirpline
from chirpline import kernels
from chirpline.bench import _recordings
from chirpline.bench._recordings import Scene
from chirpline.bench.timing import Result

METHODS = "chirpolator", "chimageator", "chirpolator-subband", "fourier-tree", "direct-tree"
LONG_BYTES = 2 << 30
_SHORT_SHARE = 1 / 3
_REPEATS, _ENOUGH_S = 3, 8.0


def measure() -> Iterator[Result]:
    yield from _start_up()
    with _short_and_long(scene := Scene(36, 4, radius_deg=0.7)) as pair:
        for method in METHODS:
            yield from _method(scene, method, *pair)


@contextmanager
def _short_and_long(scene: Scene) -> Iterator[tuple[Path, Path]]:
    with TemporaryDirectory() as folder:
        long_s = LONG_BYTES / scene.bytes_per_s
        yield (
            scene.write(Path(folder, "short"), _SHORT_SHARE * long_s),
            scene.write(Path(folder, "long"), long_s),
        )


def _extra_s(short: Path, long: Path, method: str, cores: int = 1) -> tuple[float, float]:
    """The wall and CPU time that the long run takes beyond the short one."""
    least = []
    for path in short, long:
        costs = [_recordings.run(path, method, cores)]
        while len(costs) < _REPEATS and sum(cost.wall_s for cost in costs) < _ENOUGH_S:
            costs.append(_recordings.run(path, method, cores))
        least.append((min(cost.wall_s for cost in costs), min(cost.cpu_s for cost in costs)))
    return least[1][0] - least[0][0], least[1][1] - least[0][1]


def _start_up() -> Iterator[Result]:
    yield Result("chirpline --help", min(_recordings.command("--help").wall_s for _ in range(5)), "s")
    with TemporaryDirectory() as folder:
        deployment = Scene(8, 1).write(Path(folder, "tiny"), 0.1)
        wall_s = min(_recordings.run(deployment, "fourier-tree").wall_s for _ in range(3))
    yield Result("a whole run of one block", wall_s, "s")


def _method(scene: Scene, method: str, short: Path, long: Path) -> Iterator[Result]:
    name = f"{method}, {scene.antennas} antennas"
    extra_mhz_s = LONG_BYTES * (1 - _SHORT_SHARE) / scene.bytes_per_s * scene.bandwidth_mhz
    wall_s, cpu_s = _extra_s(short, long, method)
    kernels_s = _kernels_s(long, method) - _kernels_s(short, method)
    yield Result(name, extra_mhz_s / cpu_s, "MHz a core", "its kernels alone", extra_mhz_s / kernels_s, 0.7)
    if len(os.sched_getaffinity(0)) > 1:
        both_s, _ = _extra_s(short, long, method, cores=2)
        yield Result(f"{name}, two cores", extra_mhz_s / both_s, "MHz", "one core", extra_mhz_s / wall_s, 1.6)


def _kernels_s(deployment: Path, method: str) -> float:
    """The CPU time that a run in this process spends in the functions of `chirpline.kernels`."""
    with cProfile.Profile(time.process_time) as profile:
        chirpline.find_pulses(chirpline.load_deployment(deployment, methods=[method]))
    functions = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    folder = Path(kernels.__file__).parent
    return sum(times[2] for (file, _, _), times in functions.items() if Path(file).is_relative_to(folder))
