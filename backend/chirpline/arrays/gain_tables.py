"""Other software's gain tables, read with pyuvdata: calh5, calfits and CASA's."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chirpline.arrays.uvdata import using_pyuvdata
from chirpline.core.array import GainTable
from chirpline.core.errors import InputError

_SIGNATURES = {b"\x89HDF\r\n\x1a\n": "calh5", b"SIMPLE  ": "calfits"}
_JONES = (-5, -1), (-6, -2)  # pyuvdata's numbers for X or R, and for Y or L
_LEAST_STEPS, _LEAST_COHERENCE = 7, 0.7  # for a slope of phase to count as a delay


def table_kind(path: Path) -> str | None:
    """pyuvdata's name for the format, judged by the content, since CASA's tables have no usual suffix."""
    if path.is_dir():
        return "ms" if (path / "table.dat").is_file() else None
    if not path.is_file():
        raise InputError("it is not a regular file. Save it as one.")
    with path.open("rb") as file:
        return _SIGNATURES.get(file.read(8))


def read_gain_table(path: Path, kind: str) -> tuple[list[str], GainTable]:
    """The antennas' names, and their solutions in our convention."""
    with using_pyuvdata("a table of other software") as pyuvdata:
        try:
            solved = pyuvdata.UVCal.from_file(str(path), file_type=kind, run_check_acceptability=False)
            if solved.flex_jones_array is not None:
                solved.remove_flex_jones()
            zero_hz = _zero_phase_hz(path, solved)
        except ImportError as error:
            raise InputError("a CASA table needs python-casacore: pip install python-casacore.") from error
        except Exception as error:  # pyuvdata passes on whatever its three libraries raise
            raise InputError(
                f"pyuvdata cannot read it as gains ({str(error).partition(chr(10))[0]:.150}). "
                "Give a whole calh5 or calfits file, or a CASA table of type G, T, B or K."
            ) from error
    names = dict(zip(solved.telescope.antenna_numbers, solved.telescope.antenna_names, strict=True))
    return [str(names[number]).strip() for number in solved.ant_array], _as_table(str(path), solved, zero_hz)


def without_delays(table: GainTable) -> tuple[GainTable, np.ndarray]:
    """Takes out each input's usual delay, (antenna, polarisation), by which its voltages can be aligned."""
    used, centres_hz = table.gains != 0, table.edges_hz.mean(axis=1)
    delays_s = (table.delays_s * used).sum(axis=(0, 2), dtype=float) / np.maximum(used.sum(axis=(0, 2)), 1)
    gains = table.gains * np.exp(2j * np.pi * centres_hz[:, None] * delays_s[:, None]).astype(np.complex64)
    return replace(
        table, gains=gains, delays_s=table.delays_s - delays_s[:, None].astype(np.float32)
    ), delays_s


def _zero_phase_hz(path: Path, solved: Any) -> np.ndarray:
    """Where a delay has no phase: at zero for pyuvdata, but at its window's reference frequency for CASA."""
    if solved.cal_type != "delay" or not path.is_dir() or solved.sky_catalog != "CASA (import)":
        return np.zeros(1)
    from casacore import tables

    with tables.table(str(path / "SPECTRAL_WINDOW"), ack=False) as windows:
        return windows.getcol("REF_FREQUENCY")


def _as_table(name: str, solved: Any, zero_hz: np.ndarray) -> GainTable:
    if solved.wide_band:
        edges_hz = np.sort(solved.freq_range, axis=1)
    else:
        edges_hz = solved.freq_array[:, None] + np.outer(abs(solved.channel_width), [-0.5, 0.5])
    # pyuvdata's axes are (antenna, channel, time, Jones), and its gains the conjugates of ours.
    sign = -1 if solved.gain_convention == "divide" else 1
    if solved.cal_type == "delay":
        delays_s = sign * solved.delay_array
        gains = np.exp(-2j * np.pi * delays_s * (edges_hz.mean(axis=1) - zero_hz)[:, None, None])
    else:
        gains = solved.gain_array.conj() ** -sign
        delays_s = np.zeros(gains.shape, np.float32)
    usable = ~solved.flag_array & np.isfinite(gains)
    gains, delays_s = (_by_feed(solved, np.where(usable, values, 0)) for values in (gains, delays_s))

    spans_jd = solved.time_range if solved.time_range is not None else np.outer(solved.time_array, [1, 1])
    present = np.count_nonzero(gains, axis=(1, 3)) > 0
    times, channels = np.argsort(spans_jd[:, 0]), np.argsort(edges_hz[:, 0])
    times, channels = times[present[times].any(axis=1)], channels[present[:, channels].any(axis=0)]
    if not times.size:
        raise InputError("it has no unflagged gain for X, Y, R or L. Give gains or delays, not leakages.")
    spans_mjd, edges_hz = spans_jd[times] - 2_400_000.5, edges_hz[channels]
    # CASA dates each window's solutions apart, so a time can lack some windows. They take the nearest.
    rows = np.empty((len(times), len(channels)), int)
    for column, has in enumerate(present[np.ix_(times, channels)].T):
        own_mjd = spans_mjd[has].mean(axis=1)
        borders_mjd = (own_mjd[1:] + own_mjd[:-1]) / 2
        rows[:, column] = times[has][np.searchsorted(borders_mjd, spans_mjd.mean(axis=1))]
    gains, delays_s = (values[rows, :, channels].swapaxes(1, 2) for values in (gains, delays_s))
    if not solved.wide_band:
        delays_s = delays_s + _slopes_s(gains, edges_hz)[:, None]
    return GainTable(name, edges_hz, spans_mjd, gains.astype(np.complex64), delays_s.astype(np.float32))


def _by_feed(solved: Any, values: np.ndarray) -> np.ndarray:
    """(time, antenna, channel, polarisation), and zero for a polarisation that the table lacks."""
    feeds = [values[..., np.isin(solved.jones_array, numbers)].sum(axis=3) for numbers in _JONES]
    return np.stack(feeds, axis=-1).transpose(2, 0, 1, 3)


def _slopes_s(gains: np.ndarray, edges_hz: np.ndarray) -> np.ndarray:
    """The delay (antenna, polarisation) that a bandpass holds, or zero where its phase has no clear slope."""
    width_hz = np.median(np.diff(edges_hz))
    adjacent = np.flatnonzero(np.isclose(np.diff(edges_hz.mean(axis=1)), width_hz, rtol=1e-3))
    steps = np.sign(gains[:, :, adjacent + 1] * gains[:, :, adjacent].conj())
    total, count = steps.sum(axis=(0, 2)), np.count_nonzero(steps, axis=(0, 2))
    is_clear = (count >= _LEAST_STEPS) & (abs(total) > _LEAST_COHERENCE * count)
    return -np.angle(total) / (2 * np.pi * width_hz) * is_clear
