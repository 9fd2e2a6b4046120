"""A view of a run as text, for `chirpline top`."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from chirpline.monitor.rates import Rates
from chirpline.monitor.verdict import ENDED
from chirpline.monitor.watcher import View
from chirpline.telemetry.snapshot import Snapshot

_STYLES = {"good": "bold green", "warning": "bold yellow", "bad": "bold red", "idle": "bold"}
_SETTLED_POINTS = 2
_LONGEST_WAIT_S = 10.0
_PIPE_COLUMNS = 200


def show(views: Iterator[View], once: bool) -> None:
    """Redraw until the run ends or Ctrl-C. Anything but a terminal gets one table."""
    console = Console()
    if not console.is_terminal:
        console.width = _PIPE_COLUMNS
    with suppress(KeyboardInterrupt):
        if once or not console.is_terminal:
            console.print(render(_settled(views)))
            return
        view = next(views)
        with Live(render(view), console=console, auto_refresh=False) as live:
            while not _ended(view):
                live.update(render(view := next(views)), refresh=True)


def render(view: View) -> RenderableType:
    verdict, snapshot, rates = view["verdict"], view["snapshot"], view["rates"]
    parts: list[RenderableType] = [
        _plain(f"{verdict['title']}. {verdict['detail']}", _STYLES[verdict["level"]])
    ]
    if snapshot is None or rates is None:
        return Group(*parts)
    found = rates["bottleneck"]
    bottleneck = f"{found['stage']} ({found['text']})" if found else "none, as no stage has work"
    summary = (
        f"{snapshot['telescope'] or 'Run'}: "
        f"{snapshot['sky_s']:.1f} s of sky in {snapshot['elapsed_s']:.0f} s, "
        f"{snapshot['restarts']} restarts, {_short(rates['memory_bytes'])}B of memory"
    )
    parts += [_plain(f"Bottleneck: {bottleneck}", "bold"), _plain(summary)]
    if counters := snapshot["stages"].get("source", {"counters": {}})["counters"]:
        parts.append(_plain("Source: " + ", ".join(f"{key} {count:,.0f}" for key, count in counters.items())))
    return Group(*parts, "", _stages(snapshot, rates), "", _methods(snapshot))


def _ended(view: View) -> bool:
    return view["snapshot"] is not None and view["snapshot"]["state"] in ENDED


def _settled(views: Iterator[View]) -> View:
    """The first view whose rates are recent ones, or that says why there will be none."""
    deadline_s = time.monotonic() + _LONGEST_WAIT_S
    return next(
        view
        for view in views
        if len(view["history"]["elapsed_s"]) > _SETTLED_POINTS
        or view["verdict"]["level"] == "bad"
        or _ended(view)
        or time.monotonic() > deadline_s
    )


def _stages(snapshot: Snapshot, rates: Rates) -> Table:
    table = _table(
        "stage", "n", "busy", "wait", "block", "B/s", "op/s", "queue", "lag s", "mem B", "drop", "rst"
    )
    for name, stage in snapshot["stages"].items():
        own = rates["stages"][name]
        inputs = [link for link in snapshot["links"] if link["receiver"] == name and link["queue_limit"]]
        fullest = max(inputs, key=lambda link: link["queue_depth"], default=None)
        lost = stage["state"] in ("failed", "restarting")
        cells = [
            f"{name} ({stage['state']})" if lost else name,
            str(len(stage["workers"])),
            *(f"{share:.0%}" for share in (own["busy"], own["waiting"], own["blocked"])),
            _short(own["bytes_per_s"]),
            _short(own["operations_per_s"]),
            f"{fullest['queue_depth']}/{fullest['queue_limit']}" if fullest else "-",
            f"{stage['latency_s']:.2f}",
            _short(stage["memory_bytes"]),
            str(stage["drops"]),
            str(stage["restarts"]),
        ]
        slowest = rates["bottleneck"] and rates["bottleneck"]["stage"] == name
        table.add_row(*map(_plain, cells), style="red" if lost else "bold yellow" if slowest else None)
    return table


def _methods(snapshot: Snapshot) -> Table:
    table = _table(
        "method", "real time", "pre op/s", "link B/s", "post op/s", "searched", "masked", "dropped", "found"
    )
    for name, method in snapshot["methods"].items():
        samples = method["samples"]
        counts = samples["searched"], samples["masked"], samples["dropped"]
        figures: Sequence[float] = (
            method["pre_ops_per_s"],
            method["link_bytes_per_s"],
            method["post_ops_per_s"],
        )
        cells = [
            name,
            f"{method['real_time_factor']:.2f}x",
            *map(_short, figures),
            *(f"{count / max(samples['received'], 1):.2%}" for count in counts),
            str(method["candidates"]),
        ]
        table.add_row(*map(_plain, cells))
    return table


def _table(first: str, *headings: str) -> Table:
    table = Table(box=None, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column(first, overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _plain(text: str, style: str = "") -> Text:
    """Neither markup nor escape sequences in a name take effect."""
    return Text("".join(letter if letter.isprintable() else " " for letter in text).rstrip(), style)


def _short(value: float) -> str:
    value = float(f"{value:.3g}")
    power = min(int(math.log10(max(value, 1)) // 3), 5)
    return f"{value / 1000**power:.3g}{' kMGTP'[power]}".strip()
