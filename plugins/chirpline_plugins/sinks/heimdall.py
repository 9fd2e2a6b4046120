"""Candidates as Heimdall's `.cand`."""

import math

import chirpline
from chirpline import Candidate
from chirpline_plugins.sinks.other_tools import PulseList


class Heimdall(PulseList):
    """Writes `METHOD.cand`: S/N, sample, time, log2 of the width, DM trial, DM, members, first, last."""

    name = "heimdall"
    suffix = ".cand"

    def line(self, candidate: Candidate, sample: int, width_samples: int) -> str:
        first = sample - width_samples // 2
        place = f"{candidate.snr:.2f}", sample, f"{candidate.time_s:.7f}", round(math.log2(width_samples))
        # The sifter keeps no count of trials or members.
        rest = 0, f"{candidate.dm:.8g}", 1, max(first, 0), max(first + width_samples - 1, 0)
        return "\t".join(map(str, (*place, *rest)))


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Heimdall]
