"""Searches many recordings, one after another here or side by side on a Dask cluster."""

import csv
import json
import logging
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypedDict

from chirpline.config.deployment import Deployment
from chirpline.core.errors import InputError, RunError
from chirpline.pipeline.graph import Graph
from chirpline.runtime import folder
from chirpline.runtime.hosts import processes
from chirpline.runtime.hosts.cluster import connect
from chirpline.runtime.run import run
from chirpline.runtime.supervision.scheduler import Interrupted
from chirpline.telemetry.files import scratch_name, write_json

VERSION = 1
BATCH_FILE = "batch.json"
TABLE_FILE = "candidates.csv"


class Outcome(TypedDict):
    complete: bool
    candidates: int | None
    reason: str


def folder_names(paths: list[Path]) -> list[str]:
    """A name for each deployment's results: its file's, or if those repeat its folder's."""
    stems = [path.stem for path in paths]
    if len(set(stems)) < len(stems):
        stems = [path.resolve().parent.name for path in paths]
    names: dict[str, None] = {}
    for stem in stems:
        name = base = re.sub(r"[^\w.+-]", "_", stem).lstrip(".+-") or "recording"
        count = 1
        while name in names or name in (BATCH_FILE, TABLE_FILE):
            name = f"{base}-{(count := count + 1)}"
        names[name] = None
    return list(names)


def search_all(
    deployments: Mapping[str, Deployment], out_dir: Path, overwrite: bool, resume: bool
) -> Iterator[tuple[str, Outcome]]:
    """Check them all, then give each one's outcome as it comes. One that fails does not stop the rest."""
    _check(deployments, out_dir, overwrite, resume)
    address = next(iter(deployments.values())).runtime.dask
    with ExitStack() as stack:
        client = stack.enter_context(connect(address)) if address else None
        stack.enter_context(folder.claimed(out_dir))
        for name in deployments if overwrite else ():
            with folder.claimed(out_dir / name):
                folder.remove_results(out_dir / name)
        waiting = Outcome(complete=False, candidates=None, reason="It has not been searched to its end.")
        outcomes = dict.fromkeys(deployments, waiting)
        stack.callback(_merge_tables, out_dir, list(deployments))
        write_json(out_dir / BATCH_FILE, {"version": VERSION, "recordings": outcomes})
        here = ((name, _search(each, out_dir / name, progress=True)) for name, each in deployments.items())
        for name, outcome in _spread(client, deployments, out_dir) if client else here:
            outcomes[name] = outcome
            write_json(out_dir / BATCH_FILE, {"version": VERSION, "recordings": outcomes})
            yield name, outcome


def _check(deployments: Mapping[str, Deployment], out_dir: Path, overwrite: bool, resume: bool) -> None:
    folder.check_folder(out_dir, overwrite, resume)
    if len({deployment.runtime.dask for deployment in deployments.values()}) > 1:
        raise InputError("The deployments differ in runtime.dask. Give them all one with --set.")
    for name, deployment in deployments.items():
        folder.check_folder(out_dir / name, overwrite, resume)
        try:
            if Graph(deployment, out_dir / name).live:
                raise InputError("its source is live, and a batch is of recordings. Use `chirpline run`.")
        except InputError as error:
            raise InputError(f"{name}: {error}") from error


def _search(deployment: Deployment, out_dir: Path, progress: bool = False) -> Outcome:
    """It always resumes, since Dask starts a task again when its worker is lost."""
    try:
        result = run(deployment, out_dir, resume=True, progress=progress)
    except Interrupted:
        raise
    except (InputError, RunError) as error:
        return Outcome(complete=False, candidates=None, reason=str(error))
    return Outcome(complete=result.complete, candidates=result.candidates, reason=result.reason)


def _spread(
    client: Any, deployments: Mapping[str, Deployment], out_dir: Path
) -> Iterator[tuple[str, Outcome]]:
    from distributed import as_completed

    names = {}
    for name, deployment in deployments.items():
        runtime = deployment.runtime.model_dump() | {"dask": None, "workers": deployment.runtime.workers or 1}
        job = [deployment.tables | {"runtime": runtime}, deployment.folder, out_dir.resolve() / name]
        resources = dict.fromkeys(deployment.runtime.pin.values(), 1) or None
        names[client.submit(_task, json.dumps(job, default=str), resources=resources, pure=False)] = name
    for future in as_completed(names, loop=client.loop):
        try:
            yield names[future], future.result()
        except Exception as error:
            yield names[future], Outcome(complete=False, candidates=None, reason=f"Dask: {error!r}")


def _task(job: str) -> Outcome:
    """Runs on a Dask worker. The search has a process of its own, where it is safe to fork."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        unsent: str | None = job
        while task.state != "cancelled":
            with suppress(subprocess.TimeoutExpired):
                output, _ = process.communicate(unsent, timeout=1.0)
                if process.returncode == 0:
                    return json.loads(output.splitlines()[-1])
                break
            unsent = None
        process.terminate()
    return Outcome(
        complete=False, candidates=None, reason=f"Its process ended with status {process.returncode}."
    )


def _merge_tables(out_dir: Path, names: list[str]) -> None:
    """One table of all candidates, with a first column that names the recording."""
    tables = {name: path for name in names if (path := out_dir / name / TABLE_FILE).exists()}
    columns = {"recording": None}
    for path in tables.values():
        with path.open(newline="") as file:
            columns |= dict.fromkeys(next(csv.reader(file), []))
    scratch = out_dir / scratch_name(TABLE_FILE)
    with scratch.open("w", newline="") as merged:
        writer = csv.DictWriter(merged, list(columns), lineterminator="\n", extrasaction="ignore")
        writer.writeheader()
        for name, path in tables.items():
            with path.open(newline="") as file:
                for row in csv.DictReader(file):
                    plot = {"plot": f"{name}/{row['plot']}"} if row.get("plot") else {}
                    writer.writerow({"recording": name} | row | plot)
    scratch.replace(out_dir / TABLE_FILE)


def _main() -> None:
    processes.die_with_parent()
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    tables, home, out_dir = json.load(sys.stdin)
    try:
        outcome = _search(Deployment(tables, Path(home)), Path(out_dir))
    except (InputError, Interrupted) as error:
        outcome = Outcome(complete=False, candidates=None, reason=str(error))
    print(f"\n{json.dumps(outcome)}")


if __name__ == "__main__":
    _main()
