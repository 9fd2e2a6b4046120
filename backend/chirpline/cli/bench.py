"""`chirpline bench`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from chirpline.cli.arguments import AsJson, Overwrite, check_output


def bench(
    as_json: AsJson = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the JSON here.")] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run this suite, not all. Repeatable.")
    ] = None,
    overwrite: Overwrite = False,
    against: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Another installed chirpline, to do the jobs too.")
    ] = None,
) -> None:
    """Time kernels, transport and whole pipelines, each beside its peer. All of it takes 15 minutes."""
    from chirpline.bench import run

    if out is not None:
        check_output(out, overwrite, makes_folder=False)
    report = run(only or (), against)
    text = json.dumps(report, indent=2)
    if as_json:
        print(text)
    else:
        _show(report)
    if out is not None:
        out.write_text(text + "\n")


def _show(report: dict[str, Any]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    rate, peer_rate, ratio = (Column(title, justify="right") for title in ("rate", "its rate", "ratio"))
    table = Table("job", rate, "unit", "peer", peer_rate, ratio, "target", box=None, pad_edge=False)
    for result in report["results"]:
        table.add_row(
            result["name"],
            _figure(result["rate"]),
            result["unit"],
            result["peer"],
            _figure(result["peer_rate"]),
            _figure(result["ratio"]),
            _verdict(result["ratio"], result["target"]),
        )
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200  # one line a result, for grep
    console.print(f"CPU:  {report['cpu']}\nBLAS: {report['blas']}\n", table)


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


def _verdict(ratio: float | None, target: float | None) -> str:
    if ratio is None or target is None:
        return ""
    return f"{target:.3g} {'met' if ratio >= target else 'MISSED'}"
