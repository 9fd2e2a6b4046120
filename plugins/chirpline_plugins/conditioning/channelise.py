"""Delays voltages, splits them into channels, equalises and calibrates them, and phases them up."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import chirpline
from chirpline import Block, Conditioner, InputError, VoltageStream
from chirpline.kernels.channelise import channelise, subband_power
from chirpline.resolution import power_of_two_below
from chirpline_plugins.conditioning import bursts
from chirpline_plugins.conditioning.cells import Cells

NOISE_COUNTS = 12.0  # rms of each real part: rounding adds 0.06%, and a pulse has ten sigma of headroom
_BIN_SAMPLES = 2048


class Channelise(Conditioner):
    """Voltages with the extras of `align` and `survey` in; voltages of equal noise power out.

    The mask covers what varies in time. The extra `pair_weight` (cell, channel) covers what varies in
    frequency: the noise variance of a product of two unmasked antennas, 1 where no carrier was faded out.
    The extra `power_gain` (cell, channel) is the geometric mean of the inputs' squared weights.
    """

    name = "channelise"
    scaling = "time"

    def describe(self, stream: VoltageStream) -> VoltageStream:
        self._cells = cells = Cells(stream, self.context)
        band = replace(stream.band, channels=stream.band.channels * cells.split)
        self._output = replace(stream.decimated(cells.split), band=band)
        self._baseband_hz = band.frequencies_hz - np.repeat(stream.band.frequencies_hz, cells.split)
        self._phasors: tuple[int, np.ndarray] | None = None
        per_spectrum = band.channels * stream.polarisations
        bin_spectra = min(
            _BIN_SAMPLES / per_spectrum, self.context.search.min_width_s * self._output.sample_rate_hz
        )
        self._bin_spectra = min(cells.spectra, power_of_two_below(bin_spectra))
        self._excise = self.context.conditioning.excise and band.channels >= bursts.SUBBANDS
        self._finder = bursts.BurstFinder(
            stream,
            self.context.search,
            bins=cells.spectra // self._bin_spectra,
            bin_s=self._bin_spectra / self._output.sample_rate_hz,
            bin_samples=self._bin_spectra * max(1, band.channels // bursts.SUBBANDS) * stream.polarisations,
        )
        if not self._response().any():
            raise InputError(
                "Every input is flagged or lacks gains in this band. Check telescope.flag, and that "
                "telescope.calibration was solved for this band."
            )
        self._sample_operations = 2 + math.log2(cells.split) / 2 + self._excise
        self.granule = cells.samples
        self.predicted_bytes_per_s = math.prod(stream.shape(1)) * stream.sample_rate_hz
        self.predicted_operations_per_s = self._sample_operations * self.predicted_bytes_per_s / 2
        self.summary = {"channels": band.channels}
        return self._output

    def process(self, block: Block) -> Iterator[Block]:
        cells, split = self._cells, self._cells.split
        data = self.context.empty(self._output.shape(block.samples // split), np.int8)
        amplitudes, settings = block.extras["amplitude"], block.extras["setting"]
        weights, made_for = np.zeros(0), None
        for cell, setting in enumerate(settings.tolist()):
            start = cell * cells.samples
            if (key := (setting, cells.epoch(block.first_sample + start))) != made_for:
                weights, made_for = amplitudes[setting] * self._phasors_at(block.first_sample + start), key
            target = data[:, cell * cells.spectra : (cell + 1) * cells.spectra]
            self._channelise(block, start - cells.shifts(block.first_sample + start), weights, target)
        self.operations += self._sample_operations * data.size / 2

        powers = amplitudes**2 * block.extras["level"] * (self._phasors_at(block.first_sample) != 0)
        alive = powers.any(axis=(2, 3))
        valid = (
            self._spectrum_shares(block)
            * np.repeat(alive[settings].T, cells.spectra, axis=1)[..., None, None]
        )
        if self._excise:
            masked = self._find_bursts(data, powers, settings, valid)
            data[masked] = 0
            valid[masked] = 0
            self.counters["burst_spectra_masked"] += int(masked.sum())
        extras = {
            "pair_weight": _pair_weights(np.minimum(powers, 2), alive)[settings],
            "power_gain": _power_gains(amplitudes, powers > 0)[settings],
        }
        yield Block(data, block.axes, block.first_sample // split, valid[..., None], extras)

    def _channelise(self, block: Block, starts: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        """`starts` is (antenna, polarisation or 1). Polarisations that start apart need a pass each."""
        margins, split = block.extras["margins"], self._cells.split
        channelise(block.data, split, weights, out, starts[:, 0], margins)
        if (starts[:, 0] != starts[:, -1]).any():
            second = np.empty(out.shape, np.int8)
            channelise(block.data, split, weights, second, starts[:, 1], margins)
            out.view(np.int16)[..., 1, :] = second.view(np.int16)[..., 1, :]

    def _phasors_at(self, sample: int) -> np.ndarray:
        """Undoes the geometric phase, the signal path and the whole-sample shift, and sets the scale."""
        cells, frequencies_hz = self._cells, self._output.band.frequencies_hz
        if self._phasors is None or self._phasors[0] != cells.epoch(sample):
            shifts_s = cells.shifts(sample)[:, None] / cells.stream.sample_rate_hz
            turns = (
                np.outer(cells.leads_s(sample), frequencies_hz)[..., None]
                - shifts_s * self._baseband_hz[:, None]
            )
            response = np.exp(2j * np.pi * turns) * self._response()
            phasors = NOISE_COUNTS * math.sqrt(2) * response.conj() / np.maximum(abs(response), 1e-30)
            self._phasors = cells.epoch(sample), phasors.astype(np.complex64)
        return self._phasors[1]

    def _response(self) -> np.ndarray:
        stream = self._output
        return stream.array.calibration.response(stream.band.frequencies_hz)[..., : stream.polarisations]

    def _spectrum_shares(self, block: Block) -> np.ndarray:
        """Each spectrum's valid share, broadcastable to (antenna, time, channel, polarisation)."""
        valid, split = self._delayed_mask(block), self._cells.split
        if valid.shape[1] > 1:
            valid = valid.reshape(len(valid), -1, split, *valid.shape[2:]).mean(axis=2, dtype=np.float32)
        return (np.repeat(valid, split, axis=2) if valid.shape[2] > 1 else valid).astype(np.float32)

    def _delayed_mask(self, block: Block) -> np.ndarray:
        cells, own, beside = self._cells, block.valid[..., 0], block.extras["margins_valid"][..., 0]
        if own.all() and beside.all():
            return np.ones((1, 1, 1, 1), bool)
        antennas, _, reach = beside.shape[:3]
        inner = np.broadcast_shapes(
            own.shape[2:], beside.shape[3:], cells.shifts(block.first_sample).shape[1:]
        )
        padded = np.empty((antennas, block.samples + 2 * reach, *inner), bool)
        padded[:, :reach], padded[:, reach:-reach], padded[:, -reach:] = beside[:, 0], own, beside[:, 1]
        valid = np.empty((antennas, block.samples, *inner), bool)
        for start in range(0, block.samples, cells.samples):
            firsts = (
                start
                + reach
                - np.broadcast_to(cells.shifts(block.first_sample + start), (antennas, inner[1]))
            )
            for (antenna, polarisation), first in np.ndenumerate(firsts):
                piece = padded[antenna, first : first + cells.samples, :, polarisation]
                valid[antenna, start : start + cells.samples, :, polarisation] = piece
        return valid

    def _find_bursts(
        self, data: np.ndarray, powers: np.ndarray, settings: np.ndarray, valid: np.ndarray
    ) -> np.ndarray:
        """Which (antenna, spectrum) hold an undispersed burst."""
        antennas, _, channels, _, _ = data.shape
        width = channels // bursts.SUBBANDS
        by_subband = powers[:, :, : width * bursts.SUBBANDS].reshape(
            len(powers), antennas, bursts.SUBBANDS, -1
        )
        expected = (
            by_subband.sum(axis=-1)[settings].swapaxes(0, 1)[:, :, None]
            * self._bin_spectra
            * 2
            * NOISE_COUNTS**2
        )
        shape = antennas, len(settings), self._cells.spectra // self._bin_spectra
        power = subband_power(data, self._bin_spectra, bursts.SUBBANDS).reshape(*shape, bursts.SUBBANDS)
        # An empty sub-band says nothing, so it goes along with the rest.
        overall = power.sum(axis=-1, keepdims=True) / np.maximum(expected.sum(axis=-1, keepdims=True), 1)
        ratio = np.where(expected > 0, power / np.maximum(expected, 1), overall)
        usable = valid.reshape(*shape, -1).min(axis=-1) > 0.99
        masked = self._finder.find(ratio, usable)
        return np.repeat(masked.reshape(antennas, -1), self._bin_spectra, axis=1)


def _pair_weights(powers: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """(setting, channel) from the noise powers (setting, antenna, channel, polarisation)."""
    powers = np.where(powers > 0.5, 1, powers)  # the scatter of the levels is no loss of data
    pairs = (powers.sum(axis=1) ** 2 - (powers**2).sum(axis=1)).mean(axis=-1)
    antennas = alive.sum(axis=1, keepdims=True)
    return (pairs / np.maximum(antennas * (antennas - 1), 1)).astype(np.float32)


def _power_gains(amplitudes: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(setting, channel), and zero where no input is used."""
    logarithms, inputs = np.log(np.where(used, amplitudes, 1)).sum(axis=(1, 3)), used.sum(axis=(1, 3))
    return (np.exp(2 * logarithms / np.maximum(inputs, 1)) * (inputs > 0)).astype(np.float32)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Channelise]
