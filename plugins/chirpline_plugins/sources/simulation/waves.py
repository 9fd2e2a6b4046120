"""Turns emitters into each antenna's voltages, one short tile of time after another.

Each channel is cut into sub-bands so narrow that a pulse crosses one in a fraction of a tile. A tile holds
the noise that the emitter sends into each sub-band during the tile's middle half. The dispersion within the
sub-band, the geometric delay and the signal path are exact phases on its spectrum, and spread it into the
tile's outer quarters, where neighbouring tiles overlap and add. So no pulse is ever in memory whole, and
since tiles lie on a fixed grid, a sample does not depend on how reads are cut.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from chirpline import Calibration, InputError, VoltageStream, dispersion, sky
from chirpline_plugins.sources.simulation.emitters import REACH_IN_TAILS, REACH_IN_WIDTHS, Emitter

USUAL_TILE_SAMPLES = 1 << 15  # over all channels
SHORTEST_TILE, LONGEST_TILE = 1 << 8, 1 << 22
LEAST_SUBBAND_SAMPLES = 64  # in a tile, and in a pulse's width
LEAST_BINS = 320  # across a narrow spectrum, so that its ringing dies within the tile
CACHE_BYTES, LARGEST_TILE_BYTES = 256 << 20, 2 << 30
_NEGLIGIBLE_TURNS = 1e-3


@dataclass(frozen=True)
class _Tile:
    first_sample: int
    channels: slice
    voltages: np.ndarray
    """complex64 (antenna, time, channel, polarisation)."""


class Waves:
    """The voltages of emitters, in units of the rms of one part (real or imaginary) of the noise."""

    def __init__(self, stream: VoltageStream, paths: Calibration) -> None:
        """Only the phases and flags of `paths` count, since a gain scales wave and noise alike."""
        self._stream, self._paths = stream, paths
        self._tiles: dict[tuple[Emitter, int], _Tile] = {}
        self._fixed_filters: dict[Emitter, np.ndarray] = {}
        cable_s = np.abs(paths.cable_dispersion_s).max() * math.sqrt(10e6 / max(stream.band.bottom_hz, 1e6))
        flight_s = np.linalg.norm(stream.array.positions_m, axis=1).max() / sky.LIGHT_M_PER_S
        flight_s *= 2 if stream.array.delay_centre else 1
        self._longest_delay_s = flight_s + np.abs(paths.delays_s).max() + cable_s
        self._plain_paths = paths.gains is None and not (
            paths.tables or paths.delays_s.any() or paths.cable_dispersion_s.any() or paths.flagged.any()
        )

    def layout(self, dm: float, width_s: float, extent_hz: float = math.inf) -> tuple[int, int]:
        """The samples in a tile and the sub-bands in a channel, for such a pulse."""
        band, rate_hz = self._stream.band, self._stream.sample_rate_hz
        if width_s * rate_hz < 1:
            raise InputError(
                f"A width of {width_s:g} s is less than a sample ({1 / rate_hz:.3g} s), so such a pulse "
                "cannot be made. Raise its width_s."
            )
        smear = dispersion.smear_s(dm, band.bottom_hz, band.channel_width_hz) * rate_hz if dm else 0.0
        length = _power_of_two(
            max(SHORTEST_TILE, USUAL_TILE_SAMPLES / band.channels, 16 * self._longest_delay_s * rate_hz)
        )
        if (narrowest_hz := LEAST_BINS * rate_hz / LONGEST_TILE) > extent_hz:
            raise InputError(
                f"A spectrum that spans {extent_hz:.3g} Hz cannot be made in these channels; the least is "
                f"{narrowest_hz:.3g} Hz. Raise its bandwidth_mhz or fwhm_mhz, or use more channels."
            )
        length = max(length, _power_of_two(LEAST_BINS * rate_hz / extent_hz))
        while length <= LONGEST_TILE:
            subbands = _power_of_two(3 * smear / length)
            if subbands == 1 or min(length, width_s * rate_hz) >= LEAST_SUBBAND_SAMPLES * subbands:
                return length, subbands
            length *= 2
        raise InputError(
            f"A pulse of DM {dm:g} and width {width_s:g} s needs transforms of over {LONGEST_TILE} samples "
            "in this band and array. Raise its width_s, lower its dm, or use more channels."
        )

    def tile_bytes(
        self, dm: float, width_s: float, scattering_s: float = 0.0, extent_hz: float = math.inf
    ) -> int:
        """The size of such an emitter's largest tile, which holds only the channels that are lit."""
        stream, length = self._stream, self.layout(dm, width_s, extent_hz)[0]
        crossing_s = dispersion.smear_s(dm, stream.top_hz, stream.band.channel_width_hz)
        lit_s = (
            length / 2 / stream.sample_rate_hz + 2 * REACH_IN_WIDTHS * width_s + REACH_IN_TAILS * scattering_s
        )
        channels = min(stream.band.channels, lit_s / crossing_s + 2 if dm else math.inf)
        channels = min(channels, extent_hz / stream.band.channel_width_hz + 2)
        return math.ceil(8 * length * channels * stream.array.antennas * stream.polarisations)

    def margin_s(
        self, dm: float, width_s: float, scattering_s: float = 0.0, extent_hz: float = math.inf
    ) -> float:
        """How far outside its span such an emitter's tiles may reach. One that is too large is refused."""
        if (size := self.tile_bytes(dm, width_s, scattering_s, extent_hz)) > LARGEST_TILE_BYTES:
            raise InputError(
                f"A wave of DM {dm:g} needs {size / 2**30:.3g} GiB at once for this band and array, and the "
                f"limit is {LARGEST_TILE_BYTES >> 30} GiB. Use fewer antennas, a narrower band or a lower dm."
            )
        return self.layout(dm, width_s, extent_hz)[0] / self._stream.sample_rate_hz

    def voltages(self, emitters: Iterable[Emitter], first_sample: int, samples: int) -> np.ndarray | None:
        """Their sum, complex64 (antenna, time, channel, polarisation), or None if none is there."""
        total, end_sample = None, first_sample + samples
        self._tiles = {
            key: tile
            for key, tile in self._tiles.items()
            if first_sample - tile.voltages.shape[1] < tile.first_sample < end_sample
        }
        for emitter in emitters:
            for index in self._indices(emitter, first_sample, end_sample):
                tile = self._tile(emitter, index)
                if not tile.voltages.size:
                    continue
                if total is None:
                    total = np.zeros(self._stream.shape(samples)[:-1], np.complex64)
                low = max(first_sample, tile.first_sample)
                high = min(end_sample, tile.first_sample + tile.voltages.shape[1])
                part = tile.voltages[:, low - tile.first_sample : high - tile.first_sample]
                total[:, low - first_sample : high - first_sample, tile.channels] += part
        return total

    def _indices(self, emitter: Emitter, first_sample: int, end_sample: int) -> range:
        """The tiles that overlap a span. Tile i emits from sample i * step to (i + 1) * step."""
        step = self.layout(emitter.dm, emitter.width_s, emitter.extent_hz)[0] // 2
        guard = step // 2 if emitter.tone_hz is None else 0
        first, last = (first_sample - guard) // step, (end_sample - 1 + guard) // step
        if math.isfinite(emitter.width_s):
            start, end = (self._sample(time_s) // step for time_s in emitter.span_s(self._stream))
            first, last = max(first, int(start)), min(last, int(end))
        return range(first, last + 1)

    def _sample(self, time_s: float) -> float:
        return (time_s - self._stream.first_centre_s) * self._stream.sample_rate_hz

    def _tile(self, emitter: Emitter, index: int) -> _Tile:
        if (tile := self._tiles.get((emitter, index))) is None:
            make = self._spectral_tile if emitter.tone_hz is None else self._tone_tile
            tile = make(emitter, index)
            if len(self._tiles) < 3 or sum(t.voltages.nbytes for t in self._tiles.values()) < CACHE_BYTES:
                self._tiles[emitter, index] = tile
        return tile

    def _tone_tile(self, emitter: Emitter, index: int) -> _Tile:
        assert emitter.tone_hz is not None
        band, step = self._stream.band, self.layout(0.0, math.inf)[0] // 2
        channel = min(int((emitter.tone_hz - band.bottom_hz) / band.channel_width_hz), band.channels - 1)
        turns_per_sample = (emitter.tone_hz - band.frequencies_hz[channel]) / self._stream.sample_rate_hz
        tone = _phasor(turns_per_sample * index * step % 1 + turns_per_sample * np.arange(step))
        start_s, end_s = (self._stream.time_s(n * step) * self._drifts(emitter) for n in (index, index + 1))
        advances_s = self._advances_s(emitter, start_s)
        response = self._response(advances_s, np.array([emitter.tone_hz]), self._stream.time_s(index * step))
        voltages = math.sqrt(2 * emitter.power) * tone[None, :, None, None] * response[:, None]
        if end_s:
            turns = (self._advances_s(emitter, end_s) - advances_s) * emitter.tone_hz
            voltages *= _phasor(np.outer(turns, np.arange(step) / step))[..., None, None]
        return _Tile(index * step, slice(channel, channel + 1), voltages)

    def _spectral_tile(self, emitter: Emitter, index: int) -> _Tile:
        from scipy import fft

        stream = self._stream
        length, subbands = self.layout(emitter.dm, emitter.width_s, emitter.extent_hz)
        first_sample, bins = index * length // 2 - length // 4, length // subbands
        active, frequencies_hz, spectrum = (
            self._transmitted(emitter, index, length)
            if emitter.transmitter
            else self._emitted(emitter, index, length, subbands)
        )
        if not len(active):
            return _Tile(first_sample, slice(0, 0), np.zeros((1, length, 0, 1), np.complex64))
        channels = slice(active[0] // subbands, active[-1] // subbands + 1)
        middle_s = stream.time_s(first_sample + length / 2)
        advances_s = self._advances_s(emitter, middle_s)

        antennas, polarisations = stream.array.antennas, stream.polarisations
        spectra = np.zeros((antennas, (channels.stop - channels.start) * length, polarisations), np.complex64)
        lit = _within(frequencies_hz, emitter.centre_hz, emitter.extent_hz)
        start = (active[0] - channels.start * subbands) * bins
        part = spectra[:, start + lit.start : start + lit.stop]
        np.multiply(self._filter(emitter, advances_s, frequencies_hz[lit], middle_s), spectrum[lit], out=part)
        voltages = fft.ifft(
            spectra.reshape(antennas, -1, length, polarisations), axis=2, norm="forward", overwrite_x=True
        ).swapaxes(1, 2)
        voltages[:, 1::2] *= -1  # the spectra ascend from the channel's lower edge, not from its centre

        if self._drifts(emitter):
            drift_s = self._advances_s(emitter, middle_s + length / stream.sample_rate_hz) - advances_s
            turns = drift_s[:, None, None] * stream.band.frequencies_hz[channels]
            if np.abs(turns).max() > _NEGLIGIBLE_TURNS:
                voltages *= _phasor(turns * (np.arange(length) / length - 0.5)[:, None])[..., None]
        return _Tile(first_sample, channels, voltages)

    def _emitted(
        self, emitter: Emitter, index: int, length: int, subbands: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sub-bands lit in a tile, their sky frequencies, and the wave's (frequency, polarisation)."""
        from scipy import fft

        stream, band, bins = self._stream, self._stream.band, length // subbands
        width_hz = band.channel_width_hz / subbands
        centres_hz = band.bottom_hz + (np.arange(band.channels * subbands) + 0.5) * width_hz
        arrivals_s = emitter.time_s + dispersion.delay_s(emitter.dm, centres_hz, stream.top_hz)
        times_s = stream.time_s(index * length // 2) + np.arange(bins // 2) * subbands / stream.sample_rate_hz
        reach_s = REACH_IN_WIDTHS * emitter.width_s
        active = np.flatnonzero(
            (arrivals_s > times_s[0] - reach_s - REACH_IN_TAILS * emitter.scattering_s)
            & (arrivals_s < times_s[-1] + reach_s)
            & (np.abs(centres_hz - emitter.centre_hz) < (emitter.extent_hz + width_hz) / 2)
        )

        envelope = math.sqrt(emitter.power / subbands) * emitter.envelope(times_s - arrivals_s[active, None])
        generator = np.random.default_rng([*emitter.seed, index % 2**63])
        parts = generator.standard_normal((*envelope.shape, stream.polarisations, 2), np.float32)
        series = np.zeros((len(active), bins, stream.polarisations), np.complex64)
        series[:, bins // 4 : 3 * bins // 4] = parts.view(np.complex64)[..., 0] * envelope[..., None]
        spectrum = fft.fft(series, axis=1, norm="forward")

        from_centre_hz, centre_hz = (np.arange(bins) / bins - 0.5) * width_hz, centres_hz[active, None]
        frequencies_hz = centre_hz + from_centre_hz
        if emitter.dm:
            # The plasma's phase, less the delay at the sub-band's centre, which the envelope already has.
            turns = dispersion.DISPERSION_S_HZ2 * emitter.dm * (from_centre_hz / centre_hz) ** 2
            spectrum *= _phasor(turns / frequencies_hz)[..., None]
        return active, frequencies_hz.ravel(), spectrum.reshape(-1, stream.polarisations)

    def _transmitted(
        self, emitter: Emitter, index: int, length: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_emitted`. The channels are made as one series, so that a tone passes from each to the next."""
        from scipy import fft

        assert emitter.transmitter is not None
        stream, width_hz = self._stream, self._stream.band.channel_width_hz
        lit = _within(stream.band.frequencies_hz, emitter.centre_hz, emitter.extent_hz + width_hz)
        channels, bottom_hz = lit.stop - lit.start, stream.band.bottom_hz + lit.start * width_hz
        samples, rate_hz = channels * length, channels * width_hz
        times_s = stream.time_s(index * length // 2) + np.arange(samples // 2) / rate_hz
        wave = emitter.transmitter.waveform(emitter.seed, index, times_s, bottom_hz, rate_hz)
        if not wave.any():
            return np.empty(0, int), np.empty(0), wave
        spectrum = fft.fft(np.pad(wave, samples // 4), norm="forward") * math.sqrt(channels)
        frequencies_hz = bottom_hz + np.arange(samples) * (rate_hz / samples)
        return np.arange(lit.start, lit.stop), frequencies_hz, spectrum[:, None]

    def _drifts(self, emitter: Emitter) -> bool:
        """Whether its delays change. Delay tracking makes even those from the ground do so."""
        stream = self._stream
        return stream.pointing.tracked and (emitter.offset, stream.array.delay_centre) != (None, None)

    def _advances_s(self, emitter: Emitter, time_s: float) -> np.ndarray:
        """How much earlier than the origin each antenna gets the wave."""
        return sky.leads_s(self._stream, time_s, emitter.direction(self._stream, time_s))

    def _filter(
        self, emitter: Emitter, advances_s: np.ndarray, frequencies_hz: np.ndarray, time_s: float
    ) -> np.ndarray:
        """`_response`, with the emitter's own spectrum and gains."""
        if (factor := self._fixed_filters.get(emitter)) is not None:
            return factor
        factor = self._response(advances_s, frequencies_hz, time_s)
        if math.isfinite(emitter.fwhm_hz):
            factor *= 0.25 ** np.square((frequencies_hz[:, None] - emitter.centre_hz) / emitter.fwhm_hz)
        if emitter.transmitter:
            gains = emitter.transmitter.gains(emitter.seed, len(factor))[
                :, None, : self._stream.polarisations
            ]
            factor = factor * gains * emitter.transmitter.passband(frequencies_hz)[:, None]
            held_bytes = sum(each.nbytes for each in self._fixed_filters.values())
            changes = self._drifts(emitter) or len(self._paths.changes_mjd)
            if factor.nbytes + held_bytes < CACHE_BYTES and not changes:
                self._fixed_filters[emitter] = factor
        return factor

    def _response(self, advances_s: np.ndarray, frequencies_hz: np.ndarray, time_s: float) -> np.ndarray:
        """The factor on the wave's spectrum, broadcastable to (antenna, frequency, polarisation)."""
        geometric = _phasor(advances_s[:, None] * frequencies_hz)[..., None]
        if self._plain_paths:
            return geometric
        response = self._paths.response(frequencies_hz, self._stream.mjd(time_s))
        response = response[..., : self._stream.polarisations].astype(np.complex64)
        return geometric * (response / np.maximum(np.abs(response), np.float32(1e-30)))


class Timetable:
    """Finds, among many emitters, the few whose tiles may reach a span of time."""

    def __init__(self, emitters: list[Emitter], stream: VoltageStream, waves: Waves) -> None:
        self._emitters = emitters
        margins_s = [waves.margin_s(*emitter.shape) for emitter in emitters]
        spans_s = np.array([emitter.span_s(stream) for emitter in emitters]).reshape(-1, 2)
        self._starts_s, self._ends_s = spans_s[:, 0] - margins_s, spans_s[:, 1] + margins_s

    def between(self, start_s: float, end_s: float) -> list[Emitter]:
        return [
            self._emitters[i] for i in np.flatnonzero((self._starts_s < end_s) & (self._ends_s > start_s))
        ]


def live_inputs(stream: VoltageStream, paths: Calibration) -> np.ndarray:
    """Which inputs the calibration lets through: (antenna, polarisation)."""
    usable = ~paths.flagged if paths.gains is None else ~paths.flagged & paths.gains.any(axis=1)
    return np.broadcast_to(usable[:, : stream.polarisations], (stream.array.antennas, stream.polarisations))


def _within(ascending_hz: np.ndarray, centre_hz: float, width_hz: float) -> slice:
    return slice(
        *np.searchsorted(ascending_hz, [centre_hz - width_hz / 2, centre_hz + width_hz / 2]).tolist()
    )


def _phasor(turns: np.ndarray) -> np.ndarray:
    """exp(2 pi j turns). Whole turns go in double precision; single is then enough, and far faster."""
    radians = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    phasor = np.empty(radians.shape, np.complex64)
    phasor.real, phasor.imag = np.cos(radians), np.sin(radians)
    return phasor


def _power_of_two(least: float) -> int:
    return 1 << max(math.ceil(least) - 1, 0).bit_length()
