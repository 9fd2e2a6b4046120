"""`chirpline inspect`: what Chirpline takes a file to be."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from chirpline import InputError
from chirpline.cli.arguments import AsJson, Overwrite, Settings, check_plot

JSON_VERSION = 1
MAX_DRAWN = 12


def inspect(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Recordings, antenna tables or deployments.")
    ],
    settings: Settings = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw each recording's bandpass and histogram.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Show what Chirpline takes each file to be, and what it assumes.

    Give what a file does not say with --set, as in --set source.centre_mhz=1400.
    """
    from chirpline_plugins.commands.inspection.display import as_text, draw
    from chirpline_plugins.commands.inspection.facts import examine

    if plot:
        check_plot(plot, overwrite)
    reports = []
    drawn: list[tuple[str, Any]] = []
    for report, levels in examine(files, settings or []):
        reports.append(report)
        if plot and levels and len(drawn) < MAX_DRAWN:
            drawn.append((report["path"], levels))
        if not as_json:
            print(as_text(report), flush=True)
    if as_json:
        print(
            json.dumps({"format": "chirpline-inspect", "version": JSON_VERSION, "files": reports}, indent=2)
        )
    if plot and drawn:
        draw(plot, drawn)
        typer.echo(f"Drew {len(drawn)} of {len(reports)} file(s) in {plot}.", err=as_json)
    if errors := [report["error"] for report in reports if report["error"]]:
        raise InputError(errors[0] + f" {len(errors) - 1} more could not be read." * (len(errors) > 1))
    if plot and not drawn:
        raise InputError("--plot: none of these files has samples to draw. Give a recording.")
