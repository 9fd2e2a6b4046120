"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from chirpline.core.errors import InputError

__all__ = ["AsJson", "DeploymentFile", "Methods", "Overwrite", "Settings", "Workers"]

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")

DeploymentFile = Annotated[Path, typer.Argument(metavar="DEPLOYMENT", help="The deployment's TOML file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Replace a key of the deployment. Repeatable."),
]
Methods = Annotated[
    list[str] | None, typer.Option("--method", metavar="NAME", help="Replaces search.methods. Repeatable.")
]
Workers = Annotated[int | None, typer.Option(min=1, max=256, help="Processes for each stage that scales.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


def check_plot(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PLOT_SUFFIXES or path.is_dir():
        raise InputError(f"--plot {path}: give the name of a file that ends in {', '.join(_PLOT_SUFFIXES)}.")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: there is no folder {path.parent}. Make it, or choose another.")
    if path.exists() and not overwrite:
        raise InputError(f"--plot {path} exists. Choose another name, or add --overwrite.")
