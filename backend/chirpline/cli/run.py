"""`chirpline run`."""

import gc
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from chirpline.cli.arguments import DeploymentFile, Methods, Overwrite, Refine, Settings, Workers
from chirpline.core.errors import InputError

if TYPE_CHECKING:
    from chirpline.config.deployment import Deployment

_START_UP_THRESHOLD = 500_000
"""Imports make many objects and no garbage, so collecting among them is wasted. Workers reset it."""
Resume = Annotated[bool, typer.Option("--resume", help="Carry on with an interrupted run on files.")]


def run(
    deployment: DeploymentFile,
    method: Methods = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for results; a new one by default.")
    ] = None,
    settings: Settings = None,
    workers: Workers = None,
    refine: Refine = False,
    monitor: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the live page, /metrics and /healthz.")
    ] = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Search a recording or a live stream."""
    started_unix_s = time.time()
    if resume and out is None:
        raise InputError("--resume needs the folder of the interrupted run. Name it with --out.")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or loading numpy starts threads that nothing uses
    gc.set_threshold(_START_UP_THRESHOLD)
    from chirpline.runtime.display import show_result
    from chirpline.runtime.run import run_since

    loaded = load_with_flags(
        deployment, settings or (), method or (), refine, workers=workers, monitor=monitor
    )
    show_result(run_since(started_unix_s, loaded, out or _new_folder(), overwrite, resume, shown=True))


def load_with_flags(
    path: Path, settings: Iterable[str], methods: Iterable[str], refine: bool, **runtime: Any
) -> "Deployment":
    """A deployment with the `[runtime]` keys that flags have set."""
    from chirpline.config.deployment import load_deployment

    loaded = load_deployment(path, settings, methods)
    changes: dict[str, Any] = {"refine": {}} if refine and not loaded.refine else {}
    if given := {key: value for key, value in runtime.items() if value is not None}:
        changes["runtime"] = given
    return loaded.changed(changes) if changes else loaded


def _new_folder() -> Path:
    stem = time.strftime("chirpline-%Y%m%dT%H%M%S", time.gmtime())
    folder, count = Path(stem), 1
    while folder.exists():
        count += 1
        folder = Path(f"{stem}-{count}")
    return folder
