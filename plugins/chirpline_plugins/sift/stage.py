"""Holds candidates until all of their neighbours have come, and keeps those that no brighter one explains."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chirpline import Candidate, CandidateStream, Findings, Stage, dispersion
from chirpline_plugins.sift.coordinates import with_coordinates
from chirpline_plugins.sift.known import KnownSources
from chirpline_plugins.sift.response import FREQUENCIES, Response

_ALLOWANCE = 1.3  # on the S/N that a brighter pulse should leave in another trial
_DYNAMIC_RANGE = 100.0
_COMPARED_AT_ONCE = 32


class Sift(Stage):
    """Findings of one method in; the same out, in order of time, without those that a brighter one explains.

    Any brighter neighbour may explain a candidate, whether or not it is kept itself. So the verdict depends
    only on what lies within `reach`, and not on where the run started or how it was cut up.
    """

    name = "sift"
    accepts = CandidateStream

    def describe(self, stream: CandidateStream) -> CandidateStream:
        self._stream, search = stream, self.context.search
        self._response = Response(stream, search)
        self._known = (
            KnownSources(self.context.folder / search.catalogue, stream) if search.catalogue else None
        )
        self._reach_s = 1.5 * dispersion.sweep_s(search.dm_max, stream) + 6 * search.max_width_s
        self._held: list[Candidate] = []
        self._until_s = -math.inf
        self.history_s = self._reach_s
        return stream

    def process(self, block: Findings) -> Iterator[Findings]:
        self._held += block.candidates
        yield self._settle(max(block.until_s - self._reach_s, self._until_s))

    def flush(self) -> Iterator[Findings]:
        yield self._settle(math.inf)

    def _settle(self, until_s: float) -> Findings:
        self._held.sort(key=lambda held: (-held.snr, held.time_s, held.dm))
        table = self._response.table(self._held)
        kept = []
        for index, candidate in enumerate(self._held):
            if self._until_s <= candidate.time_s < until_s:
                is_merged = self._is_explained(table[index], table[:index])
                self.counters["merged" if is_merged else "rejected" if candidate.rejected else "kept"] += 1
                kept += [] if is_merged else [self._completed(candidate, table[index])]
        self._held = [held for held in self._held if held.time_s >= until_s - self._reach_s]
        self._until_s = until_s
        return Findings(tuple(sorted(kept, key=lambda candidate: candidate.time_s)), until_s)

    def _is_explained(self, row: np.ndarray, brighter: np.ndarray) -> bool:
        brighter = brighter[abs(brighter["time_s"] - row["time_s"]) <= self._reach_s]
        margin = 0.6 * self.context.search.threshold_snr
        for start in range(0, len(brighter), _COMPARED_AT_ONCE):
            others = brighter[start : start + _COMPARED_AT_ONCE]
            self.operations += len(others) * FREQUENCIES
            overlap, share = self._response.overlap(row, others), self._response.position_share(row, others)
            leak = np.maximum(overlap * share, (overlap > 1e-4) / _DYNAMIC_RANGE)
            if (row["snr"] < _ALLOWANCE * leak * others["snr"] + margin * (leak > 0)).any():
                return True
        return False

    def _completed(self, candidate: Candidate, row: np.ndarray) -> Candidate:
        candidate = replace(candidate, method=self.context.method, injected=self._is_injected(row))
        candidate = with_coordinates(candidate, self.context.stream_at(self._stream, candidate.time_s))
        return replace(candidate, known_source=self._known.match(candidate)) if self._known else candidate

    def _is_injected(self, row: np.ndarray) -> bool:
        """Whether an injected pulse could give a good part of this candidate's S/N."""
        time_s = float(row["time_s"])
        pulses = self._response.table(self.context.injected(time_s - self._reach_s, time_s + self._reach_s))
        shares = self._response.overlap(row, pulses) * self._response.position_share(row, pulses)
        return bool((shares * pulses["snr"] > 0.2 * row["snr"]).any())
