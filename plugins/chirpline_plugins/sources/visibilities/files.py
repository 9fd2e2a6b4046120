"""The three kinds of file, as tables with a row for each baseline and dump.

pyuvdata interprets the headers. It holds every row's metadata in memory, and all of a Measurement Set, so the
rows themselves are fetched a few at a time from the libraries beneath it.
"""

import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chirpline import InputError, sky
from chirpline.arrays import using_pyuvdata
from chirpline_plugins.sources.recording.files import read_bytes, read_rows

_MJD_ZERO, _FITS_BLOCK = 2_400_000.5, 2880


class Setup(NamedTuple):
    """The channels and polarisations of a row. The latter have the numbers that AIPS gave them."""

    frequencies_hz: np.ndarray
    widths_hz: np.ndarray
    windows: np.ndarray
    polarisations: list[int]


class Rows(NamedTuple):
    mjd: np.ndarray
    first: np.ndarray
    second: np.ndarray
    """The numbers of the two antennas."""
    centre: np.ndarray
    setup: np.ndarray
    """Keys of the file's `centres` and `setups`."""
    uvw_m: np.ndarray


class File:
    """No file stays open, so that a process may fork."""

    uvw_sign = 1
    """The format's usual sign: 1 if a baseline runs from its second antenna to its first, as ours do."""
    time_scale = "utc"
    note = ""
    rows: int
    integration_s: float
    telescope: Any
    """pyuvdata's."""
    centres: dict[int, dict[str, Any]]
    """Its catalogue of phase centres."""
    setups: dict[int, Setup]

    def __init__(self, path: Path, column: str | None) -> None:
        self.path, self.column = path, column or "DATA"
        with using_pyuvdata(f"Reading {path}") as pyuvdata, self.blamed():
            self._read_header(pyuvdata, column)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # the libraries raise every kind for a damaged file
            cause = f"{type(error).__name__}: {error}".splitlines()[0][:200].rstrip(".")
            raise InputError(f"{self.path} cannot be read ({cause}). Check that it is whole.") from error

    def _read_header(self, pyuvdata: Any, column: str | None) -> None:
        raise NotImplementedError

    def index(self, start: int, stop: int) -> Rows:
        raise NotImplementedError

    def values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The visibilities and weights (row, channel, polarisation) of ascending rows of one setup.

        A flag makes the weight zero or negative.
        """
        raise NotImplementedError


class Uvh5(File):
    uvw_sign = -1

    def _read_header(self, pyuvdata: Any, column: str | None) -> None:
        meta = pyuvdata.uvdata.FastUVH5Meta(self.path)
        try:
            header, frequencies_hz = meta.header, np.ravel(meta.freq_array)
            if "flex_spw_polarization_array" in header:
                raise InputError(f"{self.path} has a polarisation per window. Rewrite it with pyuvdata.")
            self.rows, self.integration_s = len(header["time_array"]), float(header["integration_time"][0])
            self.telescope, self.centres = meta.telescope, meta.phase_center_catalog
            if self.centres is None:  # older files have one, described apart
                self.centres = {0: {"cat_type": "unprojected"}}
                if header["phase_type"][()] == b"phased":
                    facts = {"ra": None, "dec": None, "frame": "icrs", "epoch": None}.items()
                    self.centres[0] = _sidereal(
                        "", *(getattr(meta, f"phase_center_{k}", v) for k, v in facts)
                    )
            for number, centre in self.centres.items():
                if centre["cat_type"] == "driftscan" and self._is_mirrored(header, number, centre["cat_lon"]):
                    centre["cat_lon"] = -centre["cat_lon"] % math.tau
            windows = header["flex_spw_id_array" if "flex_spw_id_array" in header else "spw_array"][:]
            channels = np.broadcast_arrays(frequencies_hz, meta.channel_width, windows)
            self.setups = {0: Setup(channels[0], channels[1], channels[2], meta.polarization_array.tolist())}
        finally:
            meta.close()

    def _is_mirrored(self, header: Any, centre: int, azimuth: float) -> bool:
        """pyuvdata 3.2 phases to minus the azimuth that it lists. The apparent place shows the side."""
        for start in range(0, self.rows if "lst_array" in header else 0, 1 << 16):
            if (
                rows := np.flatnonzero(header["phase_center_id_array"][start : start + (1 << 16)] == centre)
            ).size:
                hour_angle = (
                    header["lst_array"][start + rows[0]] - header["phase_center_app_ra"][start + rows[0]]
                )
                return math.sin(hour_angle) * math.sin(azimuth) > 0
        return False

    def index(self, start: int, stop: int) -> Rows:
        import h5py

        with h5py.File(self.path) as file:
            header, none = file["Header"], np.zeros(stop - start, int)
            jd, first, second, uvw_m = (
                header[f"{name}_array"][start:stop] for name in ("time", "ant_1", "ant_2", "uvw")
            )
            centre = header["phase_center_id_array"][start:stop] if "phase_center_catalog" in header else none
        return Rows(jd - _MJD_ZERO, first, second, centre, none, uvw_m)

    def values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import h5py

        with h5py.File(self.path) as file:
            data, flags, weights = (
                _joined([column[run] for run in runs(rows)]).reshape(len(rows), *column.shape[-2:])
                for column in (file["Data"][name] for name in ("visdata", "flags", "nsamples"))
            )
        return data["r"] + 1j * data["i"] if data.dtype.names else data, np.where(flags, 0, weights)


class Uvfits(File):
    def _read_header(self, pyuvdata: Any, column: str | None) -> None:
        from astropy.io import fits

        with self.path.open("rb") as file, tempfile.NamedTemporaryFile(suffix=".uvfits") as excerpt:
            self._header = header = fits.Header.fromfile(file)
            self._offset, self.rows = file.tell(), header["GCOUNT"]
            self._type = np.dtype(f">{'f' if header['BITPIX'] < 0 else 'i'}{abs(header['BITPIX']) // 8}")
            numbers = math.prod(header[f"NAXIS{axis}"] for axis in range(2, header["NAXIS"] + 1))
            self._row_bytes = (header["PCOUNT"] + numbers) * self._type.itemsize
            tables = self._offset + -(-self.rows * self._row_bytes // _FITS_BLOCK) * _FITS_BLOCK
            if tables >= self.path.stat().st_size:
                raise InputError(f"{self.path} ends before its table of antennas. Copy it again.")
            header["GCOUNT"] = 1
            excerpt.write(header.tostring().encode("ascii", "replace") + file.read(self._row_bytes))
            excerpt.write(bytes(-self._row_bytes % _FITS_BLOCK))
            file.seek(tables)
            shutil.copyfileobj(file, excerpt)
            excerpt.flush()
            one = pyuvdata.UVData.from_file(excerpt.name, read_data=False, run_check=False)
        self.telescope, self.centres = one.telescope, one.phase_center_catalog
        self.integration_s = 0.0 if one.integration_time is None else float(one.integration_time[0])
        self.time_scale = "tai" if one.timesys == "IAT" else "utc"
        self.setups = {
            0: Setup(
                one.freq_array, one.channel_width, one.flex_spw_id_array, one.polarization_array.tolist()
            )
        }
        self._antennas = pyuvdata.utils.baseline_to_antnums

    def index(self, start: int, stop: int) -> Rows:
        header, offset = self._header, self._offset + start * self._row_bytes
        raw = read_rows(
            self.path, offset, self._row_bytes, stop - start, header["PCOUNT"] * self._type.itemsize
        )
        named: dict[str, Any] = {"DATE": -_MJD_ZERO}
        for number, column in enumerate(raw.view(self._type).T.astype(float), 1):
            name = header[f"PTYPE{number}"].upper().strip("_ ").partition("-")[0]
            # Parameters of one name add up, which gives the date more digits.
            named[name] = named.get(name, 0) + header.get(f"PZERO{number}", 0)
            named[name] += column * header.get(f"PSCAL{number}", 1)
        if "ANTENNA1" in named:
            first, second = named["ANTENNA1"].astype(int), named["ANTENNA2"].astype(int)
        else:
            first, second = self._antennas(
                named["BASELINE"].astype(int), Nants_telescope=self.telescope.Nants
            )
        none = np.zeros_like(first)
        centre = named["SOURCE"].astype(int) if len(self.centres) > 1 else none + min(self.centres)
        uvw_m = np.column_stack([named[name] for name in ("UU", "VV", "WW")]) * sky.LIGHT_M_PER_S
        return Rows(named["DATE"], first, second, centre, none, uvw_m)

    def values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, header = self._row_bytes, self._header
        raw = [
            read_bytes(self.path, self._offset + r.start * size, r.stop - r.start, size) for r in runs(rows)
        ]
        numbers = _joined(raw).view(self._type)[:, header["PCOUNT"] :].astype(np.float32)
        if self._type.kind == "i":
            numbers = numbers * header.get("BSCALE", 1) + header.get("BZERO", 0)
        numbers = numbers.reshape(len(rows), -1, header["NAXIS3"], header["NAXIS2"])
        return numbers[..., :2].view(np.complex64)[..., 0], numbers[..., 2]


class MeasurementSet(File):
    def _read_header(self, pyuvdata: Any, column: str | None) -> None:
        ms, name = import_module(".utils.io.ms", pyuvdata.__name__), str(self.path)
        with self._table() as table:
            if self.column not in table.colnames():
                raise InputError(f"{self.path} has no column {self.column}. Correct source.column.")
            if column is None and "CORRECTED_DATA" in table.colnames():
                self.note = 'its DATA is searched. If it is calibrated, set source.column = "CORRECTED_DATA".'
            self.rows, self.integration_s = table.nrows(), table.getcell("INTERVAL", 0)
            self.time_scale = table.getcolkeyword("TIME", "MEASINFO")["Ref"].lower()
            self._has_spectrum = "WEIGHT_SPECTRUM" in table.colnames() and table.iscelldefined(
                "WEIGHT_SPECTRUM", 0
            )
        antennas, observation = ms.read_ms_antenna(name), ms.read_ms_observation(name)
        self.telescope = telescope = pyuvdata.Telescope()
        telescope.name, names = observation["telescope_name"], antennas["antenna_names"]
        # Without a name the site is the file's own, where pyuvdata would look a name up on the internet.
        site = observation | {"telescope_name": ""}
        telescope.location = ms.get_ms_telescope_location(tb_ant_dict=antennas, obs_dict=site)
        telescope.antenna_names = names if len(set(names) - {""}) == len(names) else antennas["station_names"]
        telescope.antenna_positions = antennas["antenna_positions"] - [
            x.value for x in telescope.location.geocentric
        ]
        telescope.antenna_numbers = antennas["antenna_numbers"]
        telescope.antenna_diameters = antennas["antenna_diameters"]
        fields = ms.read_ms_field(name)
        columns = np.broadcast_arrays(*(fields[key] for key in ("name", "ra", "dec", "frame", "epoch")))
        self.centres = {number: _sidereal(*row) for number, row in enumerate(zip(*columns, strict=True))}
        windows, products, self.setups = ms.read_ms_spectral_window(name), ms.read_ms_polarization(name), {}
        for number, row in ms.read_ms_data_description(name).items():
            window, kinds = row["SPECTRAL_WINDOW_ID"], products[row["POLARIZATION_ID"]]["corr_type"]
            centres_hz, widths_hz = windows["chan_freq"][window], windows["chan_width"][window]
            polarisations = [ms.POL_CASA2AIPS_DICT[kind] for kind in kinds]
            self.setups[number] = Setup(
                centres_hz, widths_hz, np.full(len(centres_hz), window), polarisations
            )

    def _table(self) -> Any:
        try:
            from casacore.tables import table
        except ImportError as error:
            raise InputError(
                f"{self.path} is a Measurement Set, which needs casacore: pip install python-casacore."
            ) from error
        return table(str(self.path), ack=False, lockoptions="autonoread")

    def index(self, start: int, stop: int) -> Rows:
        with self._table() as table:
            names = "TIME", "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "UVW"
            seconds, *others = (table.getcol(name, start, stop - start) for name in names)
        return Rows(seconds / 86_400, *others)

    def values(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._table() as table, table.selectrows(rows) as some:
            weights = some.getcol("WEIGHT_SPECTRUM") if self._has_spectrum else some.getcol("WEIGHT")[:, None]
            flags = some.getcol("FLAG") | some.getcol("FLAG_ROW")[:, None, None]
            return some.getcol(self.column), np.where(flags, 0, weights)


def open_file(path: Path, column: str | None) -> File:
    if path.is_dir():
        return MeasurementSet(path, column)
    if column:
        raise InputError(f"source.column is for Measurement Sets, and {path} is not one. Remove it.")
    with path.open("rb") as file:
        return (Uvfits if file.read(6) == b"SIMPLE" else Uvh5)(path, column)


def runs(numbers: np.ndarray) -> list[slice]:
    """Ascending numbers as unbroken spans."""
    return [slice(run[0], run[-1] + 1) for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _sidereal(*facts: Any) -> dict[str, Any]:
    keys = "cat_type", "cat_name", "cat_lon", "cat_lat", "cat_frame", "cat_epoch"
    return dict(zip(keys, ("sidereal", *facts), strict=True))
