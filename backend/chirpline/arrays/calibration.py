"""Calibration files: our own `.npz` archive of delays, flags and gains, and other software's tables."""

import logging
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from chirpline.arrays.gain_tables import read_gain_table, table_kind, without_delays
from chirpline.core.array import Array, Calibration, GainTable
from chirpline.core.errors import InputError, suggestion
from chirpline.core.stream import CorrelatorStream, Stream

FORMAT, VERSION = "chirpline-calibration", 1
MAX_UNPACKED_BYTES = 1 << 30
MOVED_M = 0.01
_STALE_DAYS = 0.5
_CHECKED_FREQUENCIES = 1024
_REMAKE = "Make one with `chirpline calibrate`."
# Each entry's permitted kinds of NumPy type, and its axes: a letter is a length that all entries share.
_ENTRIES: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "format": ("U", ()),
    "version": ("iu", ()),
    "names": ("U", ("antenna",)),
    "delays_s": ("fiu", ("antenna", "polarisation")),
    "cable_dispersion_s": ("fiu", ("antenna", "polarisation")),
    "flagged": ("biu", ("antenna", "polarisation")),
    "frequencies_hz": ("fiu", ("frequency",)),
    "gains": ("cfiu", ("antenna", "frequency", "polarisation")),
    "positions_m": ("fiu", ("antenna", 3)),
}
Contents = dict[str, np.ndarray] | tuple[list[str], GainTable]
"""The entries of an archive, or a table with its antennas' names."""


def write_calibration(path: Path, array: Array) -> None:
    """Write the calibration of `array`, whole or not at all."""
    own = array.calibration
    if own.tables:
        raise ValueError("an archive cannot hold gain tables: write `calibration.sampled(...)` instead")
    inputs = {"delays_s": own.delays_s, "cable_dispersion_s": own.cable_dispersion_s, "flagged": own.flagged}
    polarisations = max(a.shape[-1] for a in (*inputs.values(), own.gains) if a is not None)
    entries = {key: np.broadcast_to(value, (array.antennas, polarisations)) for key, value in inputs.items()}
    if own.gains is not None and own.frequencies_hz is not None:
        shape = (array.antennas, len(own.frequencies_hz), polarisations)
        entries["gains"] = np.broadcast_to(own.gains, shape).astype(np.complex64)
        entries["frequencies_hz"] = own.frequencies_hz
    entries |= {"names": np.array(array.names), "positions_m": array.positions_m}
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, format=FORMAT, version=VERSION, **entries)  # type: ignore[arg-type]
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_calibration(path: Path) -> Contents:
    if not path.exists():
        raise InputError(f"there is no such file. {_REMAKE}")
    try:
        kind = table_kind(path)
    except OSError as error:
        raise InputError(f"{error.strerror}. Give a file that you may read.") from error
    if kind:
        return read_gain_table(path, kind)
    _check(entries := _load(path))
    return entries


def calibrated(
    array: Array, paths: Iterable[Path], read: Callable[[Path], Contents] = read_calibration
) -> Array:
    """`array` with the calibration in some files, whose antennas are matched by name."""
    for index, path in enumerate(paths):
        try:
            if isinstance(contents := read(path), tuple):
                array = replace(array, calibration=_with_table(*contents, array))
            elif index:
                raise InputError("an .npz file replaces all that comes before it. Put it first.")
            else:
                array = replace(array, calibration=_from_archive(path, contents, array))
        except InputError as error:
            raise InputError(f"telescope.calibration: {path}: {error}") from error
    return array


def check_calibration(stream: Stream, start_s: float = 0.0) -> list[str]:
    """Warn of solutions from another day or for a part of the band, and return the warnings."""
    own, band = stream.array.calibration if stream.array else Calibration(), stream.band
    if own.gains is None and not own.tables:
        return []
    mjds, warnings = np.array([[stream.mjd(start_s)], [stream.mjd(stream.duration_s or start_s)]]), []
    for table in own.tables:
        days = abs(mjds - mjds.clip(*table.spans_mjd.T)).min(axis=1).max()
        if days > _STALE_DAYS:
            warnings.append(
                f"{table.name} was solved on another day, {days:.1f} days from the data. Phases drift, so "
                "check it with `chirpline image`."
            )
    frequencies_hz = replace(band, channels=max(band.channels, _CHECKED_FREQUENCIES)).frequencies_hz
    if isinstance(stream, CorrelatorStream):
        frequencies_hz = stream.frequencies_hz
    wanted = Calibration(flagged_hz=own.flagged_hz).response(frequencies_hz)[0, :, 0] != 0
    frequencies_hz = frequencies_hz[wanted]
    solved = np.logical_or.reduce([own.response(frequencies_hz, mjd) != 0 for mjd in mjds[:, 0]])
    span = f"of the band, which is {band.bottom_hz / 1e6:.6g} to {band.top_hz / 1e6:.6g} MHz"
    if not (share := solved.any(axis=(0, 2)).mean()):
        raise InputError(f"telescope.calibration covers none {span}. Give one that was solved for this band.")
    if share < 0.99:
        warnings.append(f"The calibration covers only {share:.0%} {span}. The rest is masked.")
    if stream.polarisations > 1 and not solved.any(axis=(0, 1)).all():
        warnings.append("The calibration covers only one polarisation. The other is masked.")
    for warning in warnings:
        _warn(warning)
    return warnings


@cache  # a command may load its deployment many times
def _warn(text: str) -> None:
    logging.getLogger("chirpline").warning(text)


def _with_table(names: list[str], table: GainTable, array: Array) -> Calibration:
    """A table is solved on visibilities that have had the known delays taken out, so it adds to them."""
    rows, missing = _rows(names, array)
    if len(missing) > array.antennas / 2:
        raise InputError(
            f"it lacks {len(missing)} of the array's antennas, {missing[0]!r} first; its own names are like "
            f"{names[0]!r}. Give the antennas the same names in both."
        )
    if missing:
        _warn(f"{table.name} has no solution for {', '.join(missing):.200}, which will not be used.")
    gains = table.gains[:, rows] * np.isin(array.names, names)[:, None, None]
    table, delays_s = without_delays(replace(table, gains=gains, delays_s=table.delays_s[:, rows]))
    own, flagged = array.calibration, ~gains.any(axis=(0, 2))
    return replace(
        own, delays_s=own.delays_s + delays_s, flagged=own.flagged | flagged, tables=(*own.tables, table)
    )


def _from_archive(path: Path, entries: dict[str, np.ndarray], array: Array) -> Calibration:
    """It replaces the antenna table's delays, and adds to its flags."""
    rows, missing = _rows(entries["names"].tolist(), array)
    if missing:
        raise InputError(
            f"it lacks {len(missing)} of the array's antennas, {missing[0]!r} first. "
            "Calibrate this array, or list them in telescope.flag."
        )
    if "positions_m" in entries:
        _warn_if_moved(path, entries["positions_m"][rows], array)
    delays_s = entries["delays_s"][rows].astype(float)
    absent = np.zeros(entries["delays_s"].shape)
    calibration = Calibration(
        delays_s=delays_s,
        cable_dispersion_s=entries.get("cable_dispersion_s", absent)[rows].astype(float),
        flagged=entries.get("flagged", absent)[rows].astype(bool) | array.calibration.flagged,
        flagged_hz=array.calibration.flagged_hz,
    )
    if "gains" not in entries:
        return calibration
    gains, frequencies_hz = (
        entries["gains"][rows].astype(np.complex64),
        entries["frequencies_hz"].astype(float),
    )
    if len(frequencies_hz) > 1:
        # Zero gains beyond both ends mask what was never calibrated, from one channel past the last centre.
        beyond_hz = 3 * frequencies_hz[[0, -1]] - 2 * frequencies_hz[[1, -2]]
        frequencies_hz = np.concatenate([beyond_hz[:1], frequencies_hz, beyond_hz[1:]])
        gains = np.pad(gains, [(0, 0), (1, 1), (0, 0)])
    return replace(calibration, gains=gains, frequencies_hz=frequencies_hz)


def _load(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"it holds over {MAX_UNPACKED_BYTES >> 30} GiB. Use fewer frequencies.")
        with np.load(path, allow_pickle=False) as file:
            return {key: np.asarray(file[key]) for key in file.files}
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"it is not a whole .npz file of plain arrays, nor a calh5, calfits or CASA table. {_REMAKE}"
        ) from error


def _check(entries: dict[str, np.ndarray]) -> None:
    if str(entries.get("format")) != FORMAT:
        raise InputError(f'its format is not "{FORMAT}". {_REMAKE}')
    if (version := str(entries.get("version"))) != str(VERSION):
        raise InputError(
            f"its version is {version:.20}, and this Chirpline reads {VERSION}. Upgrade Chirpline."
        )
    lengths: dict[str | int, int] = {3: 3}
    for key in entries.keys() - _ENTRIES.keys():
        raise InputError(f"{key!r} is not a known entry. {suggestion(key, _ENTRIES)}")
    for key in ("names", "delays_s", *(("gains", "frequencies_hz") if "gains" in entries else ())):
        if key not in entries:
            raise InputError(f"it has no {key}. Add it.")
    for key, (kinds, axes) in _ENTRIES.items():
        if (value := entries.get(key)) is None:
            continue
        shape = tuple(lengths.setdefault(axis, size) for axis, size in zip(axes, value.shape, strict=False))
        if value.dtype.kind not in kinds or value.ndim != len(axes) or value.shape != shape or not value.size:
            raise InputError(f"{key} is {value.dtype} of shape {value.shape}. Give it the axes {axes}.")
        if kinds != "U" and not np.isfinite(value).all():
            raise InputError(f"{key} holds NaN or infinity. Write 0 there; a gain of 0 masks its channel.")
    if lengths["polarisation"] > 2:
        raise InputError(f"it has {lengths['polarisation']} polarisations. Give 1 or 2.")
    if np.abs(entries["delays_s"]).max() > 1:
        raise InputError("delays_s holds a delay of over a second. Give the delays in seconds.")
    if (np.diff(entries.get("frequencies_hz", np.zeros(1)).astype(float)) <= 0).any():
        raise InputError("frequencies_hz does not ascend. Sort it, and gains with it.")


def _rows(names: list[str], array: Array) -> tuple[list[int], list[str]]:
    """Each antenna's row in a file, and the unflagged antennas that have none."""
    rows = {name: row for row, name in enumerate(names)}
    if len(rows) < len(names):
        raise InputError("a name occurs twice in it. Give each antenna one row.")
    flagged = np.broadcast_to(array.calibration.flagged.all(axis=1), array.antennas)
    missing = [
        name for name, unused in zip(array.names, flagged, strict=True) if name not in rows and not unused
    ]
    return [rows.get(name, 0) for name in array.names], missing


def _warn_if_moved(path: Path, solved_at_m: np.ndarray, array: Array) -> None:
    used = np.flatnonzero(~np.broadcast_to(array.calibration.flagged.all(axis=1), array.antennas))
    shifts_m = (array.positions_m - solved_at_m)[used]
    moved_m = np.linalg.norm(shifts_m - np.median(shifts_m, axis=0), axis=1)
    if moved_m.max() > MOVED_M:
        _warn(
            f"{path} was solved with {array.names[used[moved_m.argmax()]]!r} {moved_m.max():.2f} m from "
            "where the antenna table puts it. Calibrate again."
        )
