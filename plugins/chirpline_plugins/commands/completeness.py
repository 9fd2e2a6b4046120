"""`chirpline completeness`: what share of injected pulses a deployment finds, and at what S/N."""

import json
from pathlib import Path
from typing import Annotated

import typer

import chirpline
from chirpline.cli.arguments import AsJson, DeploymentFile, Methods, Overwrite, Refine, Settings, check_output

REPORT, FIGURE = "completeness.json", "completeness.png"


def completeness(
    deployment: DeploymentFile,
    methods: Methods = None,
    count: Annotated[int, typer.Option(min=1, max=100_000, metavar="N", help="Pulses to inject.")] = 100,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help=f"Write {REPORT} and {FIGURE} here.")
    ] = None,
    settings: Settings = None,
    refine: Refine = False,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
) -> None:
    """Inject pulses, search, and report completeness and S/N against S/N, DM, width and position."""
    from rich.console import Console
    from rich.progress import Progress

    from chirpline_plugins.commands.simulation import recovery_report
    from chirpline_plugins.commands.simulation.observation import make_folder
    from chirpline_plugins.commands.simulation.recovery import UNSPACED_S, Recovery

    own = [f"conditioning.inject.every_s={UNSPACED_S}", *(settings or ()), "conditioning.inject.pulses=[]"]
    loaded = chirpline.load_deployment(deployment, own, methods or ())
    recovery = Recovery(loaded.changed({"refine": {}}) if refine else loaded, count)
    if out is not None:
        for name in (REPORT, FIGURE):
            check_output(out / name, overwrite)
        make_folder(out)
    errors = Console(stderr=True)
    # No refreshing thread: a live pass forks its workers.
    with Progress(
        console=errors, transient=True, auto_refresh=False, disable=not errors.is_terminal
    ) as progress:
        task = progress.add_task("Injecting", total=count)
        for done in recovery.run():
            progress.update(task, completed=done, refresh=True)

    report = recovery_report.document(recovery)
    text = json.dumps(report, indent=2)
    if out is not None:
        (out / REPORT).write_text(text + "\n")
        recovery_report.draw(report, out / FIGURE)
    if as_json:
        print(text)
        return
    console = Console(markup=False, highlight=False)
    for table in recovery_report.tables(report):
        console.print(table)
    if out is not None:
        console.print(f"The report and its figure are in {out}", soft_wrap=True)
