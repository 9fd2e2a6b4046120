"""The `simulator` source: voltages made on demand from a scene."""

import math
from typing import Self

import numpy as np
from pydantic import Field, StrictInt, model_validator

import chirpline
from chirpline import Band, Block, Calibration, Candidate, InputError, Options, Source, VoltageStream
from chirpline_plugins.formats.utc import Utc, posix_ns
from chirpline_plugins.sources.simulation.emitters import Emitter, Position, Pulse
from chirpline_plugins.sources.simulation.transmitters import Transmitter
from chirpline_plugins.sources.simulation.waves import Timetable, Waves, live_inputs

NOISE_RMS_COUNTS = 12.0  # of each part: room for a signal of ten times the noise's power
PIECE_VALUES = 1 << 19  # complex values made at once
_NOISE, _PULSE, _STEADY, _TONE, _BURST, _TRANSMITTER = range(6)


class Steady(Position):
    """A source that shines all the time, with a flat spectrum."""

    power: float = Field(gt=0, le=1e6)
    """Its power, as a share of one antenna's noise."""


class NarrowbandRfi(Options):
    """Interference at one frequency."""

    mhz: float
    """Its sky frequency."""
    power: float = Field(gt=0, le=1e6)
    """Its power, as a share of one antenna's noise in the whole band."""


class Burst(Options):
    """Undispersed interference across the band, with a Gaussian profile."""

    time_s: float = Field(ge=-1e6, le=1e10)
    """The time of its centre."""
    width_s: float = Field(ge=1e-9, le=1e3)
    """Full width at half maximum."""
    power: float = Field(gt=0, le=1e6)
    """Its peak power, as a share of one antenna's noise."""


class SimulatorOptions(Options):
    """The `[source]` table of the simulator."""

    seed: int = Field(0, ge=0)
    """The seed of the noise, and of the transmitters' gains and times."""
    duration_s: float = Field(1.0, gt=0, le=1e8)
    """Length of the recording."""
    start_utc: Utc = "2025-03-01T00:00:00"
    """Time of the first sample."""
    centre_mhz: float = Field(gt=0, le=1e6)
    """Sky frequency of the middle of the band."""
    bandwidth_mhz: float = Field(gt=0, le=1e4)
    """Width of the whole band."""
    polarisations: int = Field(1, ge=1, le=2)
    """The number of polarisations. Only narrowband RFI and transmitters are polarised."""
    channels: int = Field(1, ge=1, le=1 << 14)
    """Channels across the band."""
    pulses: tuple[Pulse, ...] = ()
    """Dispersed pulses."""
    steady: tuple[Steady, ...] = ()
    """Steady sources."""
    carriers: tuple[NarrowbandRfi, ...] = ()
    """Narrowband RFI."""
    bursts: tuple[Burst, ...] = ()
    """Undispersed bursts of broadband RFI, from a random point on the horizon."""
    transmitters: tuple[Transmitter, ...] = ()
    """RFI that has a direction and a band, and that comes and goes."""
    gain_spread: float = Field(0.0, ge=0, le=2)
    """Rms of the logarithm of each antenna's voltage gain."""
    dead_antennas: tuple[StrictInt | str, ...] = ()
    """Antennas that give only zeros: names, or rows of the antenna table counted from 0."""
    delay_error_s: float = Field(0.0, ge=0, le=1e-3)
    """Rms of each input's unknown delay."""
    phase_error_deg: float = Field(0.0, ge=0)
    """Rms of each input's unknown phase."""
    fault_seed: int = Field(0, ge=0)
    """The seed of the errors in gain, delay and phase, which recordings with other noise can then share."""

    @model_validator(mode="after")
    def _fits_the_band(self) -> Self:
        if self.bandwidth_mhz >= 2 * self.centre_mhz:
            raise ValueError("the band reaches down to 0 Hz; lower bandwidth_mhz or raise centre_mhz")
        if self.duration_s * self.bandwidth_mhz * 1e6 < self.channels:
            raise ValueError("duration_s is shorter than one sample; raise it")
        for rfi in self.carriers:
            if abs(rfi.mhz - self.centre_mhz) > self.bandwidth_mhz / 2:
                raise ValueError(f"the narrowband RFI at {rfi.mhz:g} MHz is outside the band; move it")
        for number, each in enumerate(self.transmitters):
            if abs(each.centre_mhz - self.centre_mhz) >= (self.bandwidth_mhz + each.bandwidth_mhz) / 2:
                raise ValueError(f"transmitters[{number}] is outside the band; move its centre_mhz")
            if each.on_s < (least_s := 1e-6 / min(each.bandwidth_mhz, self.bandwidth_mhz)):
                raise ValueError(
                    f"transmitters[{number}] cannot switch faster than its band allows; "
                    f"raise its on_s to {least_s:.3g} or more"
                )
        return self


class Simulator(Source):
    """Simulates the 8-bit voltages of a sky with pulses, steady sources and RFI."""

    name = "simulator"
    Options = SimulatorOptions
    options: SimulatorOptions

    def describe(self) -> VoltageStream:
        options = self.options
        array, pointing = self.context.telescope()
        width_hz = options.bandwidth_mhz * 1e6
        band = Band(options.centre_mhz * 1e6 - width_hz / 2, width_hz, options.channels)
        self._stream = stream = VoltageStream(
            start_ns=posix_ns(options.start_utc),
            sample_rate_hz=band.channel_width_hz,
            band=band,
            samples=round(options.duration_s * band.channel_width_hz),
            polarisations=options.polarisations,
            array=array,
            pointing=pointing,
        )
        paths, alive = self.signal_paths(), self._alive()
        spread = np.random.default_rng([options.fault_seed, 0]).normal(0, options.gain_spread, len(alive))
        self._rms_counts = (NOISE_RMS_COUNTS * np.exp(spread) * alive).astype(np.float32)
        self._waves = Waves(stream, paths)
        emitters = self._list_emitters((live_inputs(stream, paths) & alive[:, None]).sum(axis=0))
        self._timetable = Timetable(emitters, stream, self._waves)
        return stream

    def truth(self) -> list[Candidate]:
        """The pulses of a described simulator, in order of time."""
        pulses = sorted(self.options.pulses, key=lambda pulse: pulse.time_s)
        return [pulse.truth(self._stream) for pulse in pulses]

    def on_times_s(self, transmitter: int, start_s: float, end_s: float) -> np.ndarray:
        """The (start, end) rows of when one of `transmitters` is on, at the array's origin, in a span."""
        seed = (self.options.seed, _TRANSMITTER, transmitter)
        return self.options.transmitters[transmitter].on_times_s(seed, start_s, end_s)

    def signal_paths(self) -> Calibration:
        """The drawn delays and phases if there are any, or else what the telescope's calibration says."""
        options, stream = self.options, self._stream
        if not (options.delay_error_s or options.phase_error_deg):
            return stream.array.calibration
        shape = (2, stream.array.antennas, 2)  # the same draws for one polarisation as for two
        delays, phases = np.random.default_rng([options.fault_seed, 1]).standard_normal(shape)
        gains = np.exp(1j * math.radians(options.phase_error_deg) * phases)
        return Calibration(
            delays_s=options.delay_error_s * delays[:, : stream.polarisations],
            gains=gains[:, None, : stream.polarisations],
            frequencies_hz=np.array([stream.band.centre_hz]),
        )

    def read(self, first_sample: int, samples: int) -> Block:
        from chirpline_plugins.sources.simulation import noise

        stream = self._stream
        data = self.context.empty(stream.shape(samples), np.int8)
        keys, table = noise.keys(len(data), self.options.seed, _NOISE), noise.gaussian_table()
        values = stream.band.channels * stream.polarisations
        step, silence = max(1, PIECE_VALUES // (values * len(data))), np.empty(0, np.float32)
        for start in range(0, samples, step):
            first, length = first_sample + start, min(step, samples - start)
            near = self._timetable.between(stream.time_s(first), stream.time_s(first + length))
            waves = self._waves.voltages(near, first, length)
            for antenna, (key, rms) in enumerate(zip(keys, self._rms_counts, strict=True)):
                signal = silence if waves is None else waves[antenna].reshape(-1).view(np.float32)
                out = data[antenna, start : start + length].reshape(-1)
                noise.digitise(out, signal, table, rms, key, np.uint64(first * values))
        return Block(data, stream.axes, first_sample)

    def _alive(self) -> np.ndarray:
        names = self._stream.array.names
        alive = np.ones(len(names), bool)
        for antenna in self.options.dead_antennas:
            if antenna not in names and antenna not in range(len(names)):
                raise InputError(
                    f"source.dead_antennas: there is no antenna {antenna!r}. "
                    f"Give a name from the antenna table, or a row from 0 to {len(names) - 1}."
                )
            alive[names.index(antenna) if isinstance(antenna, str) else antenna] = False
        return alive

    def _list_emitters(self, live: np.ndarray) -> list[Emitter]:
        options, seed = self.options, self.options.seed
        return [
            *(p.emitter(self._stream, live, (seed, _PULSE, i)) for i, p in enumerate(options.pulses)),
            *(Emitter((seed, _STEADY, i), s.power, offset=s.offset) for i, s in enumerate(options.steady)),
            *(Emitter((seed, _BURST, i), b.power, b.time_s, b.width_s) for i, b in enumerate(options.bursts)),
            *(
                Emitter((seed, _TONE, i), c.power * options.channels, tone_hz=c.mhz * 1e6)
                for i, c in enumerate(options.carriers)
            ),
            *(
                Emitter((seed, _TRANSMITTER, i), t.power, centre_hz=t.centre_mhz * 1e6, transmitter=t)
                for i, t in enumerate(options.transmitters)
            ),
        ]


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Simulator]
