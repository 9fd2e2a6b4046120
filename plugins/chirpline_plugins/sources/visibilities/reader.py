"""Puts the rows of a scan's files in their places in blocks."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from chirpline import Array, Band, Block, Calibration, CorrelatorStream, InputError, Pointing, Site, sky
from chirpline.arrays import using_pyuvdata
from chirpline_plugins.sources.visibilities.files import File, Rows, Setup, runs
from chirpline_plugins.sources.visibilities.scans import UNPHASED, Part, Scan

_PRODUCTS = {"x": -5, "y": -6, "r": -1, "l": -2, "i": 1}
_MOST_GAP = 8  # times the channels that there are
_UVW_ERROR = 0.03
_WEIGHT_DUMPS = 9


class ScanReader:
    """`windows` are the spectral windows to read, or None for all."""

    def __init__(self, scan: Scan, windows: tuple[int, ...] | None) -> None:
        self._scan, self._path = scan, scan.parts[0].file.path
        self.notes = [f"{part.file.path}: {part.file.note}" for part in scan.parts if part.file.note]
        if scan.pointing is None:
            raise InputError(
                f"{self._path}: the phase centre {scan.name!r} moves on the sky, or is in an unusual frame. "
                "Phase it to a fixed RA and Dec, or choose another source.scan."
            )
        setups = [part.file.setups[number] for part in scan.parts for number in sorted(part.setups)]
        present = {product for setup in setups for product in setup.polarisations}
        pairs = ("".join(feed for feed in pair if _PRODUCTS[feed] in present) for pair in ("xy", "rl", "i"))
        if not (feeds := next(filter(None, pairs), "")):
            raise InputError(f"{self._path} has none of XX, YY, RR, LL and Stokes I. Give a file that has.")
        band, centres_hz = self._place_channels(setups, windows)
        with using_pyuvdata(f"Reading {self._path}") as pyuvdata, scan.parts[0].file.blamed():
            from astropy.time import Time

            start = Time(scan.mjd(-0.5), format="mjd", scale=scan.parts[0].file.time_scale).utc
            self.stream = CorrelatorStream(
                start_ns=1000 * round((start.mjd - 40_587) * 86_400e6), sample_rate_hz=1 / scan.dump_s,
                first_centre_s=scan.dump_s / 2, samples=scan.dumps, band=band, centres_hz=centres_hz,
                polarisations=len(feeds), feeds=feeds, array=self._array(pyuvdata), pointing=scan.pointing,
                labels={"source": scan.name, "telescope": str(scan.parts[0].file.telescope.name)},
            )  # fmt: skip
        self._signs = {part: self._sign(part) for part in scan.parts}
        self._full_weights = self._usual_weights()

    def read(self, first: int, dumps: int) -> Block:
        data, weights = self._dumps(first, dumps)
        shares = np.divide(
            np.minimum(weights, self._full_weights, out=weights), self._full_weights, out=weights
        )
        if shares.min() == 1:
            return Block(data, self.stream.axes, first)
        return Block(np.multiply(data, shares, out=data), self.stream.axes, first, shares)

    def _usual_weights(self) -> np.ndarray:
        """The usual weight of each (baseline, channel, polarisation), which stands for a whole dump."""
        dumps = np.unique(np.linspace(0, self._scan.dumps - 1, _WEIGHT_DUMPS).astype(int))
        weights = np.sort(np.concatenate([self._dumps(dump, 1)[1] for dump in dumps.tolist()]), axis=0)
        middles = len(weights) - 1 - np.maximum(np.count_nonzero(weights, axis=0) - 1, 0) // 2
        return np.maximum(np.take_along_axis(weights, middles[None], axis=0)[0], np.float32(1e-30))

    def _dumps(self, first: int, dumps: int) -> tuple[np.ndarray, np.ndarray]:
        shape = self.stream.shape(dumps)
        data, weights = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
        seen: defaultdict[Any, np.ndarray] = defaultdict(lambda: np.zeros(dumps * shape[1], int))
        for part in self._scan.parts:
            with part.file.blamed():
                for setup, rows, cells, signs in self._rows(part, first, dumps):
                    is_cross, counts = signs != 0, seen[_key(setup), *setup.polarisations]
                    counts += np.bincount(cells[is_cross], minlength=len(counts))
                    if counts.max() > 1:
                        raise InputError(
                            f"{part.file.path} repeats a baseline's dump, of its own or of another file. "
                            "Search each copy, beam or subarray on its own."
                        )
                    values, own = (_some(each, is_cross) for each in part.file.values(rows))
                    values = values.astype(np.complex64, copy=False)
                    values.imag *= signs[is_cross, None, None]
                    self._put(setup, cells[is_cross], (data, values), (weights, own))
        # Correlators write zeros for what they have lost.
        if not (is_good := (weights > 0) & (weights < np.inf) & np.isfinite(data) & (data != 0)).all():
            data[~is_good] = weights[~is_good] = 0
        return data, weights

    def _rows(
        self, part: Part, first: int, dumps: int
    ) -> Iterator[tuple[Setup, np.ndarray, np.ndarray, np.ndarray]]:
        """For each setup: its rows in a span, their (dump, baseline) cells, and -1 for those that must be
        conjugated or 0 for autocorrelations, which are quicker to read than to skip."""
        scan, antennas = self._scan, self.stream.array.antennas
        if not (pieces := list(part.rows(scan.mjd(first - 0.5), scan.mjd(first + dumps - 0.5)))):
            return
        rows, *columns = map(np.concatenate, zip(*((rows, *index) for rows, index in pieces), strict=True))
        index = Rows(*columns)
        p, q = self._places(part.file, index.first), self._places(part.file, index.second)
        low, high = np.minimum(p, q), np.maximum(p, q)
        dump = np.rint((index.mjd - scan.mjd(first)) * 86_400 / scan.dump_s).astype(int)
        cells = (dump * antennas * (antennas - 1) + low * (2 * antennas - low - 3)) // 2 + high - 1
        signs = np.sign(q - p).astype(np.float32) * self._signs[part]
        for number in np.unique(index.setup[p != q]).tolist():
            setup, own = part.file.setups[number], index.setup == number
            if self._slots[_key(setup)][0].size:
                yield setup, rows[own], cells[own], signs[own]

    def _put(self, setup: Setup, cells: np.ndarray, *pairs: tuple[np.ndarray, np.ndarray]) -> None:
        """Copy each (row, channel, polarisation) into its block, at the rows' (dump, baseline) cells."""
        slots, channels = self._slots[_key(setup)]
        wanted = [_PRODUCTS[feed] for feed in self.stream.feeds]
        if not (feeds := [feed for feed, product in enumerate(wanted) if product in setup.polarisations]):
            return
        products = [setup.polarisations.index(wanted[feed]) for feed in feeds]
        columns = channels[:, None] * len(setup.polarisations) + products
        for block, values in pairs:
            values = values.reshape(len(cells), -1)
            for run in runs(slots):
                own = columns[(slots >= run.start) & (slots < run.stop)]
                is_all = np.array_equal(own.ravel(), np.arange(values.shape[1]))
                taken = values.reshape(-1, *own.shape) if is_all else values.take(own, axis=1)
                block.reshape(-1, *block.shape[2:])[cells, run, feeds[0] : feeds[-1] + 1] = taken

    def _place_channels(self, setups: list[Setup], windows: Any) -> tuple[Band, np.ndarray | None]:
        """An even grid for all spectral windows. Where they overlap, the first has the channel."""
        setups = list({_key(setup): setup for setup in setups}.values())
        centres_hz, widths_hz, numbers = (np.concatenate([s[at] for s in setups]) for at in range(3))
        choose = f"Choose among {np.unique(numbers).tolist()} with source.spectral_windows."
        if windows and not set(windows) <= set(numbers.tolist()):
            raise InputError(f"{self._path} lacks a spectral window of {list(windows)}. {choose}")
        chosen = np.flatnonzero(np.isin(numbers, windows or numbers))
        steps_hz = abs(np.diff(centres_hz[chosen]))[np.diff(numbers[chosen]) == 0]
        width_hz = float(np.median(steps_hz if steps_hz.size else abs(widths_hz[chosen])))
        if not (width_hz > 0 and np.isfinite(centres_hz).all()):
            raise InputError(f"{self._path}: its channels have no width, or no frequency. Correct them.")
        if np.ptp(abs(widths_hz[chosen])) > 1e-3 * width_hz:
            raise InputError(f"{self._path}: its spectral windows differ in channel width. {choose}")
        lowest_hz = float(centres_hz[chosen].min())
        slots = ((centres_hz[chosen] - lowest_hz) / width_hz + 0.501).astype(int)
        slots, firsts = np.unique(slots, return_index=True)
        if slots[-1] >= _MOST_GAP * len(slots):
            raise InputError(f"{self._path}: its spectral windows are too far apart for one search. {choose}")
        chosen, start, self._slots = chosen[firsts], 0, {}
        for setup in setups:
            own = (chosen >= start) & (chosen < start + len(setup.windows))
            self._slots[_key(setup)], start = (slots[own], chosen[own] - start), start + len(setup.windows)
        band = Band(lowest_hz - width_hz / 2, width_hz * int(slots[-1] + 1), int(slots[-1] + 1))
        holes = np.array([(low + 0.51, high - 0.51) for low, high in pairwise(slots) if high > low + 1])
        self._holes_hz, true_hz = lowest_hz + holes.reshape(-1, 2) * width_hz, band.frequencies_hz
        true_hz[slots] = centres_hz[chosen]
        if (off := abs(true_hz - band.frequencies_hz).max() / width_hz) < 0.01:
            return band, None
        self.notes.append(f"{self._path}: the search takes some channels to be {off:.2f} of a channel away.")
        return band, true_hz

    def _array(self, pyuvdata: Any) -> Array:
        """The antennas that have data. Those of different files are matched by name."""
        itrf_m: dict[str, np.ndarray] = {}
        diameters_m = []
        for part in self._scan.parts:
            telescope = part.file.telescope
            if unknown := part.antennas - set(telescope.antenna_numbers):
                raise InputError(
                    f"{part.file.path} has data of antenna {min(unknown)}, but not its position."
                )
            rows = np.flatnonzero(np.isin(telescope.antenna_numbers, list(part.antennas)))
            places_m = telescope.antenna_positions + [each.value for each in telescope.location.geocentric]
            own = {str(telescope.antenna_names[row]).strip(): places_m[row] for row in rows}
            if len(own) < len(rows):
                raise InputError(f"{part.file.path}: two of its antennas have the same name. Rename one.")
            itrf_m |= own
            diameters_m += (
                [] if telescope.antenna_diameters is None else list(telescope.antenna_diameters[rows])
            )
        origin = self._scan.parts[0].file.telescope.location
        return Array(
            Site(float(origin.lat.deg), float(origin.lon.deg), float(origin.height.to_value("m"))),
            tuple(itrf_m),
            pyuvdata.utils.ENU_from_ECEF(np.array(list(itrf_m.values())), center_loc=origin),
            float(np.median(diameters_m or [0.0])),
            Calibration(flagged_hz=self._holes_hz),
            delay_centre=None if self._scan.kind == UNPHASED else self._scan.pointing,
        )

    def _places(self, file: File, numbers: np.ndarray) -> np.ndarray:
        """Where a file's antennas are in the array, or -1."""
        places = {name: place for place, name in enumerate(self.stream.array.names)}
        table = np.array([places.get(str(name).strip(), -1) for name in file.telescope.antenna_names])
        order = np.argsort(known := np.asarray(file.telescope.antenna_numbers))
        return table[order[np.searchsorted(known, numbers, sorter=order).clip(max=len(known) - 1)]]

    def _sign(self, part: Part) -> int:
        """1 if a row holds our visibility of its first and second antenna, and -1 if the conjugate.

        Programs differ in that, but each gives its baselines the sign that goes with its visibilities.
        """
        scan, stream, array = self._scan, self.stream, self.stream.array
        with part.file.blamed():
            index = next(part.rows(scan.mjd(-0.5), scan.mjd(scan.dumps - 0.5)))[1]
        now = (index.mjd == index.mjd[0]) & (index.first != index.second)
        first, second = (array.positions_m[self._places(part.file, each[now])] for each in index[1:3])
        ours_m, time_s = first - second, (index.mjd[0] - scan.mjd(-0.5)) * 86_400
        if scan.kind != UNPHASED:
            angles_deg = sky.angles_deg(sky.direction(stream, time_s))
            centre = Pointing(*sky.to_icrs(*angles_deg, array.site, stream.mjd(time_s)), tracked=True)
            ours_m = ours_m @ sky.field_axes(replace(stream, pointing=centre), time_s).T * [-1, 1, 1]
        errors = {sign: np.linalg.norm(index.uvw_m[now] - sign * ours_m) for sign in (1, -1)}
        if errors[sign := min(errors, key=errors.__getitem__)] <= _UVW_ERROR * np.linalg.norm(ours_m):
            return sign
        self.notes.append(
            f"{part.file.path}: its uvw do not fit its antennas, times and phase centre, which are used "
            "instead. Positions may be wrong or mirrored: check them on a known source."
        )
        return part.file.uvw_sign


def _key(setup: Setup) -> bytes:
    return setup.frequencies_hz.tobytes()


def _some(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return values if wanted.all() else values[wanted]
