"""`chirpline search`: files of spectra or visibilities in, candidates out."""

import os
from pathlib import Path
from typing import Annotated

import typer

import chirpline
from chirpline.cli.arguments import Overwrite, Settings
from chirpline_plugins.commands.image import calibration_settings


def search(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Filterbank, PSRFITS, UVH5 or UVFITS files, or Measurement Sets."
        ),
    ],
    dm_max: Annotated[float, typer.Option(metavar="X", help="Highest DM, in pc/cm^3.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")],
    dm_min: Annotated[float, typer.Option(metavar="X", help="Lowest DM.")] = 0.0,
    threshold_snr: Annotated[float, typer.Option(metavar="X", help="Least S/N of a candidate.")] = 8.0,
    max_width_s: Annotated[
        float | None,
        typer.Option(metavar="X", help="Widest boxcar. By default 32 ms, or 16 samples if longer."),
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    coherent_dm: Annotated[
        float | None, typer.Option(metavar="X", help="The DM already removed within channels, if any.")
    ] = None,
    radius_deg: Annotated[
        float | None,
        typer.Option(metavar="X", help="For visibilities: the field. By default the primary beam."),
    ] = None,
    calibration: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="For visibilities: gains. Repeat it for several."),
    ] = None,
) -> None:
    """Search files of spectra or of visibilities for dispersed pulses.

    Files of one band that follow on in time are one recording. Each of several recordings or scans gets a
    subfolder.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or numpy starts threads that nothing uses
    from chirpline_plugins.commands.recordings import plan_recordings, search_recordings

    wanted = {"dm_min": dm_min, "dm_max": dm_max, "threshold_snr": threshold_snr, "max_width_s": max_width_s}
    given = {key: value for key, value in (wanted | {"radius_deg": radius_deg}).items() if value is not None}
    own = [] if coherent_dm is None else [f"source.coherent_dm={coherent_dm}"]
    own += calibration_settings(calibration)
    left_out: list[str] = []
    search_recordings(plan_recordings(files, given, [*own, *(settings or ())], left_out), out, overwrite)
    if left_out:
        raise chirpline.RunError("\n".join(left_out))
