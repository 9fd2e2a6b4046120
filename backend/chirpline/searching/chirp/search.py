"""Searches a bank of chirps over the field. The methods differ in how they turn a chirp into an image."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from chirpline import dispersion, resolution
from chirpline.core.candidate import Candidate
from chirpline.core.stream import Stream, VisibilityStream
from chirpline.searching.caveats import LEAST_COVERAGE
from chirpline.searching.chirp.bank import ChirpBank, RunningSums
from chirpline.searching.chirp.measure import ChirpFit
from chirpline.searching.chunks import ChunkedSearch, Chunking
from chirpline.searching.cleaning import weight_baselines
from chirpline.searching.history import Window
from chirpline.searching.locating import DYNAMIC_RANGE
from chirpline.searching.views import BaselineView, Field, View


class ChirpSearch(ChunkedSearch):
    """Visibilities of the whole band, or of a few sub-bands, in; findings out.

    A subclass gives `imaging_cost` and `brightest`, and may read `stream`, `bank`, `field` and `view`.
    """

    accepts: ClassVar[type[Stream]] = VisibilityStream
    batch = 64
    """How many chirps `brightest` gets at once, at most."""
    bank: ChirpBank
    """The trial sweeps."""
    field: Field
    """The trial directions."""

    def make_view(self, stream: Stream) -> View:
        """How the link's elements see the sky, at the frequency of each step. Pulses are measured with it."""
        return BaselineView(stream, self.field, self.bank.frequencies_hz)

    def brightest(
        self, sums: RunningSums, starts: np.ndarray, ends: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Each chirp's highest S/N and the pixel of `self.field` that has it, and the operations done.

        `starts` and `ends` (step, chirp) are the dumps at which its steps begin and end. `scales` (chirp) is
        one over the noise of one element, summed over them.
        """
        raise NotImplementedError

    def imaging_cost(self, batches: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, int]:
        """The operations for batches of (starts, ends), and the bytes of working memory."""
        raise NotImplementedError

    def snr_share(self, dm: float, width_s: float) -> float:
        """The expected share of a matched filter's S/N on a dedispersed beam: about the root of W over T."""
        dwell_s = dispersion.sweep_s(dm, self.stream) / self.bank.subbands
        return math.sqrt(1.505 * width_s / math.hypot(dwell_s + 0.5 * width_s, 1.62 * width_s))

    def plan(self, stream: Stream) -> Chunking:
        search, band = self.context.search, stream.band
        self.bank = bank = ChirpBank(stream, search, self.options)
        field = Field.searched(stream, search, self.options.pixel_oversampling)
        # A chirp that is tried a little late or early shows its source a little further out or in.
        further = 1 + band.channel_width_hz / band.centre_hz / bank.oversampling
        self.field = replace(field, radius=min(field.radius * further, (1 + field.radius) / 2))
        self.view = self.make_view(stream)
        span = math.ceil(bank.longest + 3 * bank.widest) + 2
        chunking = Chunking(
            length=2 * span,
            before=2 * span,
            after=3 * span,
            slack=span // 2,
            segment=max(span // 4, 4),
            reach=16,
        )
        self._predict(chunking)
        return chunking

    def search(self, window: Window, length: int) -> Iterator[Candidate]:
        for each in (window, window.flagged or window):
            each.writable_valid()
        start, search = window.first + self.chunking.before, self.context.search
        self.view.turn_to(self.stream.time_s(start + length / 2), window.antenna_dumps)
        if self.context.conditioning.excise and isinstance(self.view, BaselineView):
            weight_baselines(window, self.view, window.data.sum(axis=1), math.ceil(self.bank.longest))
        trigger, sums = resolution.trigger_snr(search), RunningSums(window, self.bank)
        own = self.bank.trials(start, start + length, window.first)
        snr, pixels, operations = self._scan(sums, own)
        self.operations += operations + 2 * window.data.size
        if not (snr >= trigger).any():
            return
        # A trigger may be the wing of a pulse that starts in a neighbouring chunk, and that must go first.
        reach = self.chunking.length // 2
        spans = (start - reach, start), (start + length, start + length + reach)
        beside = np.concatenate([self.bank.trials(*span, window.first) for span in spans])
        beside_snr, beside_pixels, operations = self._scan(sums, beside)
        chirps, is_own = np.concatenate([own, beside]), np.arange(len(own) + len(beside)) < len(own)
        snr, pixels = np.concatenate([snr, beside_snr]), np.concatenate([pixels, beside_pixels])
        explained, untouched = np.zeros(len(chirps)), sums
        for _ in range(math.ceil(self.most_fits(length))):
            if not (is_own & (is_open := snr - explained >= trigger)).any():
                break
            best = int(np.where(is_open, snr, 0).argmax())
            fit = ChirpFit(window, sums, self.view, search, chirps[best], self.field.offsets[pixels[best]])
            if (candidate := fit.candidate(untouched)).snr >= search.threshold_snr:
                yield candidate
            leak, sums = fit.remove(), RunningSums(window, self.bank)
            margin = self.bank.dwell(fit.chirp) + 2 * self.bank.widest
            near = (
                is_open
                & (chirps[:, 0] - margin < fit.chirp[:2].sum())
                & (chirps.sum(axis=1) + margin > fit.chirp[0])
            )
            edges = self.bank.edges(chirps[near], window.samples)
            leaked = sums.along(leak, *edges).sum(axis=0) * sums.scales(chirps[near], *edges)
            explained[near] += np.maximum(leaked, 0) + max(candidate.snr, 0) / DYNAMIC_RANGE
            explained[best] = np.inf
            snr[near], pixels[near], again = self._scan(sums, chirps[near])
            operations += again + 2 * window.data.size
        left = chirps[is_own & (snr - explained >= trigger)]
        self.leave_out(window, left[:, 0], self.bank.dwell(left) / self.bank.oversampling + 1)
        self.view.operations += operations

    def _scan(self, sums: RunningSums, chirps: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        snr, pixels, operations = np.zeros(len(chirps), np.float32), np.zeros(len(chirps), np.int32), 0.0
        for rows, starts, ends in self._batches(chirps, sums.samples):
            is_covered = sums.coverage(chirps[rows], starts, ends) >= LEAST_COVERAGE
            if (rows := rows[is_covered]).size:
                starts, ends = (np.ascontiguousarray(edges[:, is_covered]) for edges in (starts, ends))
                snr[rows], pixels[rows], done = self.brightest(
                    sums, starts, ends, sums.scales(chirps[rows], starts, ends)
                )
                operations += done
        return snr, pixels, operations

    def _batches(
        self, chirps: np.ndarray, samples: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Chirps of like length and time go together, since they share most of their edges."""
        grid = self.bank.coarseness(chirps)
        order = np.lexsort((chirps[:, 0], grid))
        for first in range(0, len(order), self.batch):
            rows = order[first : first + self.batch]
            yield rows, *self.bank.edges(chirps[rows], samples, grid[rows])

    def _predict(self, chunking: Chunking) -> None:
        numbers = self.view.numbers * self.bank.subbands
        trials = sum(chunking.length / stride for _, _, stride in self.bank.shapes)
        # A few batches of a typical chunk stand for all: a bank may hold millions of chirps.
        sampled = min(chunking.length, math.ceil(chunking.length * 2e4 / trials))
        chirps = self.bank.trials(chunking.length, chunking.length + sampled, 0)
        batches = [(starts, ends) for _, starts, ends in self._batches(chirps, 2**30)]
        operations, imaging_bytes = self.imaging_cost(batches)
        operations = operations * trials / max(len(chirps), 1) + 2 * numbers * chunking.window
        self.predicted_operations_per_s = operations * self.stream.sample_rate_hz / chunking.length
        pictures = 100 * self.field.about_count + 60 * (self.view.wider or self.field).about_count
        held = 4 * numbers * (chunking.held + 3 * chunking.window)
        self.memory_bytes = held + int(200 * trials) + imaging_bytes + pictures + self.view.memory_bytes
        self.summary = {
            "dm_trials": len({sweep for sweep, _, _ in self.bank.shapes}),
            "pixels": self.field.about_count,
            "images_per_s": trials * self.stream.sample_rate_hz / chunking.length,
        }
