"""What `image` and `calibrate` share on the command line."""

from pathlib import Path
from typing import Annotated

import typer

from chirpline import InputError

Duration = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="How much of the recording to use. Default: 2^28 samples in all."),
]


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, an output that cannot or must not be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is to be written. Give another --out.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Give another --out, or --overwrite to replace it.")
    for folder in path.parents:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, where a folder is needed. Give another --out.")
