"""`chirpline image`: a dirty image of a recording."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import chirpline
from chirpline.cli.arguments import AsJson, DeploymentFile, Overwrite, Settings, check_output

Duration = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="How much of the recording to use. Default: 2^28 samples in all."),
]


def calibration_settings(paths: list[Path] | None) -> list[str]:
    """What `--calibration` stands for."""
    names = [str(path.absolute()) for path in paths or ()]
    return [f"telescope.calibration={json.dumps(names, ensure_ascii=False)}"] if names else []


def image(
    deployment: DeploymentFile,
    settings: Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="For image.png and image.fits. Default: here, or nowhere with --json."
        ),
    ] = None,
    duration_s: Duration = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    radius_deg: Annotated[float | None, typer.Option(help="Replaces search.radius_deg.")] = None,
    calibration: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Replaces telescope.calibration. Repeatable.")
    ] = None,
) -> None:
    """Make a dirty image of a recording, to check its geometry and calibration."""
    from chirpline_plugins.commands.interferometry.imaging import make_image

    own = [] if radius_deg is None else [f"search.radius_deg={radius_deg}"]
    own += calibration_settings(calibration)
    loaded = chirpline.load_deployment(deployment, [*(settings or ()), *own])
    files = [] if as_json and out is None else [(out or Path()) / f"image.{kind}" for kind in ("png", "fits")]
    for path in files:
        check_output(path, overwrite)
    made = make_image(loaded, duration_s)
    if files:
        from chirpline_plugins.commands.interferometry.image_files import write_fits, write_png

        files[0].parent.mkdir(parents=True, exist_ok=True)
        for path, write in zip(files, (write_png, write_fits), strict=True):
            write(path, made, loaded.telescope.name if loaded.telescope else "")
    peak = made.peak()
    if as_json:
        facts = {"mjd": made.mjd, "duration_s": made.duration_s, "antennas": made.antennas}
        print(json.dumps({"peak": asdict(peak), **facts, "files": list(map(str, files))}, indent=2))
        return
    print(
        f"Imaged {made.duration_s:.3g} s of {made.stream.duration_s:.3g} s, with {made.antennas} antennas.\n"
        f"Peak: S/N {peak.snr:.1f} at azimuth {peak.az_deg:.4f}, elevation {peak.el_deg:.4f} "
        f"(RA {peak.ra_deg:.4f}, Dec {peak.dec_deg:.4f}) degrees.\nWrote {files[0]} and {files[1]}."
    )
