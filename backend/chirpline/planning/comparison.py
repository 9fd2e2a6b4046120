"""The report of `chirpline compare`: one run of several methods, beside what was predicted of each."""

import csv
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import chirpline
from chirpline.config.deployment import Deployment
from chirpline.core.errors import InputError
from chirpline.core.stream import CorrelatorStream
from chirpline.paper import costs
from chirpline.pipeline.graph import Graph
from chirpline.planning.plan import named_methods
from chirpline.planning.prediction import FIGURES, Prediction, paper_figures, paper_survey

FORMAT_VERSION = 1
_COLUMNS = ("snr", "time_s", "mjd", "dm", "width_s", "az_deg", "el_deg", "ra_deg", "dec_deg")


def compare_methods(
    deployment: Deployment, out_dir: Path, plots: bool = True, overwrite: bool = False
) -> dict[str, Any]:
    """Runs the deployment's methods, or those of the paper's four that can take its source."""
    if not (names := named_methods(deployment)):
        stream = Graph(deployment, search=False).stream
        is_correlated = isinstance(stream, CorrelatorStream)
        names = tuple(name for name in costs.FORMULAS if not (is_correlated and name == "direct-tree"))
    # A comparison replays a recording, so the deployment's alerts must not go out for it.
    sinks = {"csv": True, "plots": plots and "plots" in deployment.sinks()}
    deployment = Deployment(deployment.tables | {"sinks": sinks}, deployment.folder)
    predictions = {name: Prediction(deployment, name) for name in names}
    if predictions[names[0]].graph.live:
        raise InputError("source.kind: `compare` needs a recording. Use `chirpline run` for a live source.")
    result = chirpline.run(
        deployment.changed({"search": {"methods": list(names)}}),
        out_dir,
        overwrite=overwrite,
        progress=sys.stderr.isatty(),
    )
    telemetry = result.telemetry
    with (out_dir / "candidates.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {
        "version": FORMAT_VERSION,
        "complete": result.complete,
        "reason": result.reason or None,
        "sky_s": telemetry["sky_s"],
        "methods": {name: _method(predictions[name], telemetry["methods"][name], rows) for name in names},
    }


def _method(prediction: Prediction, totals: Mapping[str, Any], rows: list[dict[str, str]]) -> dict[str, Any]:
    name = prediction.method
    candidates = [
        {column: float(row[column]) if row[column] else None for column in _COLUMNS}
        for row in rows
        if row["method"] == name
    ]
    return {
        "measured": {figure: totals[figure] for figure in FIGURES},
        "predicted": prediction.figures(),
        "paper": paper_figures(name, paper_survey(prediction.deployment, prediction.graph.stream, name)),
        "cpu_s_per_s": totals["cpu_s_per_s"],
        "samples": totals["samples"],
        "candidates": sorted(candidates, key=lambda candidate: candidate["time_s"] or 0.0),
    }
