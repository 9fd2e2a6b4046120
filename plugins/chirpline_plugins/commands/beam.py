"""`chirpline beam`."""

import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import chirpline
from chirpline import InputError
from chirpline.cli.arguments import DeploymentFile, Overwrite, Settings, check_output

Angles = tuple[float | None, float | None]
_HIGHEST_DM, _WIDEST_RADIUS_DEG = 1e5, 89.0
_SHORTEST_SAMPLE_S, _LONGEST_SAMPLE_S = 1e-7, 10.0


def beam(
    file: DeploymentFile,
    dm: Annotated[float, typer.Option(help="Dispersion measure to take out, in pc/cm^3.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")],
    ra_deg: Annotated[float | None, typer.Option(help="ICRS right ascension, tracked.")] = None,
    dec_deg: Annotated[float | None, typer.Option(help="ICRS declination.")] = None,
    azimuth_deg: Annotated[float | None, typer.Option(help="Azimuth of a fixed beam.")] = None,
    elevation_deg: Annotated[float | None, typer.Option(help="Elevation of a fixed beam.")] = None,
    sample_s: Annotated[
        float | None, typer.Option(help="Longest sample time. By default a quarter of search.min_width_s.")
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one dedispersed beam as PRESTO .dat and .inf. By default it is at the pointing."""
    from chirpline_plugins.sinks.other_tools import SAMPLES_A_WIDTH, spectra_per_sample
    from chirpline_plugins.sinks.time_series import TimeSeries

    if not 0 <= dm <= _HIGHEST_DM:
        raise InputError(f"--dm {dm:g}: give a DM from 0 to {_HIGHEST_DM:g}.")
    if sample_s is not None and not _SHORTEST_SAMPLE_S <= sample_s <= _LONGEST_SAMPLE_S:
        raise InputError(
            f"--sample-s {sample_s:g}: give {_SHORTEST_SAMPLE_S:g} to {_LONGEST_SAMPLE_S:g} seconds."
        )
    path = out / f"beam_DM{dm:.2f}.dat"
    for each in (path, path.with_suffix(".inf")):
        check_output(each, overwrite)
    deployment = chirpline.load_deployment(file, settings or ())
    with closing(deployment.open_source()) as source:
        raw = source.describe()
    if not isinstance(raw, chirpline.VoltageStream) or raw.samples is None:
        raise InputError("A beam needs a recording of voltages, not spectra or live input. Change [source].")
    target = _target((ra_deg, dec_deg), (azimuth_deg, elevation_deg)) or raw.pointing
    search = deployment.search
    width_s = SAMPLES_A_WIDTH * sample_s if sample_s else search.min_width_s
    # The search's ranges set the channels and what counts as a burst, so they must cover this beam.
    ranges = {
        "dm_min": min(search.dm_min, dm),
        "dm_max": max(search.dm_max, dm),
        "min_width_s": width_s,
        "max_width_s": max(search.max_width_s, width_s),
        "radius_deg": _radius_deg(raw, target, search),
    }
    stream, blocks = chirpline.conditioned_blocks(deployment.changed({"search": ranges}))
    assert isinstance(stream, chirpline.VoltageStream)
    series = TimeSeries(stream, target, dm, spectra_per_sample(stream, width_s))
    series.write(blocks, path, deployment.telescope.name if deployment.telescope else "")
    typer.echo(
        f"{path}: {series.samples} samples of {series.sample_s:.6g} s, {series.empty_samples} of them empty."
    )


def _target(equatorial: Angles, horizontal: Angles) -> "chirpline.Pointing | None":
    match equatorial, horizontal:
        case (None, None), (None, None):
            return None
        case ((float(longitude), float(latitude)), (None, None)) | (
            (None, None),
            (float(longitude), float(latitude)),
        ):
            if abs(longitude) <= 360 and abs(latitude) <= 90:
                return chirpline.Pointing(longitude, latitude, tracked=horizontal == (None, None))
            raise InputError(f"{longitude:g}, {latitude:g} is no place on the sky. Give both in degrees.")
    raise InputError("Give either --ra-deg and --dec-deg, or --azimuth-deg and --elevation-deg.")


def _radius_deg(
    stream: "chirpline.Stream", target: "chirpline.Pointing", search: "chirpline.SearchOptions"
) -> float:
    """Of a field that holds the target from the start of the recording to its end."""
    from chirpline import sky

    radius_deg = math.degrees(math.asin(sky.field_radius(stream, search)))
    for time_s in (0.0, stream.duration_s or 0.0):
        place = sky.angles_deg(sky.direction(replace(stream, pointing=target), time_s))
        if place[1] < 0:
            raise InputError(f"The beam is {-place[1]:.3g} degrees below the horizon. Check its position.")
        radius_deg = max(radius_deg, sky.separation_deg(place, sky.angles_deg(sky.direction(stream, time_s))))
    return min(radius_deg, _WIDEST_RADIUS_DEG)
