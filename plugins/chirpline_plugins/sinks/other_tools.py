"""What the formats of other programs share."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

from pydantic import Field

import chirpline
from chirpline import (
    Band,
    Candidate,
    Context,
    Findings,
    Sink,
    Stream,
    VoltageStream,
    dispersion,
    resolution,
    sky,
)
from chirpline_plugins.sinks.files import Journal, out_dir
from chirpline_plugins.sinks.table import MEASURED

SAMPLES_A_WIDTH = 4


def best_values(candidate: Candidate) -> Candidate:
    """The candidate with its refined values, if it was confirmed."""
    if candidate.columns.get("refined_status") != "confirmed":
        return candidate
    values: dict[str, Any] = {column: candidate.columns[f"refined_{column}"] for column in MEASURED[1:]}
    return replace(candidate, **values)


def search_error_deg(candidate: Candidate, stream: Stream) -> float | None:
    """How far off a search's position can be, or None for a single beam."""
    if stream.array is None or not stream.array.max_baseline_m:
        return None
    radius = 0.5 * sky.LIGHT_M_PER_S / stream.band.centre_hz / stream.array.max_baseline_m
    if candidate.width_s is None:  # a whole-band method's error in time moves the source along its radius
        radius += (
            0.15 * stream.band.width_hz / stream.band.centre_hz * math.hypot(*candidate.offset or (0, 0))
        )
    return math.degrees(radius)


def spectra_per_sample(channelised: Stream, min_width_s: float) -> int:
    """How many spectra make one sample of a beam's time series by default."""
    return max(1, int(min_width_s / SAMPLES_A_WIDTH * channelised.sample_rate_hz + 1e-6))


def beam_radius_deg(stream: Stream) -> float | None:
    """Of the synthesised beam, or of the one beam that a file's header describes."""
    if stream.array is None:
        return float(stream.labels.get("beam_deg") or 0) / 2 or None
    size_m = max(stream.array.max_baseline_m, stream.array.dish_diameter_m)
    return math.degrees(0.5 * sky.LIGHT_M_PER_S / stream.band.centre_hz / size_m)


def _series_grid(stream: Stream, context: Context) -> tuple[float, Band]:
    """The sample time and channels of a filterbank source, or else of `chirpline beam`."""
    if stream.array is None or getattr(stream, "of_visibilities", False):
        return 1 / stream.sample_rate_hz, stream.band
    split = resolution.channel_split(stream.becomes(VoltageStream), context)
    channelised = stream.decimated(split)
    sample_s = spectra_per_sample(channelised, context.search.min_width_s) / channelised.sample_rate_hz
    return sample_s, replace(stream.band, channels=stream.band.channels * split)


class ListOptions(chirpline.Options):
    """Describes the filterbank file or time series that the list is to be read with."""

    sample_s: float | None = Field(None, ge=1e-9, le=1e3)
    """The sample time to count in. By default a filterbank file's own, or else that of `chirpline beam`."""
    reference_mhz: float | None = Field(None, ge=1e-3, le=1e6)
    """The frequency that times refer to. By default the centre of the highest channel."""


class PulseList(Sink):
    """A text file for each method, with a line a pulse. It cannot mark injected ones, so it omits them."""

    Options = ListOptions
    suffix: ClassVar[str]
    header: ClassVar[str] = ""

    def line(self, candidate: Candidate, sample: int, width_samples: int) -> str:
        """The line of a candidate whose time is at the reference frequency."""
        raise NotImplementedError

    def describe(self, stream: Any) -> Stream:
        self._stream, options = stream, self.options
        self._journals: dict[str, Journal] = {}
        sample_s, self._band = _series_grid(stream, self.context)
        reference_hz = float(self._band.frequencies_hz[-1]) if stream.array else stream.top_hz
        self._sample_s = options.sample_s or sample_s
        self._reference_hz = options.reference_mhz * 1e6 if options.reference_mhz else reference_hz
        return stream

    def process(self, block: Findings) -> Iterable[Findings]:
        for method in self.context.search.methods:
            self._journal(method)
        return super().process(block)

    def flush(self) -> Iterable[Findings]:
        return self.process(Findings((), math.inf))

    def write(self, candidate: Candidate) -> None:
        if candidate.injected:
            self.counters["injected_omitted"] += 1
            return
        best = best_values(candidate)
        time_s = best.time_s + dispersion.delay_s(best.dm, self._reference_hz, self._stream.top_hz)
        width_samples = max(1, round((best.width_s or 0) / self._sample_s))
        line = self.line(replace(best, time_s=time_s), max(0, round(time_s / self._sample_s)), width_samples)
        self.counters["rows"] += self._journal(candidate.method).append([line + "\n"])

    def _journal(self, method: str) -> Journal:
        if method not in self._journals:
            self._journals[method] = Journal(out_dir(self.context) / f"{method}{self.suffix}", self.header)
        return self._journals[method]
