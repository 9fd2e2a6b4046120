"""`chirpline keys`."""

from pathlib import Path
from typing import Annotated

import typer

from chirpline.cli.arguments import Overwrite
from chirpline.core.errors import InputError


def keys(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write them.")] = Path(
        "chirpline.keys"
    ),
    overwrite: Overwrite = False,
) -> None:
    """Make the CURVE keys that protect blocks between hosts."""
    from chirpline.runtime.transport.keys import new_keys, write_keys

    try:
        if overwrite:
            file.unlink(missing_ok=True)
        write_keys(file, new_keys())
    except FileExistsError as error:
        raise InputError(f"{file} exists. Choose another name, or add --overwrite to replace it.") from error
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Choose another path.") from error
    print(
        f"Wrote {file}. Keep it secret, copy it to the same path on every host, and name it in runtime.keys."
    )
