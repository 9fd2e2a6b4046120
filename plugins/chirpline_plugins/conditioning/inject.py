"""Adds pulses of known S/N to the voltages or visibilities of any source."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import model_validator

import chirpline
from chirpline import Block, Candidate, Conditioner, VisibilityStream, VoltageStream
from chirpline_plugins.conditioning.inject_visibilities import pulse_visibilities
from chirpline_plugins.sources.simulation.emitters import Emitter, Pulse
from chirpline_plugins.sources.simulation.schedule import Schedule, ScheduleOptions
from chirpline_plugins.sources.simulation.waves import Timetable, Waves, live_inputs

_FINE_CHANNELS = 256  # the noise is measured in at least this many across the band
_SPECTRA = 64  # in each granule
_NEIGHBOURS = 16  # the bandpass is the median of this many fine channels, to leave narrowband RFI out
_MEDIAN_OVER_MEAN = 1 - 1 / (3 * _SPECTRA)  # of a mean of so many powers of Gaussian noise
_DEAD_SHARE = 0.01  # of the median input's power
_LISTED, _SCHEDULED, _DITHER = range(16, 19)  # apart from the simulator's sequences of the same seed


class InjectOptions(ScheduleOptions):
    """The `[conditioning.inject]` table."""

    pulses: tuple[Pulse, ...] = ()
    """Pulses to add, beside those that `every_s` asks for."""

    @model_validator(mode="after")
    def _adds_something(self) -> Self:
        if self.every_s is None and not self.pulses:
            raise ValueError("it would add nothing; give every_s or pulses")
        return self


class Inject(Conditioner):
    """Adds pulses of known S/N to the raw voltages, following each input's bandpass, or to visibilities."""

    name = "inject"
    Options = InjectOptions
    options: InjectOptions
    accepts = VoltageStream, VisibilityStream
    position = "raw"
    scaling = "time"
    divides_band = True

    def describe(self, part: VoltageStream) -> VoltageStream:
        self._part, self._stream = part, (stream := part.whole)
        self._usable = live_inputs(stream, stream.array.calibration)
        self._schedule = schedule = Schedule(self.options, stream, self.context.search)
        listed = [self._emitter(pulse, _LISTED, number) for number, pulse in enumerate(self.options.pulses)]
        if isinstance(part, VisibilityStream):
            self._listed = listed
            self._margin_s: float = 0.0
            return part
        first = round((part.band.bottom_hz - stream.band.bottom_hz) / stream.band.channel_width_hz)
        self._channels = slice(first, first + part.band.channels)
        self._split = 1 << (math.ceil(_FINE_CHANNELS / stream.band.channels) - 1).bit_length()
        self.granule = _SPECTRA * self._split
        self._waves = Waves(stream, stream.array.calibration)
        self._margin_s = max((self._waves.margin_s(*shape) for shape in schedule.extremes()), default=0.0)
        self._timetable = Timetable(listed, stream, self._waves)
        shapes = [*(pulse.shape for pulse in listed), *schedule.extremes()]
        tile_bytes = max(self._waves.tile_bytes(*shape) for shape in shapes)
        self.memory_bytes = 4 * tile_bytes + 24 * math.prod(stream.shape(self.granule))
        return part

    def injected(self, start_s: float, end_s: float) -> Iterator[Candidate]:
        scheduled = (pulse for _, pulse in self._schedule.between(start_s, end_s))
        for pulses in (self.options.pulses, scheduled):
            for pulse in pulses:
                if start_s <= pulse.time_s < end_s:
                    yield replace(pulse.truth(self._stream), injected=True)

    def process(self, block: Block) -> Iterator[Block]:
        start_s, end_s = self._stream.time_s(block.first_sample), self._stream.time_s(block.end_sample)
        if isinstance(self._part, VisibilityStream):
            start_s -= self._stream.first_centre_s
            for pulse in (*self._listed, *self._scheduled(start_s, end_s)):
                if (span_s := pulse.span_s(self._stream))[0] < end_s and start_s < span_s[1]:
                    block = replace(block, data=block.data + pulse_visibilities(pulse, block, self._part))
            yield block
            return
        emitters, data = [*self._timetable.between(start_s, end_s), *self._scheduled(start_s, end_s)], None
        for start in range(0, block.samples if emitters else 0, self.granule):
            waves = self._waves.voltages(emitters, block.first_sample + start, self.granule)
            if waves is None:
                continue
            if data is None:
                data = self.context.empty(block.data.shape, np.int8)
                data[:] = block.data
            span = slice(start, start + self.granule)
            valid = block.valid[:, span] if block.valid.shape[1] > 1 else block.valid
            self._add(data[:, span], waves[:, :, self._channels], valid[..., 0], block.first_sample + start)
        yield block if data is None else replace(block, data=data)

    def _emitter(self, pulse: Pulse, kind: int, number: int) -> Emitter:
        return pulse.emitter(self._stream, self._usable.sum(axis=0), (self.options.seed, kind, number))

    def _scheduled(self, start_s: float, end_s: float) -> list[Emitter]:
        scheduled = self._schedule.between(start_s - self._margin_s, end_s + self._margin_s)
        return [self._emitter(pulse, _SCHEDULED, number) for number, pulse in scheduled]

    def _add(self, data: np.ndarray, waves: np.ndarray, valid: np.ndarray, first_sample: int) -> None:
        """Add waves, in units of the noise, to one granule of `data`."""
        from scipy import fft

        from chirpline_plugins.sources.simulation import noise

        antennas, _, channels, polarisations = waves.shape
        segments = (antennas, _SPECTRA, self._split, channels, polarisations)
        voltages = data.astype(np.float32).view(np.complex64).reshape(segments)
        power = np.square(np.abs(fft.fft(voltages, axis=2, norm="ortho"))).mean(axis=1)
        present = valid.mean(axis=1, dtype=np.float32)[:, None]
        power /= np.maximum(present, 1 / self.granule)
        level, variances = _bandpass(power), np.maximum(power.mean(axis=1) / 2, 1e-3)
        rms_counts = np.sqrt(level * self._boost(level, present) / 2)

        spectra = fft.fft(waves.reshape(segments), axis=2) * rms_counts[:, None]
        signal = fft.ifft(spectra, axis=2, overwrite_x=True).reshape(waves.shape) * valid
        first_value = np.uint64(first_sample * channels * polarisations)
        for antenna, key in enumerate(noise.keys(antennas, self.options.seed, _DITHER)):
            counts = signal[antenna].ravel().view(np.float32)
            noise.add_dithered(data[antenna].ravel(), counts, variances[antenna].ravel(), key, first_value)
        self.operations += waves.size * (3 + 1.5 * math.log2(self._split))

    def _boost(self, level: np.ndarray, present: np.ndarray) -> float:
        """Makes up for silent inputs, since S/N refers to the live ones. Lost data stays a loss."""
        power = level.mean(axis=(1, 2))
        if not power.any():
            return 1.0
        silent = (power <= _DEAD_SHARE * np.median(power[power > 0])) & present.any(axis=(1, 2))
        assumed, live = (
            np.square(inputs.sum(axis=0)).sum() for inputs in (self._usable, self._usable & ~silent)
        )
        return math.sqrt(assumed / max(live, 1))


def _bandpass(power: np.ndarray) -> np.ndarray:
    """The smooth noise level under powers (antenna, FFT bin, channel, polarisation); zero where they are."""
    antennas, split, channels, polarisations = power.shape
    ascending = np.fft.fftshift(power, axes=1).swapaxes(1, 2).reshape(antennas, -1, polarisations)
    spare = -ascending.shape[1] % _NEIGHBOURS
    groups = np.pad(ascending, ((0, 0), (0, spare), (0, 0)), "reflect")
    medians = np.median(groups.reshape(antennas, -1, _NEIGHBOURS, polarisations), axis=2) / _MEDIAN_OVER_MEAN
    smooth = np.repeat(medians, _NEIGHBOURS, axis=1)[:, : ascending.shape[1]] * (ascending > 0)
    return np.fft.ifftshift(smooth.reshape(antennas, channels, split, polarisations).swapaxes(1, 2), axes=1)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Inject]
