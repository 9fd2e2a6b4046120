"""The `psrfits` source: search-mode PSRFITS files."""

import math
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np

import chirpline
from chirpline import InputError, Pointing, sky
from chirpline_plugins.formats import fits, headers
from chirpline_plugins.formats.bits import decoded
from chirpline_plugins.formats.headers import Header
from chirpline_plugins.sources.recording import files, spectra
from chirpline_plugins.sources.recording.options import SpectrumOptions
from chirpline_plugins.sources.recording.timeline import (
    TRACKING_ERROR_DEG,
    Part,
    Signal,
    check_gaps,
    spans,
    tracked,
)

MAX_ROW_NUMBER = 10**9
TOTAL_POWER = {
    **dict.fromkeys(("AABB", "XXYY", "LLRR", "RRLL"), (0, 1)),
    **dict.fromkeys(("IQUV", "STOK", "IV"), (0,)),
}
"""By the start of POL_TYPE, the products that add up to it."""
LOW_BITS_FIRST = {("FB_1BIT", 1)}
"""BACKEND and NBITS of files that do not keep to the format's order."""
_LABELS = {"telescope": "TELESCOP", "backend": "BACKEND", "beam": "IBEAM"}


class PsrfitsFile(spectra.SpectrumFile):
    """Each row of the SUBINT table holds (time, polarisation, channel) samples, with scales of its own."""

    def __init__(self, path: Path, options: SpectrumOptions) -> None:
        self.path = path
        self._table = table = _subint_table(path)
        header, primary = table.header, table.primary
        self._channels = header.integer("NCHAN", 1, files.MAX_CHANNELS)
        self._ifs = header.integer("NPOL", 1, spectra.MAX_IFS)
        known = TOTAL_POWER.get(header.text("POL_TYPE", "").upper()[:4]) if self._ifs > 1 else None
        self._chosen = spectra.chosen_ifs(path, self._ifs, options.ifs or known)
        self._row_samples = header.integer("NSBLK", 1, 1 << 31)
        bits = header.choice("NBITS", (1, 2, 4, 8, 16, 32))
        self._spectrum_bytes = self._check_columns(bits)
        if not (rows := _whole_rows(path, table)):
            raise InputError(f"{path} has a header but not one whole row of spectra. Copy it again.")
        if rows < table.rows:
            files.warn_truncated(path, f"it has {rows} of {table.rows} rows")
        big_endian = (primary.text("BACKEND", "").upper(), bits) not in LOW_BITS_FIRST
        self.coding = spectra.coding(bits, self._signed(rows), big_endian, options)
        self._zero = abs(float(header.number("ZERO_OFF", -1e9, 1e9, 0)))  # Some writers negate it.
        self.signal = self._signal(options.frequency_unit)

        starts = self._row_starts()
        check_gaps(path, rows, round((starts[-1] - starts[0]) / self._row_samples) + 1, "rows")
        self._firsts = [start - starts[0] for start in starts]
        self.samples = self._firsts[-1] + self._row_samples
        # NSTOT says how much of the last row is real.
        if 0 < (unused := rows * self._row_samples - int(_hint(header, "NSTOT"))) < self._row_samples:
            self.samples -= unused
        delay_s = primary.number("BE_DELAY", -1e3, 1e3, 0)
        began_s = options.start_s() or headers.scan_start_s(primary) + delay_s
        self.start_s = began_s + starts[0] / self.signal.rate_hz
        self.uncounted = 0 if starts[0] else self._earlier_rows() * self._row_samples
        """Samples of earlier files that NSUBOFFS counts, but OFFS_SUB does not."""

        self.pointing, self.target = _pointing(path, table), primary.text("SRC_NAME", "")
        self.labels = {label: primary.text(key, "") for label, key in _LABELS.items()}
        self.labels["beam_deg"] = str(width_deg) if 0 < (width_deg := _hint(primary, "BMAJ")) < 180 else ""
        self.coherent_dm = dm if 0 < (dm := _hint(primary, "CHAN_DM")) <= 1e5 else 0.0
        if self.coherent_dm:
            headers.assume(f"CHAN_DM is {dm:g}, which is taken to be removed only within channels.")
        elif not options.coherent_dm:
            with suppress(InputError):  # Nothing else needs this table.
                history = fits.find_table(path, "HISTORY")
                if history and 1 in _series(path, history, "DEDISP")[-1:]:
                    spectra.warn_dedispersed(path, "its HISTORY has DEDISP = 1")

    def _check_columns(self, bits: int) -> int:
        """The bytes in one spectrum."""
        columns, values = self._table.columns, self._ifs * self._channels
        for name in ("DAT_FREQ", "DATA"):
            if name not in columns:
                raise InputError(f"{self.path}: the SUBINT table has no {name} column. Write the file again.")
        for name in ("DAT_FREQ", "DAT_WTS", "DAT_SCL", "DAT_OFFS"):
            column = columns.get(name)
            if column and (column.count not in (self._channels, values) or column.dtype.kind not in "fiu"):
                raise InputError(
                    f"{self.path}: {name} does not hold {self._channels} numbers. Check NCHAN and NPOL."
                )
        data, header = columns["DATA"], self._table.header
        held = data.count * data.dtype.itemsize
        if values * bits % 8 or 8 * held != self._row_samples * values * bits:
            raise header.fault("NSBLK", f"with NCHAN, NPOL and NBITS it must fill DATA's {held} bytes")
        if (bits == 32) != (data.dtype.kind == "f"):
            raise header.fault("NBITS", "DATA must hold floats at 32 bits and integers below")
        if bits != 8 * data.dtype.itemsize and (bits == 32 or data.zero or data.scale != 1):
            raise header.fault("NBITS", "DATA's TFORM, TZERO and TSCAL are for numbers of another size")
        return values * bits // 8

    def _signed(self, rows: int) -> bool | np.ndarray:
        data, header = self._table.columns["DATA"], self._table.header
        if data.zero or data.dtype.kind == "f":  # With TZERO, FITS's own type holds.
            return data.dtype.kind == "i"
        if header.choice("SIGNINT", (0, 1), int(data.dtype.kind == "i")):
            return True
        if data.dtype.kind != "i":
            header.assume("SIGNINT", "the samples are unsigned")
            return False
        # SIGNINT says unsigned, in a column that FITS defines as signed.
        count, stride = max((rows, self._table.row_bytes), (self._row_samples, self._spectrum_bytes))
        step = max(1, count // 256)
        return self._some_spectra(self._offset("DATA", 0), count // step, step * stride)

    def _offset(self, name: str, row: int) -> int:
        return self._table.offset + row * self._table.row_bytes + self._table.columns[name].offset

    def _per_channel(self, name: str, row: int, default: float) -> np.ndarray:
        """A cell as (polarisation, channel)."""
        shape = (self._ifs, self._channels)
        if (column := self._table.columns.get(name)) is None:
            return np.full(shape, default, np.float32)
        cell = files.read_bytes(self.path, self._offset(name, row), column.count * column.dtype.itemsize)
        values = cell.view(column.dtype) * column.scale + column.zero
        return np.broadcast_to(values.reshape(-1, self._channels), shape)

    @np.errstate(all="ignore")
    def _signal(self, unit: str | None) -> Signal:
        header, centres = self._table.header, self._per_channel("DAT_FREQ", 0, 0)[0].astype(float)
        named = self._table.columns["DAT_FREQ"].unit.lower()
        unit = unit or next((each for each in ("Hz", "kHz", "GHz") if each.lower() == named), None)
        step = float(header.number("CHAN_BW", -1e13, 1e13)) if self._channels == 1 else None
        sample_s = header.number("TBIN", spectra.MIN_SAMPLE_S, spectra.MAX_SAMPLE_S)
        signal = spectra.signal(self.path, "DAT_FREQ", centres, step, sample_s, unit)
        firsts = _series(self.path, self._table, "DAT_FREQ")  # Some writers fill only the first row.
        if (np.abs(firsts[firsts > 0] - centres[0]) > abs(step or centres[1] - centres[0]) / 4).any():
            raise InputError(f"{self.path}: DAT_FREQ changes from row to row. Split the file where it does.")
        if _hint(header, "CHAN_BW") * (centres[-1] - centres[0]) < 0:
            headers.assume("CHAN_BW and DAT_FREQ run in opposite directions, and DAT_FREQ is followed.")
        return signal

    def _earlier_rows(self) -> int:
        return max(0, int(_hint(self._table.header, "NSUBOFFS")))

    @np.errstate(all="ignore")
    def _row_starts(self) -> list[int]:
        """Each row's first sample, counted from the header's start."""
        rows, earlier = _whole_rows(self.path, self._table), self._earlier_rows()
        middles = _series(self.path, self._table, "OFFS_SUB") * float(self.signal.rate_hz) / self._row_samples
        is_filled = middles.any()
        if not is_filled and not earlier and (numbers := _series(self.path, self._table, "INDEXVAL")).all():
            middles = numbers - 0.5
        # Rows are whole rows apart if the rounding of a float, or the jitter of a clock, explains the rest.
        steps, slack = np.diff(middles), 0.01 + 2e-7 * np.abs(middles[1:])
        steps = np.where(np.abs(steps - np.rint(steps)) < slack, np.rint(steps), steps)
        first: float = earlier
        if not (middles.size and np.abs(middles).max() < MAX_ROW_NUMBER and (steps >= 1).all()):
            steps = np.ones(rows - 1)
            if is_filled:
                files.warn(
                    f"{self.path}: OFFS_SUB does not advance by NSBLK x TBIN or more in every row, so it is "
                    "ignored. If rows were dropped or TBIN is wrong, times will be wrong."
                )
            headers.assume("OFFS_SUB gives no times, so rows follow on without gaps from row NSUBOFFS.")
        elif min(abs(middles[0] - edge) for edge in (0, earlier, earlier + 1)) < 1e-3:
            headers.assume("OFFS_SUB gives an edge of each row and not its middle, so NSUBOFFS is followed.")
        elif math.isclose(first := middles[0] - 0.5, round(first), rel_tol=2e-6):
            first = round(first)
        return [round(place * self._row_samples) for place in np.cumsum([first, *steps]).tolist()]

    def first_bytes(self, limit: int) -> np.ndarray:
        spectra_read = min(self._row_samples, 2 + limit // self._spectrum_bytes)
        return self._some_spectra(self._offset("DATA", 0), spectra_read, self._spectrum_bytes, limit)

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        valid, data = np.zeros(out.shape, bool), self._table.columns["DATA"]
        for row, own_first, start, end in spans(self._firsts, lambda _: self._row_samples, first, len(out)):
            offset = self._offset("DATA", row) + own_first * self._spectrum_bytes
            packed = files.read_bytes(self.path, offset, end - start, self._spectrum_bytes)
            values = decoded(packed, self.coding).reshape(end - start, self._ifs, -1)
            scales, offsets = self._per_channel("DAT_SCL", row, 1), self._per_channel("DAT_OFFS", row, 0)
            weights = self._per_channel("DAT_WTS", row, 1)[0]
            zero = np.float32(self._zero - data.zero)
            if data.scale != 1:
                values = values * np.float32(data.scale)
            power = sum((values[:, i] - zero) * scales[i] + offsets[i] for i in self._chosen)
            out[start:end] = power * weights
            is_used = (weights > 0) & scales[self._chosen].any(axis=0)
            valid[start:end] = spectra.recorded(packed)[:, None] & is_used
        return valid


def _subint_table(path: Path) -> fits.Table:
    if (table := fits.find_table(path, "SUBINT")) is None:
        raise InputError(
            f"{path} has no SUBINT table: it is cut short, or not PSRFITS. Give a search-mode file."
        )
    if not table.primary.text("OBS_MODE", "SEARCH").upper().startswith(("SEARCH", "SRCH")):
        mode = table.primary.text("OBS_MODE")
        raise InputError(f"{path}: OBS_MODE is {mode!r}. Folded data cannot be searched; give a SEARCH file.")
    if table.header.text("INT_TYPE", "").upper().startswith("BIN"):
        raise table.header.fault("INT_TYPE", "the rows must run in TIME")
    return table


def _whole_rows(path: Path, table: fits.Table) -> int:
    return min(table.rows, max(0, path.stat().st_size - table.offset) // max(table.row_bytes, 1))


@np.errstate(all="ignore")
def _series(path: Path, table: fits.Table, name: str) -> np.ndarray:
    """The first number of a column in each row. Empty if there is no such column."""
    if not (column := table.columns.get(name)) or not column.count or column.dtype.kind not in "fiu":
        return np.zeros(0)
    offset, rows = table.offset + column.offset, _whole_rows(path, table)
    cells = files.read_rows(path, offset, table.row_bytes, rows, column.dtype.itemsize)
    return cells.view(column.dtype)[:, 0].astype(float) * column.scale + column.zero


def _hint(header: Header, key: str) -> float:
    """A number that a search can do without, and that writers fill with anything when they lack it."""
    return value if abs(value := header.rough(key)) <= 1e15 else 0.0


def _pointing(path: Path, table: fits.Table) -> Pointing | None:
    track = list(zip(_series(path, table, "RA_SUB"), _series(path, table, "DEC_SUB"), strict=False))
    track = [(float(ra), float(dec)) for ra, dec in track[:1] + track[-1:] if tracked(ra, dec)]
    pointing = tracked(*headers.position_deg(table.primary, "RA", "DEC"))
    if (equinox := table.primary.text("EQUINOX", "0")).strip("JB").partition(".")[0] not in ("2000", "0"):
        files.warn(f"{path}: EQUINOX is {equinox[:20]!r} and not 2000, so candidates get no position.")
        return None
    is_scan = table.primary.text("TRK_MODE", "").upper().startswith(("SCAN", "DRIFT"))
    if is_scan or (track and sky.separation_deg(track[0], track[-1]) > TRACKING_ERROR_DEG):
        files.warn(
            f"{path}: by TRK_MODE, or RA_SUB and DEC_SUB, the beam moves across the sky. Every candidate "
            "gets the position at the start."
        )
    return pointing or (tracked(*track[0]) if track else None)


class PsrfitsSource(spectra.SpectrumRecording):
    """Search-mode PSRFITS files, scaled, weighted and summed to total power."""

    name = "psrfits"
    Options = SpectrumOptions

    def open(self, path: Path) -> Part:
        return PsrfitsFile(path, self.options)

    def parts(self) -> list[Part]:
        """Where OFFS_SUB starts anew in each file of a series, the files have either own starts or one."""
        parts = cast(list[PsrfitsFile], super().parts())
        counts = defaultdict(set)
        for part in parts:
            counts[part.start_s].add(part.uncounted)
        for part in parts:
            later_s = part.uncounted / part.signal.rate_hz
            if len(counts[part.start_s]) > 1:
                part.start_s += later_s
            elif later_s and not any(part.follows(other) for other in parts):
                files.warn(
                    f"{part.path}: NSUBOFFS puts its start {float(later_s):.6g} s later than OFFS_SUB, which "
                    "is followed. If NSUBOFFS is right, give the earlier files of the series too."
                )
        return list(parts)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [PsrfitsSource]
