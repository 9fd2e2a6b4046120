"""Candidates as PRESTO's `.singlepulse`."""

import chirpline
from chirpline import Candidate
from chirpline_plugins.sinks.other_tools import PulseList


class SinglePulse(PulseList):
    """Writes `METHOD.singlepulse`: DM, S/N, time, sample, and the width in samples."""

    name = "singlepulse"
    suffix = ".singlepulse"
    header = "# DM      Sigma      Time (s)     Sample    Downfact\n"

    def line(self, candidate: Candidate, sample: int, width_samples: int) -> str:
        pulse = f"{candidate.dm:9.4f} {candidate.snr:7.2f} {candidate.time_s:13.6f}"
        return f"{pulse} {sample:10d} {width_samples:7d}"


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [SinglePulse]
