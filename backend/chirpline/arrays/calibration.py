"""The calibration file: each input's delay, flag and complex gains, as a NumPy `.npz` archive."""

import logging
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from chirpline.core.array import Array, Calibration
from chirpline.core.errors import InputError, suggestion

FORMAT, VERSION = "chirpline-calibration", 1
MAX_UNPACKED_BYTES = 1 << 30
MOVED_M = 0.01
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


def write_calibration(path: Path, array: Array) -> None:
    """Write the calibration of `array`, whole or not at all."""
    own = array.calibration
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


def read_calibration(path: Path, array: Array) -> Calibration:
    """The file's calibration for `array`. It replaces the table's delays and adds to its flags."""
    try:
        entries = _load(path)
        _check(entries)
        rows = _rows(entries["names"].tolist(), array)
    except InputError as error:
        raise InputError(f"telescope.calibration: {path}: {error}") from error
    if "positions_m" in entries:
        _warn_if_moved(path, entries["positions_m"][rows], array)
    delays_s = entries["delays_s"][rows].astype(float)
    absent = np.zeros(entries["delays_s"].shape)
    calibration = Calibration(
        delays_s=delays_s,
        cable_dispersion_s=entries.get("cable_dispersion_s", absent)[rows].astype(float),
        flagged=entries.get("flagged", absent)[rows].astype(bool) | array.calibration.flagged,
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
    if not path.is_file():
        raise InputError(f"there is no such file. {_REMAKE}")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"it holds over {MAX_UNPACKED_BYTES >> 30} GiB. Use fewer frequencies.")
        with np.load(path, allow_pickle=False) as file:
            return {key: np.asarray(file[key]) for key in file.files}
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"it is not a whole .npz file of plain arrays. {_REMAKE}") from error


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


def _rows(names: list[str], array: Array) -> list[int]:
    rows = {name: row for row, name in enumerate(names)}
    if len(rows) < len(names):
        raise InputError("a name occurs twice in it. Give each antenna one row.")
    flagged = np.broadcast_to(array.calibration.flagged.all(axis=1), array.antennas)
    missing = [
        name for name, unused in zip(array.names, flagged, strict=True) if name not in rows and not unused
    ]
    if missing:
        raise InputError(
            f"it lacks {len(missing)} of the array's antennas, {missing[0]!r} first. "
            "Calibrate this array, or list them in telescope.flag."
        )
    return [rows.get(name, 0) for name in array.names]


def _warn_if_moved(path: Path, solved_at_m: np.ndarray, array: Array) -> None:
    used = np.flatnonzero(~np.broadcast_to(array.calibration.flagged.all(axis=1), array.antennas))
    shifts_m = (array.positions_m - solved_at_m)[used]
    moved_m = np.linalg.norm(shifts_m - np.median(shifts_m, axis=0), axis=1)
    if moved_m.max() > MOVED_M:
        logging.getLogger("chirpline").warning(
            "%s was solved with %r %.2f m from where the antenna table puts it. Calibrate again.",
            path, array.names[used[moved_m.argmax()]], moved_m.max(),
        )  # fmt: skip
