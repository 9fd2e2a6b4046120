"""Follows a run through its folder, or through its web server."""

import http.client
import json
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from chirpline.core.errors import InputError, RunError
from chirpline.monitor.files import LARGEST_FILE_BYTES, read_snapshot
from chirpline.monitor.server import split_address
from chirpline.monitor.watcher import VIEW_VERSION, View, Watcher
from chirpline.telemetry.snapshot import STATUS_FILE, STATUS_PERIOD_S

_TIMEOUT_S = 10.0


def attach(target: str) -> Iterator[View]:
    """Views of a run without end, about two a second."""
    if Path(target).is_dir():
        return _from_folder(Path(target))
    if target.startswith(("http://", "https://")):
        return _from_server(target.rstrip("/"))
    try:
        host, port = split_address(target)
    except ValueError:
        raise InputError(
            f"{target} is neither a folder nor an address. Give a run's --out folder or --monitor address."
        ) from None
    return _from_server(f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}")


def _from_folder(folder: Path) -> Iterator[View]:
    if read_snapshot(folder) is None:
        raise InputError(f"{folder} has no {STATUS_FILE}. Give the --out folder of a run that has started.")
    watcher = Watcher(folder)
    while True:
        yield watcher.look()
        time.sleep(STATUS_PERIOD_S)


def _from_server(url: str) -> Iterator[View]:
    try:
        view = _fetch(f"{url}/view")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"No run answers at {url}: {getattr(error, 'reason', error)}. "
            "Start one with --monitor, or give its --out folder."
        ) from error
    while True:
        yield view
        try:
            view = _fetch(f"{url}/view?after={view['serial']}")
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise RunError(f"The run at {url} no longer answers. See its log.") from error


def _fetch(url: str) -> View:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=_TIMEOUT_S) as reply:
        view = json.loads(reply.read(2 * LARGEST_FILE_BYTES))
    if (
        not isinstance(view, dict)
        or view.get("version") != VIEW_VERSION
        or View.__required_keys__ - set(view)
    ):
        raise ValueError("what answers is not this version of Chirpline")
    return cast(View, view)
