"""A PNG for each candidate."""

import gc
import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

import chirpline
from chirpline import Findings, Sink, Stream
from chirpline_plugins.sinks.disk_budget import DiskBudget
from chirpline_plugins.sinks.files import out_dir, whole_file
from chirpline_plugins.sinks.rate_limit import RateLimit
from chirpline_plugins.sinks.table import plot_path


class PlotOptions(chirpline.Options):
    """The `[sinks.plots]` table."""

    max_per_s: float = Field(2.0, gt=0, le=1e6)
    """Rate limit for each method, in plots per second of data, averaged over 20 s."""
    max_gb: float = Field(10.0, gt=0)
    """The disk budget: no plot is drawn while `plots/` holds this much."""


class Plots(Sink):
    """Draws each candidate as `plots/NAME.png`."""

    name = "plots"
    Options = PlotOptions

    def describe(self, stream: Any) -> Stream:
        self._stream = stream
        self._rate_limit = RateLimit(self.options.max_per_s)
        folder = (self.context.out_dir or Path()) / "plots"
        self._budget = DiskBudget([folder], self.options.max_gb, "sinks.plots.max_gb")
        return stream

    def status(self) -> Mapping[str, Any]:
        return self._budget.status()

    def process(self, block: Findings) -> Iterable[Findings]:
        kept = [candidate for candidate in block.candidates if candidate.rejected is None]
        granted = self._rate_limit.grant(kept)
        for candidate in granted:
            from chirpline_plugins.sinks.figure import draw  # matplotlib is slow to load

            if not self._budget.has_room():
                self.counters["plots_over_budget"] += 1
            elif not (path := out_dir(self.context) / plot_path(candidate)).exists():
                stream = self.context.stream_at(self._stream, candidate.time_s)
                with whole_file(path) as partial:
                    draw(candidate, stream, self.context.telescope, partial)
                gc.collect()  # a figure is a cycle
                self._budget.add(path)
                self.counters["plots"] += 1
        if skipped := len(kept) - len(granted):
            if not self.counters["plots_skipped"]:
                logging.getLogger("chirpline").warning(
                    "Candidates come faster than sinks.plots.max_per_s, so some have a row but no plot."
                )
            self.counters["plots_skipped"] += skipped
        return ()


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Plots]
