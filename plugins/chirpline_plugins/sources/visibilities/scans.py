"""Finds the scans in some files: stretches of evenly spaced dumps with one phase centre."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from chirpline import InputError, Pointing
from chirpline_plugins.sources.visibilities.files import File, Rows

UNPHASED = "unprojected"
_PIECE_ROWS = 4096
_ROUNDING_S = 45e-6  # a Julian date in 64 bits moves in steps of 40 microseconds
_SHORTEST_DUMP_S = 1e-4
_LONGEST_GAP_S, _LONGEST_GAP_DUMPS = 10.0, 100  # a gap that passes both ends a scan
_OFF_GRID_DUMPS = 0.25
_FEWEST_DUMPS = 4  # in the average scan


@dataclass(eq=False)
class Part:
    """What one file holds of one phase centre. It knows the times of each piece of rows, not of each row."""

    file: File
    centre: int
    mjd: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Each dump's."""
    antennas: set[int] = field(default_factory=set)
    setups: set[int] = field(default_factory=set)
    pieces: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    """Each one's first row, and its earliest and latest time."""

    def rows(self, start_mjd: float, end_mjd: float) -> Iterator[tuple[np.ndarray, Rows]]:
        """The numbers and the index of the rows between two times, a piece at a time."""
        starts, earliest, latest = self.pieces.T
        for start in starts[(latest >= start_mjd) & (earliest < end_mjd)].astype(int).tolist():
            index = self.file.index(start, min(start + _PIECE_ROWS, self.file.rows))
            wanted = np.flatnonzero(
                (index.centre == self.centre) & (index.mjd >= start_mjd) & (index.mjd < end_mjd)
            )
            if wanted.size:
                yield start + wanted, Rows(*(column[wanted] for column in index))


@dataclass(frozen=True, eq=False)
class Scan:
    parts: list[Part]
    name: str
    """Of its phase centre."""
    kind: str
    """Of its phase centre, in pyuvdata's words."""
    pointing: Pointing | None
    """None if the phase centre is of a kind that cannot be searched."""
    first_mjd: float
    """The centre of the first dump, on the files' own time scale."""
    dump_s: float
    dumps: int

    def mjd(self, dump: float) -> float:
        return self.first_mjd + dump * self.dump_s / 86_400


def find_parts(file: File) -> list[Part]:
    parts: dict[int, Part] = {}
    times, pieces = defaultdict(list), defaultdict(list)
    with file.blamed():
        for start in range(0, file.rows, _PIECE_ROWS):
            index = file.index(start, min(start + _PIECE_ROWS, file.rows))
            if not (abs(index.mjd - 60_000) < 25_000).all():
                raise InputError(f"{file.path} has times that are no dates of radio astronomy. Correct them.")
            for centre in np.unique(index.centre[index.first != index.second]).tolist():
                own = (index.centre == centre) & (index.first != index.second)
                part = parts.setdefault(centre, Part(file, centre))
                part.antennas.update(np.union1d(index.first[own], index.second[own]).tolist())
                part.setups.update(np.unique(index.setup[own]).tolist())
                times[centre].append(mjd := np.unique(index.mjd[own]))
                pieces[centre].append((start, mjd[0], mjd[-1]))
                if len(times[centre]) > 256:
                    times[centre] = [np.unique(np.concatenate(times[centre]))]
    if not parts:
        raise InputError(f"{file.path} has no cross-correlations. Give a file of two antennas or more.")
    for centre, part in parts.items():
        part.mjd, part.pieces = np.unique(np.concatenate(times[centre])), np.array(pieces[centre])
    return list(parts.values())


def find_scans(parts: Sequence[Part]) -> list[Scan]:
    """In order of time. Files with the same phase centre join, along time and along frequency."""
    groups = defaultdict(list)
    for part in parts:
        with part.file.blamed():
            centre = part.file.centres[part.centre]
            groups[part.file.telescope.name, centre["cat_type"], _pointing(centre)].append(part)
    scans = []
    for (_, kind, pointing), group in groups.items():
        file = group[0].file
        mjd = np.unique(np.concatenate([part.mjd for part in group]))
        mjd = mjd[np.diff(mjd, prepend=0) * 86_400 > _ROUNDING_S]
        others = np.sort(np.concatenate([[], *(part.mjd for part in parts if part not in group)]))
        steps_s = np.diff(mjd) * 86_400
        usual_s = np.median(steps_s) if steps_s.size else 0.0
        is_long = steps_s > max(_LONGEST_GAP_S, _LONGEST_GAP_DUMPS * usual_s)
        is_elsewhere = (np.diff(np.searchsorted(others, mjd)) > 0) & (steps_s > 1.5 * usual_s)
        name = str(file.centres[group[0].centre].get("cat_name", ""))
        for stretch in np.split(mjd, np.flatnonzero(is_long | is_elsewhere) + 1):
            for first_mjd, dump_s, dumps in _grids(stretch, file):
                low, high = first_mjd + np.array([-0.5, dumps - 0.5]) * dump_s / 86_400
                own = [part for part in group if ((part.mjd > low) & (part.mjd < high)).any()]
                scans.append(Scan(own, name, kind, pointing, first_mjd, dump_s, dumps))
    return sorted(scans, key=lambda scan: (scan.first_mjd, scan.name))


def _grids(mjd: np.ndarray, file: File) -> Iterator[tuple[float, float, int]]:
    """The first time, step and length of each even grid that some rounded times lie on."""
    times_s, stated_s = (mjd - mjd[0]) * 86_400, float(f"{file.integration_s:.7g}")
    steps_s, step_s = np.diff(times_s), stated_s
    if steps_s.size:
        single_s = steps_s[steps_s <= 1.05 * np.quantile(steps_s, 0.1, method="lower") + _ROUNDING_S]
        error_s = _ROUNDING_S * min(1, (len(steps_s) - len(single_s) + 1) / len(single_s))
        step_s = stated_s if abs(single_s.mean() - stated_s) <= error_s else float(single_s.mean())
    if not step_s >= _SHORTEST_DUMP_S or 0 < stated_s < _SHORTEST_DUMP_S:
        raise InputError(f"{file.path}: its dumps must last at least 0.1 ms. Average it in time.")
    counts, allowed_s = np.rint(steps_s / step_s), max(_OFF_GRID_DUMPS * step_s, _ROUNDING_S)
    restarts = np.flatnonzero((abs(steps_s - counts * step_s) > allowed_s) | (counts == 0)) + 1
    for own_s, numbers in zip(
        *(np.split(each, restarts) for each in (times_s, np.r_[0, counts.cumsum()])), strict=True
    ):
        numbers, dump_s = numbers - numbers[0], step_s
        if np.ptp(own_s - numbers * dump_s) > _ROUNDING_S:
            dump_s = float(np.polyfit(numbers, own_s, 1)[0])
        origins_s = own_s - numbers * dump_s
        if np.ptp(origins_s) > 2 * allowed_s or len(restarts) * _FEWEST_DUMPS > len(mjd):
            raise InputError(
                f"{file.path}: its dumps are not evenly spaced in time. Every baseline needs the same dumps, "
                "and UVFITS needs its dates in two parts."
            )
        yield float(mjd[0] + origins_s.mean() / 86_400), dump_s, int(numbers[-1]) + 1


def _pointing(centre: dict[str, Any]) -> Pointing | None:
    from astropy.coordinates import SkyCoord

    if centre["cat_type"] == UNPHASED:
        return Pointing(0.0, 90.0, tracked=False)
    if centre["cat_type"] not in ("sidereal", "driftscan"):
        return None
    angles = centre["cat_lon"], centre["cat_lat"]
    if is_tracked := centre["cat_type"] == "sidereal":
        frame, epoch = str(centre["cat_frame"]), centre.get("cat_epoch")
        if frame not in ("icrs", "fk5", "fk4", "galactic"):
            return None
        equinox = f"{'B' if frame == 'fk4' else 'J'}{epoch}" if epoch and frame.startswith("fk") else None
        place = SkyCoord(*angles, unit="rad", frame=frame, equinox=equinox).icrs
        angles = place.ra.rad, place.dec.rad
    return Pointing(round(math.degrees(angles[0]), 9), round(math.degrees(angles[1]), 9), is_tracked)
