"""`chirpline plan`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from chirpline.cli.arguments import AsJson, DeploymentFile, Methods, Overwrite, Settings, check_plot


def plan(
    deployment_file: DeploymentFile,
    settings: Settings = None,
    methods: Methods = None,
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the three figures from 2 to 2000 antennas.")
    ] = None,
    link_bytes_per_s: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="Each host's network. Also finds the best number of sub-bands for it."
        ),
    ] = None,
    bench: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Project cores for real time from `chirpline bench --out FILE`."),
    ] = None,
    overwrite: Overwrite = False,
    host_cores: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Propose hosts with this many cores.")
    ] = None,
    host_memory_gib: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Propose hosts with this much memory.")
    ] = None,
) -> None:
    """Show what a deployment implies, without reading its data."""
    from chirpline.config.deployment import load_deployment
    from chirpline.planning.display import plan_text
    from chirpline.planning.plan import make_plan
    from chirpline.planning.projection import KernelRates

    if plot is not None:
        check_plot(plot, overwrite)
    rates = None if bench is None else KernelRates(bench)
    deployment = load_deployment(deployment_file, settings or (), methods or ())
    report = make_plan(deployment, bool(methods), link_bytes_per_s, rates, host_cores, host_memory_gib)
    if plot is not None:
        from chirpline.planning.figure import three_panels
        from chirpline.planning.scaling import against_antennas

        three_panels(against_antennas(deployment, report["methods"])).savefig(plot)
    print(json.dumps(report, indent=2) if as_json else plan_text(report))
