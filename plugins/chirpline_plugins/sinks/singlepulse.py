"""Candidates as PRESTO's `.singlepulse`, with the `.inf` that it needs beside it."""

from collections.abc import Iterable

import chirpline
from chirpline import Candidate, Findings
from chirpline_plugins.formats import presto
from chirpline_plugins.sinks.files import out_dir, whole_file
from chirpline_plugins.sinks.other_tools import PulseList, beam_radius_deg

_LIVE_MARGIN_S = 60.0  # Pulses are found out of order.


class SinglePulse(PulseList):
    """Writes `METHOD.singlepulse`: DM, S/N, time, sample, and the width in samples."""

    name = "singlepulse"
    suffix = ".singlepulse"
    header = "# DM      Sigma      Time (s)     Sample    Downfact\n"

    def line(self, candidate: Candidate, sample: int, width_samples: int) -> str:
        pulse = f"{candidate.dm:9.4f} {candidate.snr:7.2f} {candidate.time_s:13.6f}"
        return f"{pulse} {sample:10d} {width_samples:7d}"

    def flush(self) -> Iterable[Findings]:
        for method in self.context.search.methods:
            self._describe_series(method, 0.0)
        return super().flush()

    def write(self, candidate: Candidate) -> None:
        self._describe_series(candidate.method, candidate.time_s)
        super().write(candidate)

    def _describe_series(self, method: str, time_s: float) -> None:
        """A live run has no length, so its series is made to reach past each new pulse."""
        stream, path = self._stream, out_dir(self.context) / f"{method}.inf"
        if path.exists() and (stream.duration_s or not time_s):
            return
        text = presto.inf_text(
            method,
            stream,
            telescope=self.context.telescope,
            target=stream.pointing,
            band=self._band,
            samples=round((stream.duration_s or time_s + _LIVE_MARGIN_S) / self._sample_s),
            sample_s=self._sample_s,
            dm=self.context.search.dm_min,
            beam_deg=2 * (beam_radius_deg(stream) or 0),
            note=f"Pulses of DMs up to {self.context.search.dm_max:g}. There is no .dat file.",
        )
        with whole_file(path) as partial:
            partial.write_bytes(text)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [SinglePulse]
