"""Delays voltages, splits them into channels, equalises and calibrates them, and phases them up."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import chirpline
from chirpline import Block, Conditioner, VoltageStream
from chirpline.kernels.channelise import cell_power, channelise
from chirpline.resolution import blur_s, power_of_two_below
from chirpline_plugins.conditioning import masks
from chirpline_plugins.conditioning.cells import Cells
from chirpline_plugins.conditioning.levels import CellLevels
from chirpline_plugins.conditioning.phasing import Phasing

NOISE_COUNTS = 12.0  # rms of each real part: rounding adds 0.06%, and a pulse has ten sigma of headroom
_BIN_SPECTRA = 8, 4096
_LEAKING_POWER = 3.0  # a channel this much above the noise calls for the polyphase filter


class Channelise(Conditioner):
    """Voltages with the extras of `Align` and `Bandpass` in; voltages of equal noise power out.

    The mask covers what varies in time. The extra `pair_weight` (cell, channel) covers what varies in
    frequency: the share of the pairs of unmasked antennas that have the channel. The extra `power_gain`
    (cell, channel) is the geometric mean of the inputs' squared weights. The extra `power_ratio`
    (bin, channel) is the array's total power over the most that its noise is taken to be, for the flagger.
    """

    name = "channelise"
    scaling = "time"
    divides_band = True

    def describe(self, stream: VoltageStream) -> VoltageStream:
        self._cells = cells = Cells(stream, self.context)
        band = replace(stream.band, channels=stream.band.channels * cells.split)
        self._output = replace(stream.decimated(cells.split), band=band)
        self._phasing = Phasing(cells, self._output)
        bin_spectra = np.clip(blur_s(self.context.search) * self._output.sample_rate_hz, *_BIN_SPECTRA)
        self._bin_spectra = min(cells.spectra, power_of_two_below(bin_spectra))
        self.granule = cells.samples
        self.predicted_bytes_per_s = math.prod(stream.shape(1)) * stream.sample_rate_hz
        self.predicted_operations_per_s = (3 + math.log2(cells.split) / 2) * self.predicted_bytes_per_s / 2
        self.summary = {"channels": band.channels}
        return self._output

    def process(self, block: Block) -> Iterator[Block]:
        cells, split = self._cells, self._cells.split
        data = self.context.empty(self._output.shape(block.samples // split), np.int8)
        (settings, amplitudes), shares = self._amplitudes(block), masks.spectrum_shares(block, cells)
        used = amplitudes > 0
        inputs = used.sum(axis=3, dtype=np.float32)
        alive = inputs.sum(axis=2) > 0
        valid = shares * np.repeat(alive[settings].T, cells.spectra, axis=1)[..., None, None]
        weights, made_for, ratios, gains = np.zeros(0), None, [], []
        for cell, setting in enumerate(settings.tolist()):
            start, span = cell * cells.samples, np.s_[:, cell * cells.spectra : (cell + 1) * cells.spectra]
            if (key := (setting, cells.epoch(block.first_sample + start))) != made_for:
                phasors = self._phasing.phasors(block.first_sample + start)
                weights, made_for = NOISE_COUNTS * math.sqrt(2) * amplitudes[setting] * phasors, key
            ratio, gain = self._fill_cell(block, start, weights, inputs[setting], data[span], valid[span])
            ratios.append(ratio / np.float32(1 + 2.5 * block.extras["error"][block.extras["setting"][cell]]))
            gains.append(np.exp(np.log(gain[alive[setting]]).sum() / max(alive[setting].sum(), 1)))
        extras = {
            "pair_weight": masks.pair_weights(used, alive)[settings],
            "power_gain": _power_gains(amplitudes, used)[settings] / np.array(gains, np.float32)[:, None],
            "power_ratio": np.concatenate(ratios),
        }
        kept = valid.reshape(len(valid), len(settings), -1).mean(axis=2).T[..., None] * inputs[settings]
        self._report_masks(block, kept.mean(axis=1) / data.shape[3])
        yield Block(data, block.axes, block.first_sample // split, valid[..., None], extras)

    def _amplitudes(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's setting, and each setting's amplitudes. A new solution makes a new setting too."""
        own, starts = (
            block.extras["setting"],
            range(block.first_sample, block.end_sample, self._cells.samples),
        )
        keys = own + len(block.extras["amplitude"]) * np.array([*map(self._phasing.solution, starts)])
        _, firsts, settings = np.unique(keys, return_index=True, return_inverse=True)
        solved = np.array([self._phasing.phasors(starts[cell]) != 0 for cell in firsts])
        return settings, block.extras["amplitude"][own[firsts]] * solved

    def _report_masks(self, block: Block, kept: np.ndarray) -> None:
        """`kept` (cell, channel) also lacks the padding after a recording's end, which is no loss."""
        cells = self._cells
        starts = np.arange(block.first_sample, block.end_sample, cells.samples)
        recorded = np.minimum(((cells.stream.samples or math.inf) - starts) / cells.samples, 1)
        masked = 1 - kept[recorded > 0] / recorded[recorded > 0, None]
        self.context.report_flags(block.first_sample // cells.split, masked, cells.spectra)

    def _fill_cell(
        self,
        block: Block,
        start: int,
        weights: np.ndarray,
        inputs: np.ndarray,
        out: np.ndarray,
        valid: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Channelise one cell, and do it again if its own power shows a step in gain or a strong transmitter.

        Returns the power (bin, channel) over the noise's, and the gain (antenna) that was taken out.
        """
        starts = start - self._cells.shifts(block.first_sample + start)
        setting = block.extras["setting"][start // self._cells.samples]
        first_taps = self._cells.taps if block.extras["ripple"][setting] > _LEAKING_POWER else 1
        self._channelise(block, starts, weights, out, first_taps)
        levels = CellLevels(cell_power(out, self._bin_spectra), inputs * 2 * NOISE_COUNTS**2, valid)
        valid[np.repeat(levels.is_silent, self._bin_spectra, axis=1)] = 0
        gain = levels.gains()
        taps = self._cells.taps if levels.ratio().max() > _LEAKING_POWER else first_taps
        if taps > first_taps or (gain != 1).any():
            self._channelise(block, starts, weights / np.sqrt(gain)[:, None, None], out, taps)
            levels = CellLevels(cell_power(out, self._bin_spectra), inputs * 2 * NOISE_COUNTS**2, valid)
        if taps > 1:
            self.counters["cells_filtered"] += 1
            if not valid.all():
                out *= (valid > 0)[..., None]  # the filter spreads samples into the gaps beside them
        return levels.ratio(), gain

    def _channelise(
        self, block: Block, starts: np.ndarray, weights: np.ndarray, out: np.ndarray, taps: int
    ) -> None:
        """`starts` is (antenna, polarisation or 1). Polarisations that start apart need a pass each."""
        margins, split = block.extras["margins"], self._cells.split
        channelise(block.data, split, weights, out, starts[:, 0], margins, taps)
        if has_second := (starts[:, 0] != starts[:, -1]).any():
            second = np.empty(out.shape, np.int8)
            channelise(block.data, split, weights, second, starts[:, 1], margins, taps)
            out.view(np.int16)[..., 1, :] = second.view(np.int16)[..., 1, :]
        # Each pass filters, transforms and weights a sample. Its power is then measured once.
        self.operations += ((1 + int(has_second)) * (taps + math.log2(split) / 2 + 1) + 1) * out.size / 2


def _power_gains(amplitudes: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(setting, channel), and zero where no input is used."""
    logarithms, inputs = np.log(np.where(used, amplitudes, 1)).sum(axis=(1, 3)), used.sum(axis=(1, 3))
    return (np.exp(2 * logarithms / np.maximum(inputs, 1)) * (inputs > 0)).astype(np.float32)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Channelise]
