"""`chirpline control`: steer a live run."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from chirpline.core.errors import InputError


def control(
    out_dir: Annotated[Path, typer.Argument(metavar="DIR", help="The live run's --out folder.")],
    command: Annotated[
        str, typer.Argument(metavar="COMMAND", help="point, flag, unflag, calibration, dump or stop.")
    ],
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ANTENNA]...|FILE...", help="What to flag or unflag, or the calibration."),
    ] = None,
    ra_deg: Annotated[float | None, typer.Option(help="point: the ICRS right ascension to track.")] = None,
    dec_deg: Annotated[float | None, typer.Option(help="point: its declination.")] = None,
    azimuth_deg: Annotated[float | None, typer.Option(help="point: a fixed azimuth.")] = None,
    elevation_deg: Annotated[float | None, typer.Option(help="point: its elevation.")] = None,
    mhz: Annotated[
        list[str] | None, typer.Option(metavar="LOW:HIGH", help="flag, unflag: frequencies. Repeatable.")
    ] = None,
    duration_s: Annotated[float | None, typer.Option(help="dump: how much of the latest voltages.")] = None,
) -> None:
    """Repoint, flag, calibrate, dump or stop a live run."""
    from chirpline.runtime import control as client

    arguments: dict[str, Any] = {
        "ra_deg": ra_deg,
        "dec_deg": dec_deg,
        "azimuth_deg": azimuth_deg,
        "elevation_deg": elevation_deg,
        "mhz": [_range_mhz(text) for text in mhz] if mhz else None,
        "duration_s": duration_s,
    }
    if command != "calibration":
        arguments["antennas"] = words or None
    elif words:
        arguments["file"] = words[0] if len(words) == 1 else words
    else:
        raise InputError("calibration takes a FILE, or several to apply together.")
    entry = client.control(out_dir, command, **{key: v for key, v in arguments.items() if v is not None})
    for warning in entry.get("warnings", ()):
        logging.getLogger("chirpline").warning(warning)
    if command == "dump":
        print(
            f"{entry['time_s']:.6f} s to {entry['end_s']:.6f} s are in {out_dir / entry['folder']}, "
            f"with {entry['masked_share']:.1%} missing and written as zeros."
        )
    elif command == "stop":
        print(f"The run has read {entry['time_s']:.6f} s. It ends once it has searched all that has come.")
    else:
        print(f"{command} takes effect at {entry['time_s']:.6f} s, MJD {entry['mjd']:.8f}.")


def _range_mhz(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--mhz {text}: give LOW:HIGH, as in --mhz 1200:1210.") from None
    return low, high
