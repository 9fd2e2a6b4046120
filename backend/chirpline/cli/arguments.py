"""Arguments that several commands share, and the check of a file that one is to write."""

from pathlib import Path
from typing import Annotated

import typer

from chirpline.core.errors import InputError

__all__ = [
    "AsJson", "DeploymentFile", "Methods", "Overwrite", "Refine", "Settings", "Workers", "check_output",
    "check_plot",
]  # fmt: skip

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
Refine = Annotated[bool, typer.Option("--refine", help="Follow each candidate up coherently.")]


def check_output(path: Path, overwrite: bool, flag: str = "--out", makes_folder: bool = True) -> None:
    """Refuse, before any work, a file that cannot or must not be written. `flag` is what named it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is to be written. Give another {flag}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Give another {flag}, or --overwrite to replace it.")
    for folder in path.parents:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, where a folder is needed. Give another {flag}.")
    if not (makes_folder or path.parent.is_dir()):
        raise InputError(f"{path}: there is no folder {path.parent}. Make it, or give another {flag}.")


def check_plot(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"--plot {path}: give the name of a file that ends in {', '.join(_PLOT_SUFFIXES)}.")
    check_output(path, overwrite, "--plot", makes_folder=False)
