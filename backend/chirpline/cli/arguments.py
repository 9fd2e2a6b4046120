"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

__all__ = ["AsJson", "DeploymentFile", "Methods", "Overwrite", "Settings", "Workers"]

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
