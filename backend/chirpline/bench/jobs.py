"""Three whole searches with default settings, each limited by another part of the program.

The peer, if there is one, is another installed `chirpline`. A ratio below 1 means that this one takes less.
"""

import csv
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from chirpline.bench._filterbank import write_filterbank
from chirpline.bench._recordings import OWN_COMMAND, Scene, command
from chirpline.bench.timing import Result

FILTERBANK_PULSES = [
    {"time_s": 2 + 25 * number, "dm": dm, "width_s": width_s, "snr": 25}
    for number, (dm, width_s) in enumerate(
        [(70, 0.001), (280, 0.002), (520, 0.004), (760, 0.016), (930, 0.002)]
    )
]
WIDE = Scene(
    antennas=24, baseline_m=1000, dish_m=12, centre_mhz=700, bandwidth_mhz=4, polarisations=1,
    radius_deg=None, dm_min=50, dm_max=1000, min_width_s=0.001, max_width_s=0.016,
    pulses=({"time_s": 0.8, "dm": 600, "width_s": 0.002, "snr": 20, "offset_deg": 0.8},),
)  # fmt: skip
MANY = Scene(
    antennas=36, baseline_m=300, dish_m=13.5, centre_mhz=600, bandwidth_mhz=8, channels=64,
    radius_deg=0.2, dm_min=50, dm_max=200, min_width_s=0.001,
    pulses=({"time_s": 0.8, "dm": 120, "width_s": 0.002, "snr": 120, "offset_deg": 0.1},),
)  # fmt: skip
_LEAST_ROUNDS, _MOST_ROUNDS, _ENOUGH_S = 2, 5, 60.0  # the first round may have to compile


def measure(against: str | None = None) -> Iterator[Result]:
    with TemporaryDirectory() as folder:
        path = write_filterbank(Path(folder, "noise.fil"), 120, FILTERBANK_PULSES)
        yield from side_by_side("filterbank", against, "search", path, "--dm-max=1000", "--max-width-s=0.032")
    for name, scene, duration_s, method in (
        ("wide", WIDE, 2, "fourier-tree"),
        ("many", MANY, 1.6384, "chirpolator"),
    ):
        with TemporaryDirectory() as folder:
            path = scene.write(Path(folder, name), duration_s)
            yield from side_by_side(name, against, "run", path, "--method", method)


def side_by_side(name: str, against: str | None, *arguments: object) -> Iterator[Result]:
    """Each command's least figures. They take turns, so that a change in the machine's load meets both."""
    programs = [OWN_COMMAND, (against,)] if against else [OWN_COMMAND]
    rounds: list[list[tuple[float, float, int]]] = []
    spent_s = 0.0
    while len(rounds) < (_MOST_ROUNDS if spent_s < _ENOUGH_S else _LEAST_ROUNDS):
        rounds.append([_figures(program, arguments) for program in programs])
        spent_s += sum(cpu_s for cpu_s, _, _ in rounds[-1])
    for index, (what, unit) in enumerate([("CPU", "s"), ("peak memory", "MB"), ("found", "candidates")]):
        least = [min(figures[index] for figures in runs) for runs in zip(*rounds, strict=True)]
        yield Result(f"{name}: {what}", least[0], unit, against, least[1] if against else None)


def _figures(program: tuple[str, ...], arguments: tuple[object, ...]) -> tuple[float, float, int]:
    with TemporaryDirectory() as folder:
        cost = command(*arguments, "--out", out := Path(folder, "out"), program=program, weigh=True)
        with (out / "candidates.csv").open(newline="", encoding="utf-8") as table:
            return cost.cpu_s, cost.peak_bytes / 1e6, len(list(csv.DictReader(table)))
