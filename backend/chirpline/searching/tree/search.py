"""Tree dedispersion and boxcars on every pixel's dynamic spectrum."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from chirpline import dispersion, resolution
from chirpline.core.candidate import Candidate
from chirpline.core.errors import InputError
from chirpline.core.stream import SpectrumStream, Stream
from chirpline.kernels.tree import Peaks, Tree
from chirpline.searching.caveats import LEAST_COVERAGE
from chirpline.searching.chunks import ChunkedSearch, Chunking
from chirpline.searching.cleaning import Cleaning
from chirpline.searching.history import Window
from chirpline.searching.threads import sum_over_threads
from chirpline.searching.tree import sideband
from chirpline.searching.tree.climbing import climbed, coarse_share
from chirpline.searching.tree.tracks import FEWEST_CHANNELS_FOR_PARTS
from chirpline.searching.tree.triggers import TRIGGER, TriggerQueue
from chirpline.searching.views import BaselineView, BeamView, Field, View

_SHORTEST_CHUNK = 192
_SHORTEST_WIDE_CHUNK = 512  # where pixels far outnumber the link's elements, whose history is then cheap
_CLIMBS_A_FIT = 20
_NOISE_MARGIN = 8  # the parts of the band and the edges of masks give four times the whole band's triggers
_TRIAL_TIMES_AT_ONCE = 4 << 20
_MOST_TREE_ROWS = 3e7
_PART_DEPTHS = 2, 3  # quarters and eighths of the band: with the whole, they trigger on any part
_SWEEPS_A_BOXCAR = 4
_PART_MARGIN = 0.5  # sigmas more for a part to trigger, since it has further trials to pay for
_BOXCAR_SHARE = 0.94  # of a matched filter's S/N, on a Gaussian pulse


@dataclass(frozen=True)
class Tier:
    """A range of sweeps, searched on sums of `factor` dumps. Where smearing within a channel is wide, finer
    steps in time and DM would add only cost. Sweeps, widths and times are in those sums."""

    factor: int
    first_sweep: int
    last_sweep: int
    widths: tuple[int, ...]
    fractions: np.ndarray

    @property
    def trials(self) -> int:
        """Of the whole band."""
        return self.last_sweep - self.first_sweep + 1

    def times_at_once(self, is_masked: bool) -> int:
        """A mask that changes with time needs a plane of noise, which limits the length of a pass."""
        most = _TRIAL_TIMES_AT_ONCE * (1 if is_masked else 32) // self.tree.trials
        return max(most, 4 * self.widths[-1], 1024)

    @cached_property
    def tree(self) -> Tree:
        return _planned_tree(self.fractions.tobytes(), self.first_sweep, self.last_sweep)

    @cached_property
    def widest(self) -> np.ndarray:
        """The longest boxcar of each trial. A boxcar needs sweeps no closer than a quarter of its length."""
        _, firsts, band_of = np.unique(self.tree.bands, return_index=True, return_inverse=True, axis=0)
        ranks = np.arange(self.tree.trials) - firsts[band_of]
        return np.minimum(
            np.where(ranks, _SWEEPS_A_BOXCAR * (ranks & -ranks), self.widths[-1]), self.widths[-1]
        )

    def spans(self, times: int, is_masked: bool = False) -> Iterator[tuple[int, int]]:
        """The first time, and the number of dedispersed samples, of each pass over `times` boxcar starts."""
        for first in range(0, times, most := self.times_at_once(is_masked)):
            yield first, min(most, times - first) + self.widths[-1] - 1


class TreeSearch(ChunkedSearch):
    """Spectra of one wide beam, or of tied-array beams on the field's pixels, in; findings out.

    A subclass that makes its pixels after the link overrides `make_view` and the methods about pixels.
    """

    accepts: ClassVar[type[Stream]] = SpectrumStream
    pixels: int
    """About how many `pixel_field` has."""

    def make_view(self, stream: Any) -> View:
        """How the link's elements see the sky. Pulses are measured with it."""
        return BeamView(stream, self.searched_field(stream)) if stream.tied else View(stream)

    def searched_field(self, stream: Stream) -> Field:
        return Field.searched(stream, self.context.search, getattr(self.options, "pixel_oversampling", None))

    def pixel_field(self) -> Field | None:
        """The pixels to trigger on. If they are coarser than the view's, faint peaks are climbed."""
        return self.view.field

    def pixel_spectra(
        self, dumps: np.ndarray, starts: np.ndarray, stops: np.ndarray
    ) -> Iterable[tuple[Any, np.ndarray]]:
        """Batches of pixel numbers, each with their spectra (pixel, channel, time).

        `dumps` is (element, channel, part, time). A channel is read only from `starts` to `stops`.
        """
        return [(range(len(dumps)), dumps[:, :, 0])]

    def pixel_sigma(self) -> float:
        """The noise of one unmasked sample of those spectra."""
        return 1.0

    def imaging_cost(self, window_samples: int) -> tuple[int, float, int]:
        """Real numbers in a channel's dump; operations to image them; bytes of working memory."""
        return self.pixels, 0.0, 0

    def snr_share(self, dm: float, width_s: float) -> float:
        """The expected share of a matched filter's S/N on the same beam."""
        band = self.stream.band
        blur_s2 = (
            self.stream.sample_rate_hz**-2
            + dispersion.smear_s(dm - self.stream.coherent_dm, band.centre_hz, band.channel_width_hz) ** 2
        )
        return _BOXCAR_SHARE * (1 + blur_s2 / 12 / (width_s / resolution.FWHM_SIGMAS) ** 2) ** -0.25

    def plan(self, stream: Stream) -> Chunking:
        self.view = self.make_view(stream)
        self._field = field = self.pixel_field()
        self.pixels = field.about_count if field else 1
        self.threaded = self.pixels > 1
        self._least_snr = resolution.trigger_snr(self.context.search)
        if field and self.view.field:
            self._least_snr *= coarse_share(self.view.field, field, self.context.search)
        delays_s = dispersion.delay_s(1.0, stream.band.frequencies_hz, stream.top_hz)
        self._fractions = np.maximum(delays_s / dispersion.sweep_s(1.0, stream), 0)
        self._tiers = tiers = list(self._plan_tiers())
        unit = tiers[-1].factor
        widest = max(tier.widths[-1] * tier.factor for tier in tiers)
        longest = max(tier.last_sweep * tier.factor for tier in tiers)
        # Longer chunks repeat less work where they overlap. But tied beams are large, and cheap to search.
        spreads = 0.5 if isinstance(self.view, BeamView) else 2
        spread = longest - min(tier.first_sweep * tier.factor for tier in tiers)
        is_wide = isinstance(self.view, BaselineView) and self.pixels > 10 * self.view.numbers
        shortest = _SHORTEST_WIDE_CHUNK if is_wide else _SHORTEST_CHUNK
        length = max(shortest, round(spreads * spread), longest // 2, 8 * widest)
        chunking = Chunking(
            length=-(-length // unit) * unit,
            before=-(-4 * widest // unit) * unit,
            after=longest + 4 * widest + 2 * unit,
            slack=2 * widest,
            segment=max(6 * widest, 32 if self.view.field else 128),
            reach=3,
            packs=isinstance(self.view, BeamView),
        )
        self._predict(chunking)
        self._upward: sideband.UpwardSweeps | None = sideband.UpwardSweeps(self._fractions, longest)
        return chunking

    def search(self, window: Window, length: int) -> Iterator[Candidate]:
        self.view.turn_to(self.stream.time_s(window.first + window.samples / 2), window.antenna_dumps)
        self.operations += window.data.size
        cleaning, search = self._cleaned(window), self.context.search
        triggers = [np.zeros(0, TRIGGER)]
        with cleaning.faint() as coarse:
            factor = 1
            for tier in self._tiers:
                coarse, factor = coarse.decimated(tier.factor // factor), tier.factor
                for first, samples in tier.spans(
                    -(-length // factor), is_masked=coarse.brief_valid.shape[1] > 1
                ):
                    triggers += self._triggers(tier, coarse, self.chunking.before // factor + first, samples)
        own = np.s_[:, self.chunking.before : self.chunking.before + length]
        came_valid = window.valid[own].copy() if window.mask_varies else window.brief_valid
        queue = TriggerQueue(cleaning, search, self._fractions, self._sharpened(cleaning, triggers, length))
        yield from queue.candidates(self.most_fits(length), self._noise_fits(length))
        self.leave_out(window, *queue.left_out()[:, ::2].T)
        lost = cleaning.lost[own]
        shares = (lost * came_valid).T if lost.any() else np.broadcast_to(np.float32(0), lost.T.shape)
        self.context.report_flags(window.first + self.chunking.before, shares)

    def _noise_fits(self, length: int) -> float:
        """More fits than noise alone asks for in a chunk, so that a wide field does not reach the ceiling."""
        sigmas = max(resolution.trigger_snr(self.context.search), resolution.LOWEST_TRIGGER_SNR)
        trials = sum(tier.trials * len(tier.widths) * length / tier.factor for tier in self._tiers)
        return _NOISE_MARGIN * self.pixels * trials * math.erfc(sigmas / 2**0.5) / 2

    def _sharpened(self, cleaning: Cleaning, found: list[np.ndarray], length: int) -> np.ndarray:
        triggers, search = np.concatenate(found), self.context.search
        if self._field is self.view.field:
            return triggers
        # The top of a peak is higher than the nearest of the view's pixels, by this much on average.
        least = resolution.trigger_snr(search) / (1 - search.snr_loss / 2)
        margins = _PART_MARGIN * (np.diff(triggers["band"])[:, 0] < len(self._fractions))
        most = int(_CLIMBS_A_FIT * (self.most_fits(length) + self._noise_fits(length)))
        return climbed(cleaning, self._fractions, triggers, least + margins, most)

    def _cleaned(self, window: Window) -> Cleaning:
        cleaning, search, band = Cleaning(window, self.view), self.context.search, self.stream.band
        if self.context.conditioning.excise:
            dwells_s = dispersion.smear_s(search.dm_min, band.frequencies_hz, band.channel_width_hz)
            cleaning.flag(
                search.threshold_snr, dwells_s * self.stream.sample_rate_hz, self.chunking.slack // 2
            )
            self.operations += window.data.size
            if self._upward and (dump := self._upward.find(cleaning.sigmas)) is not None:
                time_s, self._upward = self.stream.time_s(window.first + dump), None
                logging.getLogger("chirpline").warning(sideband.WARNING.format(time_s=time_s))
        return cleaning

    def _plan_tiers(self) -> Iterator[Tier]:
        """From the finest to the coarsest, which is outwards from the DM that has no smear."""
        stream, search = self.stream, self.context.search
        dumps_per_dm = dispersion.sweep_s(1.0, stream) * stream.sample_rate_hz
        smear_per_sweep = dispersion.smear_s(
            1.0, stream.band.centre_hz, stream.band.channel_width_hz
        ) / dispersion.sweep_s(1.0, stream)
        first, sharp, last = (dm * dumps_per_dm for dm in (search.dm_min, stream.coherent_dm, search.dm_max))
        # Dumps may be shorter than any pulse needs, to keep blocks small.
        needed_s = getattr(self.options, "dump_s", None) or resolution.blur_s(search)
        factor, near = resolution.power_of_two_below(needed_s * stream.sample_rate_hz), 0.0
        while not near or near < max(sharp - first, last - sharp):
            # Halve the resolution once a pulse's smear alone fills one and a half of the coarser samples.
            far = max(3 / smear_per_sweep, 64) * factor
            for low, high in ((-far, -near), (near, far)) if near else ((-far, far),):
                if (low := max(sharp + low, first)) <= (high := min(sharp + high, last)):
                    yield self._tier(factor, low, high, max(high - sharp, sharp - low) * smear_per_sweep)
            factor, near = 2 * factor, far

    def _tier(self, factor: int, first_sweep: float, last_sweep: float, smear: float) -> Tier:
        widest = max(self.context.search.max_width_s * self.stream.sample_rate_hz, smear) / factor
        widths = tuple(1 << level for level in range(max(0, round(math.log2(widest))) + 1))
        tier = Tier(
            factor, math.floor(first_sweep / factor), math.ceil(last_sweep / factor), widths, self._fractions
        )
        if tier.trials * math.log2(2 * self.stream.band.channels) > _MOST_TREE_ROWS:
            raise InputError(
                f"The search needs {tier.trials} DM trials, too many for any machine's memory. Raise "
                "search.min_width_s or lower search.dm_max."
            )
        return tier

    def _predict(self, chunking: Chunking) -> None:
        channels = self.stream.band.channels
        numbers, image_operations, imaging_bytes = self.imaging_cost(chunking.window)
        operations = float(numbers * channels * chunking.window) * (1 + self.context.conditioning.excise)
        for tier in self._tiers:
            levels = np.log2(tier.widest).mean()
            for _, samples in tier.spans(chunking.length // tier.factor):
                # Within a pass, a channel is needed for as long as the tier's sweeps spread out in it.
                spread = tier.trials * self._fractions.mean()
                operations += image_operations * channels * (samples + spread)
                operations += self.pixels * (
                    tier.tree.additions * (samples + spread / 2) + tier.tree.trials * levels * samples
                )
        self.predicted_operations_per_s = operations * self.stream.sample_rate_hz / chunking.length
        peaks = max(
            tier.tree.trials * min(tier.times_at_once(True), chunking.length) * 20 for tier in self._tiers
        )
        dumps = chunking.held + chunking.window * (1 if len(self._tiers) == 1 else 2)
        self.memory_bytes = (
            4 * channels * ((numbers + 2) * dumps + 24 * chunking.window)
            + peaks * self.context.threads
            + imaging_bytes
        )
        self.summary = {"dm_trials": sum(tier.trials for tier in self._tiers), "pixels": self.pixels}

    def _triggers(self, tier: Tier, window: Window, first: int, samples: int) -> Iterator[np.ndarray]:
        """The local peaks of S/N over DM and time, each with its best pixel and width."""
        tree = tier.tree
        span = slice(first, first + samples + int(tree.last_shift.max()))
        valid = window.valid[:, span]
        if not (present := np.flatnonzero(window.variances()[span])).size:
            return
        # Tracks that run off the end of the data are slow to search, so they get a pass of their own.
        whole, overlap = int(present[-1] + 1 - tree.last_shift.max()), tier.widths[-1] - 1
        if max(overlap, samples / 2) < whole < samples:
            yield from self._triggers(tier, window, first, whole)
            yield from self._triggers(tier, window, first + whole - overlap, samples - whole + overlap)
            return
        least, scales, threads = self._least_snr, self._scales(tier, valid, samples), self.context.threads
        peaks, *others = each = [Peaks(tier.widths, scales, least, tier.widest) for _ in range(threads)]

        def search(spectra: np.ndarray, before: int, thread: int, some: slice) -> float:
            return tree.search(spectra[some], samples, before + some.start, each[thread], self.pixel_sigma())

        stops = np.minimum(samples + tree.last_shift, present[-1] + 1)
        numbers: list[int] = []
        for pixels, spectra in self.pixel_spectra(
            window.data[..., span], np.minimum(tree.first_shift, stops), stops
        ):
            self.operations += sum_over_threads(partial(search, spectra, len(numbers)), len(spectra), threads)
            numbers += pixels
        for other in others:
            peaks.merge(other)
        trials, times = _local_maxima(peaks, tree.bands)
        widths, field = np.array(tier.widths)[peaks.width_index[trials, times]], self._field
        triggers = np.zeros(len(trials), TRIGGER)
        triggers["snr"], triggers["band"] = peaks.snr[trials, times], tree.bands[trials]
        centres = first + times + tree.lags[trials] + widths / 2
        triggers["track"] = tier.factor * np.column_stack([centres, tree.sweeps[trials], widths])
        if field:
            triggers["offset"] = field.offsets[np.array(numbers)[peaks.pixel[trials, times]]]
        yield triggers[triggers["snr"] > least + _PART_MARGIN * (trials >= tier.trials)]

    def _scales(self, tier: Tier, valid: np.ndarray, samples: int) -> np.ndarray:
        """One over the noise of a single sample (trial, time). The mask goes through the same tree as the
        data. Boxcars differ at its edges, so the mean of the narrowest and the widest stands for all."""
        tree, brief = tier.tree, valid if valid.strides[1] else valid[:, :1]
        fullest = brief.max(axis=1)
        full = np.diff(np.concatenate([[0], fullest.cumsum()])[tree.bands]).astype(np.float32)
        least, shape = LEAST_COVERAGE * np.maximum(full, 1e-3), (tree.trials, samples - tier.widths[-1] + 1)
        if (brief.min(axis=1) == fullest).all():
            return np.broadcast_to(
                (full > least) / np.sqrt(np.maximum(full, least)) / self.pixel_sigma(), shape
            )
        smoothed = valid
        for width in tier.widths[:-1]:
            smoothed = (smoothed[:, :-width] + smoothed[:, width:]) / 2
        scales = tree.transform((valid[:, : smoothed.shape[1]] + smoothed) / 2, shape[1])
        scales[scales < least] = np.inf
        return np.divide(1 / self.pixel_sigma(), np.sqrt(scales, out=scales), out=scales)


@lru_cache(8)
def _planned_tree(fractions: bytes, first_sweep: int, last_sweep: int) -> Tree:
    """Planning is slow, and a worker's stage would repeat what the run did at its start."""
    shares = np.frombuffer(fractions)
    return Tree(
        shares, first_sweep, last_sweep, _PART_DEPTHS if len(shares) >= FEWEST_CHANNELS_FOR_PARTS else ()
    )


def _local_maxima(peaks: Peaks, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    plane, (rows, columns) = peaks.snr, peaks.triggered()
    for down in (-1, 0, 1):
        for right in (-1, 0, 1):
            beside = np.clip(rows + down, 0, len(plane) - 1), np.clip(columns + right, 0, plane.shape[1] - 1)
            keep = (plane[rows, columns] >= plane[beside]) | (bands[rows] != bands[beside[0]]).any(axis=1)
            rows, columns = rows[keep], columns[keep]
    return rows, columns
