"""The chirp methods' stage before the link. It sums over frequency, so it must flag before it does."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from chirpline import dispersion, flagging, resolution
from chirpline.core.block import Block
from chirpline.core.stream import Stream
from chirpline.kernels.correlate import cross_products
from chirpline.searching.chirp.bank import shortest_dm, step_count
from chirpline.searching.integration import Correlator

_LONGEST_PULSE_WIDTHS = 4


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
        if self.context.conditioning.excise and "power_ratio" in block.extras:
            ratios = block.extras["power_ratio"]
            bin_samples = block.samples // len(ratios)
            cells = [
                self._traces(cell.T, bin_samples)
                for cell in np.split(ratios, len(block.extras["pair_weight"]))
            ]
            traces, is_brief = (np.concatenate(parts, axis=1).T for parts in zip(*cells, strict=True))
            self.context.report_flags(
                dumps.first_sample, self._per_dump(block, np.ones((1, 1), np.float32), 1 - traces**2)
            )
            if (traces < 1).any():
                dumps = self._with_traces(block, dumps, traces, is_brief)
        yield dumps

    def _traces(self, ratios: np.ndarray, bin_samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The factor on each (channel, bin) of one cell, and whether its flags are as brief as a pulse's.

        Each run of flags keeps the same flux. So a pulse, which is in every channel in turn, still adds up to
        a trigger on the longest sweep, and a transmitter does not.
        """
        stream, search, band = self.input, self.context.search, self.input.band
        assert stream.array is not None
        antennas, samples = stream.array.antennas, bin_samples * stream.polarisations
        flags = flagging.flag(flagging.power_sigmas(ratios, antennas * samples) * (ratios > 0))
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
        flux = flagging.run_totals(
            flags, (ratios - 1) * np.float32(math.sqrt(antennas * (antennas - 1) * samples))
        )
        traces = allowed / np.maximum(flux, allowed) * flagging.sweep_shares(flags, smears * search.dm_min)
        longest = _LONGEST_PULSE_WIDTHS * (search.max_width_s * bins_per_s + smears[:, None] * search.dm_max)
        is_brief = flagging.run_totals(flags, np.ones_like(flux)) <= longest + 2
        return np.where(flags, traces, 1).astype(np.float32), is_brief

    def _with_traces(self, block: Block, dumps: Block, traces: np.ndarray, is_brief: np.ndarray) -> Block:
        antennas, _, channels, polarisations, _ = block.data.shape
        piece = math.gcd(bin_samples := block.samples // len(traces), self.granule)
        pieces, columns = np.nonzero(np.repeat(traces < 1, bin_samples // piece, axis=0))
        cells = block.data.reshape(antennas, -1, piece, channels, 2 * polarisations).view(
            f"i{2 * polarisations}"
        )
        gathered = np.ascontiguousarray(cells[:, pieces, :, columns].transpose(1, 2, 0, 3)).view(np.int8)
        products = np.empty((1, dumps.data.shape[1], len(pieces)), np.complex64)
        cross_products(gathered.reshape(antennas, piece, -1, polarisations, 2), piece, 1, products)
        self.operations += products.size * piece * polarisations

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
        np.add.at(taken, (brief.astype(int), *places), products[0].T * (1 - kept)[:, None])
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
