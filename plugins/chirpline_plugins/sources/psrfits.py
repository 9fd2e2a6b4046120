"""The `psrfits` source: search-mode PSRFITS files."""

from pathlib import Path

import numpy as np

import chirpline
from chirpline import Band, InputError
from chirpline_plugins.formats import fits, headers
from chirpline_plugins.sources.recording import files, spectra
from chirpline_plugins.sources.recording.options import MAX_MHZ, SpectrumOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, check_gaps, spans, tracked

MAX_ROW_NUMBER = 10**9
TOTAL_POWER = {"AABB": (0, 1), "AABBCRCI": (0, 1), "IQUV": (0,), "STOKE": (0,), "STOKES": (0,)}
"""By POL_TYPE, the products that add up to it."""


class PsrfitsFile(Part):
    """Each row of the SUBINT table holds (time, polarisation, channel) samples, with scales of its own."""

    def __init__(self, path: Path, options: SpectrumOptions) -> None:
        self.path = path
        self._table = table = _subint_table(path)
        header = table.header
        self._channels = header.integer("NCHAN", 1, files.MAX_CHANNELS)
        self._ifs = header.integer("NPOL", 1, spectra.MAX_IFS)
        known = TOTAL_POWER.get(header.text("POL_TYPE", "").upper()) if self._ifs > 1 else None
        self._chosen = spectra.chosen_ifs(path, self._ifs, options.ifs or known)
        self._bits = header.choice("NBITS", (1, 2, 4, 8, 16, 32))
        self._zero = float(header.number("ZERO_OFF", -1e9, 1e9, 0))
        self._row_samples = header.integer("NSBLK", 1, 1 << 31)
        self._spectrum_bytes = self._check_columns()
        signed = header.choice("SIGNINT", (0, 1), int(table.columns["DATA"].dtype.kind == "i")) == 1
        self.coding = spectra.coding(self._bits, signed, True, options)

        rows = min(table.rows, max(0, path.stat().st_size - table.offset) // table.row_bytes)
        if not rows:
            raise InputError(f"{path} has a header but not one whole row of spectra. Copy it again.")
        if rows < table.rows:
            files.warn_truncated(path, f"it has {rows} of {table.rows} rows")
        sample_s = header.number("TBIN", spectra.MIN_SAMPLE_S, spectra.MAX_SAMPLE_S)
        band, descending = self._band()
        self.signal = Signal(rate_hz=1 / sample_s, band=band, descending=descending)
        places = self._row_numbers(rows, float(sample_s) * self._row_samples)
        check_gaps(path, rows, places[-1] - places[0] + 1, "rows")
        self._firsts = [(place - places[0]) * self._row_samples for place in places]
        self.samples = self._firsts[-1] + self._row_samples
        # NSTOT says how much of the last row is real.
        if (
            0
            < (unused := rows * self._row_samples - header.integer("NSTOT", 0, 1 << 62, 0))
            < self._row_samples
        ):
            self.samples -= unused
        began_s = options.start_s() or headers.scan_start_s(table.primary)
        self.start_s = began_s + places[0] * self._row_samples * sample_s
        self.target = table.primary.text("SRC_NAME", "")
        self.pointing = tracked(*headers.position_deg(table.primary, "RA", "DEC"))

    def _check_columns(self) -> int:
        """The bytes in one spectrum."""
        columns, values = self._table.columns, self._ifs * self._channels
        for name in ("DAT_FREQ", "DATA"):
            if name not in columns:
                raise InputError(f"{self.path}: the SUBINT table has no {name} column. Write the file again.")
        counts = dict.fromkeys(("DAT_FREQ", "DAT_WTS", "DAT_SCL", "DAT_OFFS"), (self._channels, values))
        for name, allowed in (*counts.items(), ("OFFS_SUB", (1,))):
            if (column := columns.get(name)) and (column.count not in allowed or column.dtype.kind != "f"):
                raise InputError(
                    f"{self.path}: the {name} column does not hold {allowed[0]} floats. Check NCHAN and NPOL."
                )
        held = columns["DATA"].count * columns["DATA"].dtype.itemsize
        if values * self._bits % 8 or 8 * held != self._row_samples * values * self._bits:
            raise self._table.header.fault(
                "NSBLK", f"with NCHAN, NPOL and NBITS it must fill DATA's {held} bytes"
            )
        if (self._bits == 32) != (columns["DATA"].dtype.kind == "f"):
            raise self._table.header.fault("NBITS", "DATA must hold floats at 32 bits and integers below")
        return values * self._bits // 8

    def _offset(self, name: str, row: int) -> int:
        return self._table.offset + row * self._table.row_bytes + self._table.columns[name].offset

    def _per_channel(self, name: str, row: int, default: float) -> np.ndarray:
        """A cell as (polarisation, channel)."""
        shape = (self._ifs, self._channels)
        if (column := self._table.columns.get(name)) is None:
            return np.full(shape, default)
        cell = files.read_bytes(self.path, self._offset(name, row), column.count * column.dtype.itemsize)
        return np.broadcast_to(cell.view(column.dtype).reshape(-1, self._channels), shape)

    @np.errstate(all="ignore")
    def _band(self) -> tuple[Band, bool]:
        centres_mhz = self._per_channel("DAT_FREQ", 0, 0)[0].astype(float)
        if self._channels == 1:
            step_mhz = float(self._table.header.number("CHAN_BW", -MAX_MHZ, MAX_MHZ))
        else:
            step_mhz = float(centres_mhz[-1] - centres_mhz[0]) / (self._channels - 1)
        errors_mhz = np.abs(centres_mhz - centres_mhz[0] - step_mhz * np.arange(self._channels))
        if not (
            errors_mhz.max() < abs(step_mhz) / 4 and 0 < centres_mhz.min() <= centres_mhz.max() < MAX_MHZ
        ):
            raise InputError(
                f"{self.path}: the channels in DAT_FREQ are not evenly spaced. Search each sub-band alone."
            )
        return spectra.channel_band(float(centres_mhz[0]), step_mhz, self._channels), step_mhz < 0

    @np.errstate(all="ignore")
    def _row_numbers(self, rows: int, row_s: float) -> list[int]:
        """Each row's place in the observation. OFFS_SUB shows dropped rows, but not every writer fills it."""
        first = self._table.header.integer("NSUBOFFS", 0, MAX_ROW_NUMBER, 0)
        steps = np.arange(rows)
        if column := self._table.columns.get("OFFS_SUB"):
            offset, stride = self._offset("OFFS_SUB", 0), self._table.row_bytes
            cells = files.read_rows(self.path, offset, stride, rows, column.dtype.itemsize)
            places = cells.view(column.dtype)[:, 0].astype(float) / row_s - 0.5
            if np.abs(places).max() < MAX_ROW_NUMBER and (np.diff(np.rint(places - places[0])) > 0).all():
                steps = np.rint(places - places[0]).astype(int)
                if places[0] > 0.5 and abs(places[0] - round(places[0])) < 0.01:
                    first = round(places[0])
        return (first + steps).tolist()

    def first_bytes(self, limit: int) -> np.ndarray:
        spectra_read = min(self._row_samples, 2 + limit // self._spectrum_bytes)
        return files.read_bytes(self.path, self._offset("DATA", 0), spectra_read, self._spectrum_bytes)

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        valid = np.zeros(out.shape, bool)
        for row, own_first, start, end in spans(self._firsts, lambda _: self._row_samples, first, len(out)):
            offset = self._offset("DATA", row) + own_first * self._spectrum_bytes
            packed = files.read_bytes(self.path, offset, end - start, self._spectrum_bytes)
            values = spectra.decoded(packed, self.coding).reshape(end - start, self._ifs, -1)
            scales, offsets = self._per_channel("DAT_SCL", row, 1), self._per_channel("DAT_OFFS", row, 0)
            weights = self._per_channel("DAT_WTS", row, 1)[0]
            power = sum(
                (values[:, i] - np.float32(self._zero)) * scales[i] + offsets[i] for i in self._chosen
            )
            out[start:end] = power * weights
            valid[start:end] = spectra.recorded(packed)[:, None] & (weights > 0)
        return valid


def _subint_table(path: Path) -> fits.Table:
    if (table := fits.find_table(path, "SUBINT")) is None:
        raise InputError(
            f"{path} has no SUBINT table: it is cut short, or not PSRFITS. Give a search-mode file."
        )
    if not table.primary.text("OBS_MODE", "SEARCH").upper().startswith(("SEARCH", "SRCH")):
        mode = table.primary.text("OBS_MODE")
        raise InputError(f"{path}: OBS_MODE is {mode!r}. Folded data cannot be searched; give a SEARCH file.")
    return table


class PsrfitsSource(spectra.SpectrumRecording):
    """Search-mode PSRFITS files, scaled, weighted and summed to total power."""

    name = "psrfits"
    Options = SpectrumOptions

    def open(self, path: Path) -> Part:
        return PsrfitsFile(path, self.options)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [PsrfitsSource]
