"""The chirp methods' stage before the link. It sums over frequency, so it must flag before it does."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from chirpline import dispersion, flagging, resolution
from chirpline.core.block import Block
from chirpline.core.stream import Stream, VisibilityStream
from chirpline.kernels.correlate import cross_products
from chirpline.searching.chirp.bank import shortest_dm, step_count
from chirpline.searching.integration import Correlator

_LONGEST_PULSE_WIDTHS = 4
_LEVEL_ALLOWANCE = 1.05  # for the error in a channel's level
_MOST_ABOVE_NEIGHBOURS = 1.5  # a channel whose steady power is higher than this holds a transmitter


class ChirpCorrelator(Correlator):
    """Cross products summed over the whole band, or each of the option's `subbands`, once for all DMs.

    Only a trace of each flagged cell stays in them. The rest goes along in extras, for a pulse to get back:
    `flagged` (row, baseline, subband), its `flagged_shares` (row, subband), and each row's `flagged_dumps`.
    """

    def subbands(self, stream: Stream) -> int:
        wanted = min(getattr(self.options, "subbands", 1), stream.band.channels)
        return next(count for count in range(wanted, 0, -1) if stream.band.channels % count == 0)

    def longest_dump_s(self, stream: Any) -> float:
        search, subbands = self.context.search, self.subbands(stream)
        dm = shortest_dm(stream, search)
        first_step_hz = stream.top_hz - stream.band.width_hz / step_count(stream, search, subbands)
        for_phase_s = dispersion.delay_s(dm, first_step_hz, stream.top_hz) * 1.5
        for_edges_s = dispersion.sweep_s(dm, stream) * search.snr_loss / max(2.4, 0.6 * subbands)
        return max(min(for_phase_s, for_edges_s), resolution.blur_s(search) / 2)

    def process(self, block: Block) -> Iterator[Block]:
        (dumps,) = super().process(block)
        if self.context.conditioning.excise and (
            cells := [self._traces(*cell) for cell in self._cells(block)]
        ):
            traces, is_brief = (np.concatenate(parts, axis=1).T for parts in zip(*cells, strict=True))
            self.context.report_flags(
                dumps.first_sample, self._per_dump(block, np.ones((1, 1), np.float32), 1 - traces**2)
            )
            if (traces < 1).any():
                dumps = self._with_traces(block, dumps, traces, is_brief)
        yield dumps

    def _cells(self, block: Block) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """For each of the conditioning's cells: how many sigmas each (channel, bin) stands out, the S/N of a
        source that would raise it so far, and the samples in a bin."""
        assert self.input.array is not None
        antennas = self.input.array.antennas
        if isinstance(self.input, VisibilityStream):
            count, baselines = len(block.extras["cell_starts"]), block.data.shape[1]
            for data, valid in zip(
                np.split(block.data, count), np.split(block.valid[:, 0], count), strict=True
            ):
                ratios = _power_ratios(data, valid).T
                flux = np.sqrt(np.maximum(ratios - 1, 0) * (2 * baselines * valid.T))
                yield flagging.power_sigmas(ratios, baselines * valid.T) * (ratios > 0), flux, 1
        elif "power_ratio" in block.extras:
            bin_samples = block.samples // len(block.extras["power_ratio"])
            samples = antennas * bin_samples * self.input.polarisations
            for ratios in np.split(block.extras["power_ratio"].T, len(block.extras["pair_weight"]), axis=1):
                flux = (ratios - 1) * np.float32(math.sqrt((antennas - 1) * samples))
                yield flagging.power_sigmas(ratios, samples) * (ratios > 0), flux, bin_samples

    def _traces(
        self, sigmas: np.ndarray, flux: np.ndarray, bin_samples: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The factor on each (channel, bin) of one cell, and whether its flags are as brief as a pulse's.

        Each run of flags keeps the same flux. So a pulse, which is in every channel in turn, still adds up to
        a trigger on the longest sweep, and a transmitter does not.
        """
        stream, search, band = self.input, self.context.search, self.input.band
        flags = flagging.flag(sigmas)
        if not flags.any():
            return np.ones(flags.shape, np.float32), flags
        bins_per_s = stream.sample_rate_hz / bin_samples
        smears = dispersion.smear_s(bins_per_s, band.frequencies_hz, band.channel_width_hz)  # in bins a DM
        whole = stream.whole
        dwell = (
            dispersion.sweep_s(search.dm_max, whole) / self.subbands(whole) + search.min_width_s
        ) * bins_per_s
        allowed = flagging.TRACE_THRESHOLDS * search.threshold_snr * math.sqrt(dwell / whole.band.channels)
        allowed *= min(
            1, flags.shape[1] / (search.min_width_s * bins_per_s)
        )  # a short cell has part of a pulse
        flux = flagging.run_totals(flags, flux)
        traces = allowed / np.maximum(flux, allowed) * flagging.sweep_shares(flags, smears * search.dm_min)
        longest = _LONGEST_PULSE_WIDTHS * (search.max_width_s * bins_per_s + smears[:, None] * search.dm_max)
        is_brief = flagging.run_totals(flags, np.ones_like(flux)) <= longest + 2
        return np.where(flags, traces, 1).astype(np.float32), is_brief

    def _products(self, block: Block, piece: int, pieces: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(cell, baseline) for some cells, each one channel of one `piece` of time."""
        if isinstance(self.input, VisibilityStream):
            return block.data[pieces, :, columns]
        antennas, _, channels, polarisations, _ = block.data.shape
        cells = block.data.reshape(antennas, -1, piece, channels, 2 * polarisations).view(
            f"i{2 * polarisations}"
        )
        gathered = np.ascontiguousarray(cells[:, pieces, :, columns].transpose(1, 2, 0, 3)).view(np.int8)
        products = np.empty((1, self._baselines, len(pieces)), np.complex64)
        cross_products(gathered.reshape(antennas, piece, -1, polarisations, 2), piece, 1, products)
        self.operations += products.size * piece * polarisations
        return products[0].T

    def _with_traces(self, block: Block, dumps: Block, traces: np.ndarray, is_brief: np.ndarray) -> Block:
        piece = math.gcd(bin_samples := block.samples // len(traces), self.granule)
        pieces, columns = np.nonzero(np.repeat(traces < 1, bin_samples // piece, axis=0))
        products, channels = self._products(block, piece, pieces, columns), self.input.band.channels
        bins, subbands = pieces * piece // bin_samples, dumps.data.shape[2]
        kept, brief = traces[bins, columns], is_brief[bins, columns]
        rows, row_of = np.unique(pieces * piece // self.granule, return_inverse=True)
        places = row_of, columns * subbands // channels
        valid = np.broadcast_to(dumps.valid, (dumps.samples, 1, subbands)).copy()
        shares = (
            valid[rows[row_of], 0, places[1]] * (1 - kept**2) * (piece * subbands / self.granule / channels)
        )
        taken = np.zeros((2, len(rows), subbands, products.shape[1]), np.complex64)
        lost = np.zeros((2, len(rows), subbands), np.float32)
        np.add.at(taken, (brief.astype(int), *places), products * (1 - kept)[:, None])
        np.add.at(lost, (brief.astype(int), *places), shares)
        data = dumps.data.copy()
        data[rows] -= taken.sum(axis=0).swapaxes(1, 2)
        valid[rows, 0] = np.maximum(valid[rows, 0] - lost.sum(axis=0), 0)
        data *= valid > 0
        is_sent = lost[1].any(axis=1)
        extras = {
            "flagged_dumps": rows[is_sent],
            "flagged": taken[1, is_sent].swapaxes(1, 2),
            "flagged_shares": lost[1, is_sent],
        }
        return replace(dumps, data=data, valid=valid, extras={**dumps.extras, **extras})


def _power_ratios(data: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The power (time, channel) of some visibilities over its usual level, or zero where they are masked."""
    from scipy.ndimage import median_filter

    parts = np.ascontiguousarray(data).view(np.float32)
    power = np.einsum("tbc,tbc->tc", parts, parts).reshape(*valid.shape, 2).sum(axis=2)
    power /= np.maximum(valid, 1e-9) * data.shape[1]
    level = np.maximum(np.ma.median(np.ma.masked_equal(power, 0), axis=0).filled(1), 1)
    level = np.minimum(level, _MOST_ABOVE_NEIGHBOURS * median_filter(level, 15, mode="mirror"))
    return (power / (_LEVEL_ALLOWANCE * level)).astype(np.float32)
