"""`chirpline batch`."""

from pathlib import Path
from typing import Annotated

import typer

from chirpline.cli.arguments import Methods, Overwrite, Refine, Settings, Workers
from chirpline.cli.run import Resume, load_with_flags
from chirpline.core.errors import RunError


def batch(
    deployments: Annotated[
        list[Path], typer.Argument(metavar="DEPLOYMENT...", help="A TOML file for each recording.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets a folder of results for each.")],
    method: Methods = None,
    settings: Settings = None,
    workers: Workers = None,
    refine: Refine = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Search an archive of recordings, here or over the cluster that runtime.dask names."""
    from chirpline.runtime.batch import BATCH_FILE, TABLE_FILE, folder_names, search_all

    loaded = {
        name: load_with_flags(path, settings or (), method or (), refine, workers=workers)
        for name, path in zip(folder_names(deployments), deployments, strict=True)
    }
    found = failures = 0
    for number, (name, outcome) in enumerate(search_all(loaded, out, overwrite, resume), 1):
        found += outcome["candidates"] or 0
        failures += not outcome["complete"]
        text = (
            f"{outcome['candidates']} found" if outcome["complete"] else f"not complete: {outcome['reason']}"
        )
        print(f"{name} ({number} of {len(loaded)}): {text}", flush=True)
    print(f"{found} found in all: {out / TABLE_FILE}")
    if failures:
        raise RunError(f"{failures} of {len(loaded)} searches are not complete. {out / BATCH_FILE} says why.")
