"""Writes a confirmed pulse's voltages and its beam, for other programs to follow."""

import csv
import math
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from chirpline import Band, Block, Candidate, Context, Pointing, SpectrumStream, VoltageStream, dispersion
from chirpline.arrays import write_calibration
from chirpline_plugins.formats import dada, sigproc
from chirpline_plugins.refine.follow_up import FollowUp
from chirpline_plugins.refine.subbands import Window
from chirpline_plugins.sinks.files import Journal, out_dir, whole_file
from chirpline_plugins.sinks.text import csv_line

_GAINS = 4096  # across the band, where they come from other software's tables
_PIECE_BYTES = 8 << 20
_VOLTAGE_WIDTHS, _FILTERBANK_WIDTHS = 16, 64  # kept before and after the sweep
_CHANNELS, _MOST_SPECTRA, _SPECTRA_A_WIDTH = 256, 1 << 14, 3
_CANDMAKER_COLUMNS = ("file", "snr", "stime", "width", "dm", "label", "chan_mask_path", "num_files")


def write_voltages(candidate: Candidate, follow_up: FollowUp, context: Context) -> None:
    """`voltages/NAME/`, around the pulse's sweep."""
    folder = out_dir(context) / "voltages" / candidate.name
    if not (folder / "deployment.toml").exists():
        widest_s = max(follow_up.fit.width_s, context.search.max_width_s)
        write_span(folder, range(*_span(follow_up, _VOLTAGE_WIDTHS * widest_s)), follow_up.stream, context)


def write_span(folder: Path, span: range, stream: VoltageStream, context: Context) -> None:
    """A DADA file an antenna, as the source gave them, and last of all a deployment."""
    first, end, read = span.start, span.stop, context.read_voltages
    assert read is not None
    step = max(1, _PIECE_BYTES // math.prod(stream.shape(1)))
    files = [f"antenna{index:03d}.dada" for index in range(stream.array.antennas)]
    with ExitStack() as stack:
        paths = [stack.enter_context(whole_file(folder / file)) for file in files]
        blocks = (read(at, min(step, end - at)) for at in range(first, end, step))
        dada.write_dada(paths, stream, blocks, telescope=context.telescope, source=folder.name)
    with whole_file(folder / "antennas.csv") as path, path.open("w", newline="", encoding="utf-8") as table:
        rows = zip(stream.array.names, *stream.array.positions_m.T.tolist(), strict=True)
        csv.writer(table).writerows([("name", "east_m", "north_m", "up_m"), *rows])
    with whole_file(folder / "calibration.npz") as path:
        fine = replace(stream.band, channels=stream.band.channels * -(-_GAINS // stream.band.channels))
        mjd = stream.mjd(stream.time_s((first + end) / 2))
        calibration = stream.array.calibration.sampled(fine.frequencies_hz, mjd)
        write_calibration(path, replace(stream.array, calibration=calibration))
    with whole_file(folder / "deployment.toml") as path:
        path.write_text(tomli_w.dumps(_deployment(stream, context, files)), encoding="utf-8")


def write_filterbank(candidate: Candidate, follow_up: FollowUp, context: Context) -> None:
    """`filterbanks/NAME.fil`, coherently dedispersed within each channel, and its row of `candmaker.csv`."""
    stream, fit, values = follow_up.stream, follow_up.fit, follow_up.values()
    start_s, end_s = map(stream.time_s, _span(follow_up, _FILTERBANK_WIDTHS * fit.width_s))
    bin_s = max(fit.width_s / _SPECTRA_A_WIDTH, (end_s - start_s) / _MOST_SPECTRA)
    (spectrum,) = follow_up.beams(Window(start_s, end_s, bin_s, fit.track.dm, _CHANNELS, aligned=False))
    power = (1 + spectrum.excess()[0]).T[:, None].astype(np.float32)
    beam = SpectrumStream(
        start_ns=stream.start_ns,
        sample_rate_hz=1 / spectrum.bin_s,
        band=Band(stream.band.bottom_hz, stream.band.width_hz, power.shape[2]),
        samples=len(power),
        first_centre_s=spectrum.times_s[0],
        pointing=Pointing(values["ra_deg"], values["dec_deg"], tracked=True),
    )
    path = (out_dir(context) / "filterbanks" / f"{candidate.name}.fil").absolute()
    if not path.exists():
        with whole_file(path) as partial:
            sigproc.write_filterbank(partial, beam, [Block(power, beam.axes, 0)], candidate.name)
    delay_s = dispersion.delay_s(fit.track.dm, beam.band.frequencies_hz[-1], stream.top_hz)
    time_s = fit.track.time_s + delay_s - beam.first_centre_s
    # Given over two samples, the candmaker cuts a pulse of a short sweep out off centre.
    log_width = int(fit.width_s > 1.5 * spectrum.bin_s)
    row = path, f"{fit.track.snr:.2f}", f"{time_s:.7f}", log_width, f"{fit.track.dm:.8g}", 0, "", 1
    _candmaker_table(path.with_name("candmaker.csv")).append([csv_line(map(str, row))])


def _candmaker_table(path: Path) -> Journal:
    return Journal(path, csv_line(_CANDMAKER_COLUMNS), lambda line: line.rpartition(".fil")[0] + ".fil")


def _span(follow_up: FollowUp, least_pad_s: float) -> tuple[int, int]:
    """The samples of the sweep, and enough on each side for a search to learn the noise."""
    track = follow_up.fit.track
    sweep_s = abs(dispersion.sweep_s(track.dm, follow_up.stream))
    pad_s = max(least_pad_s, sweep_s / 2)
    return follow_up.voltages.samples_within(track.time_s - pad_s, track.time_s + sweep_s + pad_s)


def _deployment(stream: VoltageStream, context: Context, files: list[str]) -> dict[str, Any]:
    pointing = stream.pointing
    keys = ("ra_deg", "dec_deg") if pointing.tracked else ("azimuth_deg", "elevation_deg")
    return {
        "version": 1,
        "telescope": {
            "name": context.telescope,
            **{key: float(value) for key, value in asdict(stream.array.site).items()},
            "dish_diameter_m": float(stream.array.dish_diameter_m),
            "antennas": "antennas.csv",
            **({"delay_tracked": True} if stream.array.delay_centre else {}),
            "calibration": "calibration.npz",
        },
        "pointing": dict(zip(keys, (pointing.longitude_deg, pointing.latitude_deg), strict=True)),
        "source": {"kind": "dada", "files": files},
        "search": context.search.model_dump(exclude_none=True, exclude={"catalogue"}),
        "conditioning": context.conditioning.model_dump(exclude_none=True),
    }
