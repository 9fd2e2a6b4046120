"""Writes visibilities as UVH5 and gains as calh5, with pyuvdata."""

import itertools
import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import erfa
import numpy as np

import chirpline
from chirpline import Calibration, CorrelatorStream, InputError, Stream, VoltageStream
from chirpline.arrays import using_pyuvdata
from chirpline_plugins.sinks.files import whole_file

_JD_LESS_MJD = 2_400_000.5
_NUMBERS = {"r": -1, "l": -2, "x": -5, "y": -6}  # of both a feed's Jones term and its parallel hand
_PART_VALUES, _PART_ROWS = 1 << 21, 1 << 16
_BYTES_A_VALUE = 13
_STEP_TURNS, _LEAST_GAINS = 0.2, 64
_MARGIN_S = 1e-3  # for the rounding of Julian dates
_DATA = {"Data/visdata": "data_array", "Data/flags": "flag_array", "Data/nsamples": "nsample_array"}
_BY_ROW = _DATA | {
    f"Header/{name}": name
    for name in (
        "ant_1_array", "ant_2_array", "integration_time", "lst_array", "phase_center_app_dec",
        "phase_center_app_ra", "phase_center_frame_pa", "phase_center_id_array", "time_array", "uvw_array",
    )
}  # fmt: skip


def write_uvh5(
    path: Path, stream: VoltageStream, dumps: Iterator[tuple[np.ndarray, np.ndarray]], name: str, feeds: str
) -> float:
    """`stream` has the rate of the dumps. Returns the share that is flagged.

    pyuvdata would hold the header of every row at once. So it writes the first part, and makes each later
    one, which is then put in its place.
    """
    assert stream.samples is not None
    baselines, values = len(stream.array.baselines_m), stream.band.channels * stream.polarisations
    rows, step = stream.samples * baselines, max(1, min(_PART_VALUES // values, _PART_ROWS) // baselines)
    with using_pyuvdata("`chirpline correlate`") as pyuvdata, whole_file(path) as partial:
        import h5py

        if (size := rows * values * _BYTES_A_VALUE) > shutil.disk_usage(path.parent).free:
            raise InputError(f"{path} would take {size / 1e9:.3g} GB, more than is free. Raise --dump-s.")
        telescope, flagged = _telescope(pyuvdata, stream, name, feeds), 0
        for start in range(0, stream.samples, step):
            part = _part(pyuvdata, telescope, stream, feeds, start, list(itertools.islice(dumps, step)))
            flagged += int(part.flag_array.sum())
            if not start:
                partial.unlink(missing_ok=True)
                part.copy(metadata_only=True).initialize_uvh5_file(str(partial))
            with h5py.File(partial, "r+") as file:
                for key, attribute in _BY_ROW.items():
                    array = getattr(part, attribute)
                    if not start:
                        del file[key]
                        file.create_dataset(key, (rows, *array.shape[1:]), array.dtype)
                    file[key][start * baselines : start * baselines + len(array)] = array
                file["Header/Nblts"][()], file["Header/Ntimes"][()] = rows, stream.samples
    return flagged / (rows * values)


def write_calh5(path: Path, stream: Stream, solved: Calibration, name: str, feeds: str) -> None:
    """The phases that `solved` has beyond the stream's own calibration, in the stream's channels."""
    assert stream.array is not None and stream.duration_s is not None
    known, band = stream.array.calibration, stream.band
    if isinstance(stream, CorrelatorStream):
        frequencies_hz = stream.frequencies_hz
    else:
        # An odd split keeps the channels' centres, and this one lets a reader unwrap the delays.
        turns = abs(solved.delays_s - known.delays_s[:, : stream.polarisations]).max() * band.channel_width_hz
        split = math.ceil(max(turns / _STEP_TURNS, _LEAST_GAINS / band.channels)) | 1
        band = replace(band, channels=band.channels * split)
        frequencies_hz = band.frequencies_hz
    response = known.response(frequencies_hz)[..., : stream.polarisations]
    gains = np.sign(solved.response(frequencies_hz).conj() * response)[:, :, None]
    feeds = feeds[: stream.polarisations].replace("i", "xy")
    span_s = np.array([[-_MARGIN_S, stream.duration_s + _MARGIN_S]])
    with using_pyuvdata(f"Writing {path}") as pyuvdata, whole_file(path) as partial:
        table = pyuvdata.UVCal.new(
            telescope=_telescope(pyuvdata, stream, name, "rl" if feeds in "rl" else "xy"),
            update_telescope_from_known=False,
            cal_style="sky",
            sky_catalog="one point source",
            ref_antenna_name="none",
            gain_convention="divide",
            jones_array=np.array([_NUMBERS[feed] for feed in feeds]),
            freq_array=frequencies_hz,
            channel_width=float(band.channel_width_hz),
            time_range=_JD_LESS_MJD + stream.mjd(0) + span_s / 86400,
            integration_time=float(stream.duration_s),
            history=f"Solved by Chirpline {chirpline.__version__}. ",
            empty=True,
        )
        table.flag_array[:], table.gain_array[:] = gains == 0, np.where(gains == 0, 1, gains)
        table.write_calh5(str(partial), clobber=True)


def _part(
    pyuvdata: Any, telescope: Any, stream: VoltageStream, feeds: str, start: int, dumps: list[Any]
) -> Any:
    means, shares = (np.concatenate(arrays) for arrays in zip(*dumps, strict=True))
    pointing = stream.pointing
    centre = {
        "cat_name": "pointing",
        "cat_lon": math.radians(pointing.longitude_deg % 360),
        "cat_lat": math.radians(pointing.latitude_deg),
    }
    if pointing.tracked:
        centre |= {"cat_type": "sidereal", "cat_frame": "icrs", "cat_epoch": 2000.0}
    else:
        centre |= {"cat_type": "driftscan", "cat_frame": "altaz"}
    part = pyuvdata.UVData.new(
        telescope=telescope,
        update_telescope_from_known=False,
        freq_array=stream.band.frequencies_hz,
        channel_width=float(stream.band.channel_width_hz),
        polarization_array=[_NUMBERS[feed] for feed in feeds[: stream.polarisations]],
        times=np.array([_JD_LESS_MJD + stream.mjd(stream.time_s(start + n)) for n in range(len(dumps))]),
        integration_time=1 / stream.sample_rate_hz,
        antpairs=np.transpose(np.triu_indices(stream.array.antennas, 1)),
        do_blt_outer=True,
        time_axis_faster_than_bls=False,
        phase_center_catalog={0: centre},
        data_array=means.conj(),  # pyuvdata conjugates the first antenna, and we the second
        flag_array=shares == 0,
        nsample_array=shares,
        history=f"Correlated by Chirpline {chirpline.__version__}. ",
        check_kw={"run_check_acceptability": False},
    )
    if not pointing.tracked:
        # pyuvdata 3.2.8 adds the hour angle to the sidereal time, and so mirrors the azimuth.
        latitude = math.radians(stream.array.site.latitude_deg)
        hour_angle, _ = erfa.ae2hd(centre["cat_lon"], centre["cat_lat"], latitude)
        part.phase_center_app_ra = (part.lst_array - hour_angle) % (2 * np.pi)
        part.set_uvws_from_antenna_positions(update_vis=False)
    return part


def _telescope(pyuvdata: Any, stream: Stream, name: str, feeds: str) -> Any:
    from astropy.coordinates import EarthLocation

    array = stream.array
    assert array is not None
    if odd := [each for each in array.names if not each.isascii()]:
        raise InputError(f"pyuvdata writes only ASCII names. Rename {odd[0]!r} in the antenna table.")
    site = EarthLocation.from_geodetic(array.site.longitude_deg, array.site.latitude_deg, array.site.height_m)
    itrf_m = pyuvdata.utils.ECEF_from_ENU(array.positions_m, center_loc=site)
    return pyuvdata.Telescope.new(
        name=name.encode("ascii", "backslashreplace").decode() or "telescope",
        instrument="Chirpline",
        location=site,
        antenna_positions=itrf_m - [part.to_value("m") for part in site.geocentric],
        antenna_names=list(array.names),
        antenna_numbers=np.arange(array.antennas),
        antenna_diameters=[float(array.dish_diameter_m)] * array.antennas if array.dish_diameter_m else None,
        feeds=list(feeds),
        x_orientation="east",
        mount_type="alt-az",
        update_from_known=False,
    )
