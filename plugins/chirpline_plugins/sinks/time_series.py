"""A dedispersed tied-array beam as PRESTO's `.dat` and `.inf`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from chirpline import Block, InputError, Pointing, VoltageStream, dispersion, sky
from chirpline_plugins.formats import presto
from chirpline_plugins.sinks.files import whole_file

_MOST_SWEEP_SAMPLES = 1 << 26
_DRIFT_BEAMS = 0.02  # how far the sky may turn before the beam is steered again
_LEAST_SHARE = 0.1  # of the usual data; a sample with less counts as empty


class TimeSeries:
    """Sums channelised voltages, which come phased to the pointing, towards a target.

    Sample n is centred n sample times after the stream's start, at the centre of the highest channel. The
    antennas' own powers are left out, so that masks and drifting gains leave no steps in the baseline.
    """

    def __init__(self, stream: VoltageStream, target: Pointing, dm: float, spectra_per_sample: int) -> None:
        assert stream.samples is not None
        self._target = target
        size_m = max(stream.array.max_baseline_m, stream.array.dish_diameter_m)
        self._beam_rad = sky.LIGHT_M_PER_S / stream.band.centre_hz / size_m
        steady_s = min(_DRIFT_BEAMS * self._beam_rad / sky.EARTH_RAD_PER_S, 1.0)
        self._steady_spectra = math.ceil(steady_s * stream.sample_rate_hz)
        self._stream, self._dm, self._spectra = stream, dm, spectra_per_sample
        self.sample_s = spectra_per_sample / stream.sample_rate_hz
        frequencies_hz = stream.band.frequencies_hz
        delays_s = dispersion.delay_s(dm, frequencies_hz, frequencies_hz[-1])
        starts = (delays_s - stream.first_centre_s) * stream.sample_rate_hz - (spectra_per_sample - 1) / 2
        self._shifts = np.rint(starts).astype(np.int64)
        self._pairs = stream.array.antennas * (stream.array.antennas - 1)
        # PRESTO's FFT wants an even length. The end, where the sweep leaves the recording, is left off.
        self.samples = int(stream.samples - self._shifts.max()) // spectra_per_sample // 2 * 2
        self.empty_samples = 0
        if not self._pairs:
            raise InputError("A beam needs at least two antennas. Check telescope.antennas.")
        if self.samples <= 0:
            raise InputError(
                f"The recording lasts {stream.duration_s:.3g} s, but DM {dm:g} takes {delays_s[0]:.3g} s to "
                f"cross the band, and a sample {self.sample_s:.3g} s. Lower --dm or --sample-s."
            )
        if delays_s[0] / self.sample_s > _MOST_SWEEP_SAMPLES:
            raise InputError(f"The sweep is over {_MOST_SWEEP_SAMPLES} samples long. Raise --sample-s.")

    def write(self, blocks: Iterable[Block], dat_path: Path, telescope: str) -> None:
        with whole_file(dat_path) as partial, partial.open("wb") as file:
            for values in self._values(blocks):
                file.write(values.astype("<f4").data)
        antennas = self._stream.array.antennas
        description = presto.inf_text(
            dat_path.stem,
            self._stream,
            telescope=telescope,
            target=self._target,
            band=self._stream.band,
            samples=self.samples,
            sample_s=self.sample_s,
            dm=self._dm,
            beam_deg=math.degrees(self._beam_rad),
            note=f"Tied-array beam of {antennas} antennas; {self.empty_samples} bins are empty.",
        )
        with whole_file(dat_path.with_suffix(".inf")) as partial:
            partial.write_bytes(description)

    def _values(self, blocks: Iterable[Block]) -> Iterator[np.ndarray]:
        """The series in pieces, each as soon as the lowest channel has passed it."""
        held: np.ndarray = np.zeros((2, 0))
        done = 0
        for block in blocks:
            # Bin 0 gathers what lies before the series.
            spectra = np.arange(block.first_sample, block.end_sample)[:, None] - self._shifts
            bins = np.maximum(spectra // self._spectra - done + 1, 0).ravel()
            sums = np.array(
                [np.bincount(bins, v.ravel(), held.shape[1] + 1)[1:] for v in self._detect(block)]
            )
            sums[:, : held.shape[1]] += held
            ready = max(0, min((block.end_sample - self._shifts.max()) // self._spectra, self.samples) - done)
            yield self._normalised(*sums[:, :ready])
            held, done = sums[:, ready:], done + ready

    def _detect(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each time and channel: the sum of cross products, and the share of them that is valid."""
        parts = block.data.astype(np.float32)
        beam = np.empty(parts.shape[1:-1], np.complex64)
        step = self._steady_spectra
        for first in range(block.first_sample // step * step, block.end_sample, step):
            span = slice(max(first - block.first_sample, 0), first + step - block.first_sample)
            steering = self._steering(self._stream.time_s(first + step / 2))
            beam[span] = np.einsum("atcp,ac->tcp", parts.view(np.complex64)[:, span, ..., 0], steering)
        products = (beam.real**2 + beam.imag**2).sum(axis=2) - np.einsum("atcpz,atcpz->tc", parts, parts)
        valid = np.broadcast_to(block.valid, (len(parts), *block.valid.shape[1:])).astype(np.float32)
        pairs = (valid.sum(axis=0) ** 2 - (valid**2).sum(axis=0)).mean(axis=(2, 3))
        return products, np.broadcast_to(pairs / self._pairs, products.shape)

    def _steering(self, time_s: float) -> np.ndarray:
        """Phasors (antenna, channel) from the pointing to the target."""
        stream = self._stream
        away = sky.direction(replace(stream, pointing=self._target), time_s) - sky.direction(stream, time_s)
        turns = np.outer(stream.array.positions_m @ away / sky.LIGHT_M_PER_S, stream.band.frequencies_hz)
        return np.exp(-2j * np.pi * turns).astype(np.complex64)

    def _normalised(self, sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The mean product. It fades to zero with the data that is valid, so gaps add no noise."""
        cells = self._spectra * self._stream.band.channels
        self.empty_samples += int((shares < _LEAST_SHARE * cells).sum())
        return sums / (cells * self._pairs * self._stream.polarisations)
