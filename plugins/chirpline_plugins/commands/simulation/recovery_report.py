"""Completeness and recovered S/N in bins: as a document, as tables and as a figure."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table

import chirpline
from chirpline_plugins.commands.simulation.recovery import Recovery
from chirpline_plugins.commands.simulation.results import Row, table

VERSION = 1
LABELS = {
    "snr": "injected S/N",
    "dm": "DM",
    "width_s": "width (s)",
    "offset_deg": "offset (deg)",
    "scattering_s": "scattering (s)",
    "fwhm_mhz": "FWHM (MHz)",
}


def document(recovery: Recovery) -> dict[str, Any]:
    inner_deg, outer_deg = recovery.schedule.offset_deg
    edges = {
        "snr": np.geomspace(*recovery.schedule.snr, 7),
        "dm": np.linspace(*recovery.schedule.dm, 5),
        "width_s": np.geomspace(*recovery.schedule.width_s, 5),
        "offset_deg": np.sqrt(np.linspace(inner_deg**2, outer_deg**2, 5)),  # equal areas
    }
    if recovery.schedule.scattering_s[1]:
        edges["scattering_s"] = np.linspace(*recovery.schedule.scattering_s, 5)
    if recovery.schedule.fwhm_mhz:
        edges["fwhm_mhz"] = np.geomspace(*recovery.schedule.fwhm_mhz, 5)
    methods = {
        method: _totals(recovery.pulses, method)
        | {"other_candidates": recovery.others[method]}
        | {"bins": {key: list(_bins(recovery.pulses, method, key, edges[key])) for key in edges}}
        for method in recovery.methods
    }
    return {
        "format": "chirpline-completeness",
        "version": VERSION,
        "chirpline": chirpline.__version__,
        "passes": recovery.passes,
        "methods": methods,
        "pulses": recovery.pulses,
    }


def _bins(pulses: list[Row], method: str, key: str, edges: np.ndarray) -> Iterator[dict[str, Any]]:
    if math.isclose(edges[0], edges[-1]):
        edges = edges[[0, -1]]
    places = np.searchsorted(edges[1:-1], [pulse[key] for pulse in pulses], side="right")
    for place in range(len(edges) - 1):
        members = [pulse for pulse, own in zip(pulses, places, strict=True) if own == place]
        yield {"low": float(edges[place]), "high": float(edges[place + 1])} | _totals(members, method)


def _totals(pulses: list[Row], method: str) -> dict[str, Any]:
    found = [(pulse["snr"], row) for pulse in pulses if (row := pulse["found"][method])]

    def mean_share(column: str) -> float | None:
        shares = [row[column] / snr for snr, row in found if row.get(column) is not None]
        return sum(shares) / len(shares) if shares else None

    return {
        "injected": len(pulses),
        "found": len(found),
        "completeness": len(found) / len(pulses) if pulses else None,
        "completeness_interval": _wilson(len(found), len(pulses)),
        "snr_share": mean_share("snr"),
        "refined_snr_share": mean_share("refined_snr"),
    }


def _wilson(found: int, count: int) -> list[float]:
    """Wilson's one-sigma interval for a share, which stays honest at none and at all."""
    middle = (found + 0.5) / (count + 1)
    half = math.sqrt(found * (count - found) / max(count, 1) + 0.25) / (count + 1)
    return [max(middle - half, 0.0), min(middle + half, 1.0)]


def tables(report: dict[str, Any]) -> Iterator[Table]:
    for method, totals in report["methods"].items():
        shares = {"completeness": "completeness", "snr_share": "S/N share"}
        if totals["refined_snr_share"] is not None:
            shares["refined_snr_share"] = "refined"
        shown = table(method, "against", "from", "to", "found", *shares.values())
        for key, parts in (*totals["bins"].items(), ("all", [totals])):
            for place, part in enumerate(parts):
                shown.add_row(
                    "" if place else LABELS.get(key, key),
                    *(f"{part[edge]:.3g}" if edge in part else "" for edge in ("low", "high")),
                    f"{part['found']} of {part['injected']}",
                    *("" if part[share] is None else f"{part[share]:.2f}" for share in shares),
                )
            shown.add_section()
        shown.caption = (
            f"Candidates that match no injected pulse, over all passes: {totals['other_candidates']}."
        )
        yield shown


def draw(report: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    keys = list(next(iter(report["methods"].values()))["bins"])
    figure = Figure(figsize=(1 + 3 * len(keys), 6), layout="constrained")
    axes = figure.subplots(2, len(keys), sharex="col", sharey="row")
    for key, above, below in zip(keys, *axes, strict=True):
        logarithmic = key in ("snr", "width_s", "fwhm_mhz")
        unit, label = 1e3 if key.endswith("_s") else 1.0, LABELS[key].replace("(s)", "(ms)")
        for index, (method, totals) in enumerate(report["methods"].items()):
            bins, colour = [part for part in totals["bins"][key] if part["injected"]], f"C{index}"
            ends = unit * np.array([[part["low"], part["high"]] for part in bins])
            middles = np.sqrt(ends.prod(axis=1)) if logarithmic else ends.mean(axis=1)
            above.plot(middles, [part["completeness"] for part in bins], "o-", color=colour, label=method)
            intervals = np.array([part["completeness_interval"] for part in bins])
            above.fill_between(middles, *intervals.T, color=colour, alpha=0.15, linewidth=0)
            found = [(p[key], row["snr"] / p["snr"]) for p in report["pulses"] if (row := p["found"][method])]
            below.plot([unit * x for x, _ in found], [y for _, y in found], ".", color=colour, alpha=0.3)
            below.plot(middles, np.array([part["snr_share"] for part in bins], float), "o-", color=colour)
        if logarithmic:
            below.set_xscale("log")
            below.xaxis.set_major_formatter("{x:g}")
            below.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 1)))
        below.set_xlabel(label)
        above.grid(alpha=0.3)
        below.grid(alpha=0.3)
    axes[0, 0].set(ylabel="share found", ylim=(-0.03, 1.03))
    axes[1, 0].set(ylabel="recovered / injected S/N", ylim=(0, None))
    for text in axes[0, 0].legend().get_texts():
        text.set_parse_math(False)
    figure.suptitle(f"Recovery of {len(report['pulses'])} injected pulses")
    figure.savefig(path, dpi=100)
