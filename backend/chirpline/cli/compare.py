"""`chirpline compare`."""

import json
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from chirpline.cli.arguments import AsJson, DeploymentFile, Methods, Overwrite, Settings
from chirpline.core.errors import RunError


def compare(
    deployment_file: DeploymentFile,
    settings: Settings = None,
    methods: Methods = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the run's results here.")] = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Run several methods on one recording, and show what each found and cost."""
    from chirpline.config.deployment import load_deployment
    from chirpline.planning.comparison import compare_methods
    from chirpline.planning.display import comparison_text

    deployment = load_deployment(deployment_file, settings or (), methods or ())
    with tempfile.TemporaryDirectory(prefix="chirpline-compare-") as scratch:
        report = compare_methods(deployment, out or Path(scratch), plots=out is not None, overwrite=overwrite)
    print(json.dumps(report, indent=2) if as_json else comparison_text(report))
    if not report["complete"]:
        raise RunError(f"The run is not complete, so the figures cover only part of it. {report['reason']}")
