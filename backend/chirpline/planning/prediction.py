"""One method's costs and sensitivity, read off the described stages of its graph."""

import math
from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from typing import Any

from chirpline.config.deployment import Deployment
from chirpline.core.method import Figures
from chirpline.core.options import SearchOptions
from chirpline.core.stream import Stream, VoltageStream
from chirpline.paper import costs
from chirpline.pipeline.graph import Graph, Node

FIGURES = tuple(field.name for field in fields(Figures))
_PAPER_OPTIONS = ("dm_step", "support", "time_oversampling", "pixel_oversampling")


class Prediction:
    """Raises an InputError if the method cannot run on the deployment. `options` replace the method's own."""

    def __init__(self, deployment: Deployment, method: str, **options: Any) -> None:
        self.method = method
        self.deployment = deployment.changed({"search": {"methods": [method]}, "methods": {method: options}})
        self.graph = Graph(self.deployment)
        self.conditioning = [node for node in self.graph.nodes.values() if node.role == "conditioning"]
        self.integrate = self.graph.nodes[f"{method}.integrate"]
        self.search = self.graph.nodes[f"{method}.search"]

    def figures(self) -> dict[str, float | None]:
        """The three figures. One is None if a stage that it covers has no cost model."""
        link = self.integrate.stage.predicted_bytes_per_s
        values = operations_per_s([*self.conditioning, self.integrate]), link, operations_per_s([self.search])
        return dict(zip(FIGURES, map(plain_number, values), strict=True))

    def sizes(self) -> dict[str, float | None]:
        summary = {**self.integrate.stage.summary, **self.search.stage.summary}
        return {name: plain_number(value) for name, value in summary.items()}

    def snr_share(self, dm: float, width_s: float) -> float | None:
        plugin = self.deployment.methods[self.method].plugin
        return plain_number(plugin.snr_share(self.search.stage, dm, width_s))


def operations_per_s(nodes: Iterable[Node]) -> float | None:
    rates = [node.stage.predicted_operations_per_s for node in nodes]
    return None if None in rates else sum(rate or 0.0 for rate in rates)


def plain_number(value: Any) -> float | None:
    """A plugin's number as JSON can hold it."""
    if value is None or not math.isfinite(value):
        return None
    return value if isinstance(value, int) else float(value)


def middle_dm(search: SearchOptions) -> float:
    """The DM that expected S/N is quoted at: the geometric middle of the range, or half of one from zero."""
    return math.sqrt(search.dm_min * search.dm_max) or search.dm_max / 2


def paper_survey(deployment: Deployment, stream: Stream, method: str) -> costs.Survey | None:
    """The deployment in the paper's terms. What it does not set has the value of the paper's table."""
    if not isinstance(stream, VoltageStream) or stream.array.antennas < 2:
        return None
    search, array = deployment.search, stream.array
    survey = costs.Survey(
        antennas=array.antennas,
        bandwidth_hz=stream.band.width_hz,
        centre_hz=stream.band.centre_hz,
        dish_diameter_m=array.dish_diameter_m,
        max_baseline_m=array.max_baseline_m,
        polarisations=stream.polarisations,
        dm_min=search.dm_min,
        dm_max=search.dm_max,
        radius_rad=search.radius_deg and math.radians(search.radius_deg),
    )
    options = deployment.methods[method].options if method in deployment.methods else None
    given: dict[str, Any] = {name: getattr(options, name, None) for name in _PAPER_OPTIONS}
    return replace(survey, **{name: value for name, value in given.items() if value is not None})


def paper_figures(method: str, survey: costs.Survey | None) -> dict[str, float] | None:
    figures = survey and costs.figures(method, survey)
    return asdict(figures) if figures else None
