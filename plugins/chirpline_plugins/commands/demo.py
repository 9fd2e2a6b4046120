"""`chirpline demo`: simulate, search with the paper's four methods, and show what was found."""

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import chirpline

if TYPE_CHECKING:
    from rich.table import Table

    from chirpline import Candidate, VoltageStream
    from chirpline_plugins.commands.simulation.results import Row

METHODS = ("chirpolator", "chimageator", "fourier-tree", "direct-tree")
_MARKER = ".chirpline-demo"
_FIGURES = {
    "pre_ops_per_s": "operations before the link",
    "link_bytes_per_s": "bytes on the link",
    "post_ops_per_s": "operations after it",
}


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Keep the results, and the recording too, here. By default a new temporary folder.",
        ),
    ] = None,
) -> None:
    """Simulate a recording, search it with four methods, and show the candidates beside the truth."""
    from rich.console import Console

    from chirpline_plugins.commands.simulation.example import EXAMPLE
    from chirpline_plugins.commands.simulation.observation import Observation
    from chirpline_plugins.commands.simulation.results import read_rows

    console = Console(markup=False, highlight=False)
    folder = _own_folder(out)
    observation = Observation(chirpline.load_deployment(EXAMPLE, methods=METHODS))
    stream, results = observation.stream, folder / "results"
    console.print(
        f"Simulating {len(observation.truth)} pulses in {stream.duration_s:g} s of {stream.array.antennas} "
        f"antennas, {stream.band.width_hz / 1e6:g} MHz wide at {stream.band.centre_hz / 1e6:g} MHz."
    )
    with tempfile.TemporaryDirectory() as scratch:
        path = observation.write_recording(
            Path(scratch) if out is None else folder / "recording", overwrite=True
        )
        console.print("Searching. The first search on a machine also compiles its kernels.")
        chirpline.run(chirpline.load_deployment(path), results, overwrite=True)

    rows = read_rows(results)
    matches = [
        {method: _match(pulse, method, rows, stream) for method in METHODS} for pulse in observation.truth
    ]
    console.print(_pulse_table(observation.truth, matches))
    console.print(_figure_table(json.loads((results / "telemetry.json").read_text())["methods"]))
    found = sum(row is not None for match in matches for row in match.values())
    console.print(f"Candidates that match no pulse: {len(rows) - found}.")
    console.print(f"Candidates, their plots and the telemetry are in {results}", soft_wrap=True)
    if missed := len(METHODS) * len(matches) - found:
        raise chirpline.RunError(f"{missed} of the detections are missing. This installation is at fault.")


def _own_folder(out: Path | None) -> Path:
    """A folder in which the demo can replace nothing but an earlier demo."""
    from chirpline_plugins.commands.simulation.observation import make_folder

    if out is None:
        return Path(tempfile.mkdtemp(prefix="chirpline-demo-"))
    make_folder(out)
    if not (out / _MARKER).exists() and any((out / name).exists() for name in ("recording", "results")):
        raise chirpline.InputError(
            f"{out} has a recording or results that are no demo's. Give another --out."
        )
    (out / _MARKER).touch()
    return out


def _match(pulse: "Candidate", method: str, rows: list["Row"], stream: "VoltageStream") -> "Row | None":
    """The brightest candidate near a pulse, as near as the coarsest of the methods can tell."""
    from chirpline import dispersion, sky

    beam_deg = 57.3 * sky.LIGHT_M_PER_S / stream.band.centre_hz / stream.array.max_baseline_m
    near = [
        row
        for row in rows
        if row["method"] == method
        and abs(row["time_s"] - pulse.time_s) < dispersion.sweep_s(pulse.dm, stream) / 2
        and abs(row["dm"] - pulse.dm) < pulse.dm / 2
        and _error_deg(pulse, row) < beam_deg
    ]
    return max(near, key=lambda row: row["snr"], default=None)


def _error_deg(pulse: "Candidate", row: "Row") -> float:
    from chirpline import sky

    assert pulse.ra_deg is not None and pulse.dec_deg is not None
    return sky.separation_deg((pulse.ra_deg, pulse.dec_deg), (row["ra_deg"], row["dec_deg"]))


def _pulse_table(truth: list["Candidate"], matches: list[dict[str, "Row | None"]]) -> "Table":
    from chirpline_plugins.commands.simulation.results import measured, table

    def cells(row: "Row") -> list[str]:
        forms = {"snr": ".1f", "time_s": ".4f", "dm": ".1f", "ra_deg": ".3f", "dec_deg": ".3f"}
        return [format(row[key], form) for key, form in forms.items()]

    shown = table("Found beside the truth", "", "S/N", "time (s)", "DM", "RA (deg)", "Dec (deg)", "off (')")
    for pulse, match in zip(truth, matches, strict=True):
        shown.add_row("truth", *cells(measured(pulse)), style="bold")
        for method, row in match.items():
            shown.add_row(
                method, *([*cells(row), f"{60 * _error_deg(pulse, row):.1f}"] if row else ["missed"])
            )
        shown.add_section()
    shown.caption = (
        "The true S/N is a perfect coherent search's. The first two methods sum over a pulse's whole sweep, "
        "which costs S/N and saves data."
    )
    return shown


def _figure_table(methods: dict[str, Any]) -> "Table":
    from chirpline_plugins.commands.simulation.results import table

    shown = table("What each method cost, per second of sky", "", *_FIGURES.values())
    for method in METHODS:
        shown.add_row(method, *(f"{methods[method][key]:.2e}" for key in _FIGURES))
    return shown
