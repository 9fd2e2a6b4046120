"""What holds for a whole stream. Each stage maps one description to the next before any data flows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from chirpline.core.array import Array, Pointing


@dataclass(frozen=True)
class Band:
    """Equal channels that tile the sky frequencies from `bottom_hz` upwards."""

    bottom_hz: float
    width_hz: float
    channels: int = 1

    @property
    def top_hz(self) -> float:
        return self.bottom_hz + self.width_hz

    @property
    def centre_hz(self) -> float:
        return self.bottom_hz + self.width_hz / 2

    @property
    def channel_width_hz(self) -> float:
        return self.width_hz / self.channels

    @property
    def frequencies_hz(self) -> np.ndarray:
        """The centre of each channel, ascending."""
        return self.bottom_hz + (np.arange(self.channels) + 0.5) * self.channel_width_hz


AnyStream = TypeVar("AnyStream", bound="Stream")


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream:
    """The description common to all streams."""

    axes: ClassVar[tuple[str, ...]] = ()

    start_ns: int
    """UTC of the source's first sample, in POSIX nanoseconds. Every `time_s` counts from it."""
    sample_rate_hz: float
    """Samples a second along time, per channel."""
    band: Band
    samples: int | None
    """The stream's length, or None if it is live."""
    polarisations: int = 1
    first_centre_s: float = 0.0
    """The time of the centre of sample 0."""
    array: Array | None = None
    pointing: Pointing | None = None
    reference_hz: float | None = None
    """The frequency that arrival times refer to, if it is not the top of the band."""
    coherent_dm: float = 0.0
    """The DM that has already been removed within each channel, though not between channels."""
    whole_band: Band | None = None
    """In a band shard, the source's band, of which `band` is a part."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """What a header says that only outputs need: source, telescope, backend, beam, beam_deg, bits, frame."""

    @property
    def whole(self) -> Self:
        """The stream of all band shards together. Grids derive from it, so that the shards agree on them."""
        if (band := self.whole_band) is None:
            return self
        channels = round(band.width_hz / self.band.channel_width_hz)
        return replace(self, band=replace(band, channels=channels), whole_band=None)

    @property
    def top_hz(self) -> float:
        """The frequency that arrival times refer to."""
        return self.band.top_hz if self.reference_hz is None else self.reference_hz

    @property
    def duration_s(self) -> float | None:
        return None if self.samples is None else self.samples / self.sample_rate_hz

    def time_s(self, sample: float) -> float:
        """The time of the centre of a sample."""
        return self.first_centre_s + sample / self.sample_rate_hz

    def mjd(self, time_s: float) -> float:
        """The UTC modified Julian date of a time in the stream."""
        days, rest_ns = divmod(self.start_ns, 86_400 * 10**9)
        return 40_587 + days + (rest_ns * 1e-9 + time_s) / 86_400

    def decimated(self, factor: int) -> Self:
        """The same stream with each `factor` samples made into one."""
        return replace(
            self,
            sample_rate_hz=self.sample_rate_hz / factor,
            samples=None if self.samples is None else -(-self.samples // factor),
            first_centre_s=self.time_s((factor - 1) / 2),
        )

    def becomes(self, kind: type[AnyStream], **changes: Any) -> AnyStream:
        """A stream of another kind with the same facts, but for `changes`."""
        shared = {each.name: getattr(self, each.name) for each in fields(kind) if hasattr(self, each.name)}
        return kind(**shared | changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class VoltageStream(Stream):
    """int8 complex voltages, upper sideband, with each channel's centre at zero frequency."""

    axes = ("antenna", "time", "channel", "polarisation", "complex")

    array: Array
    pointing: Pointing

    def shape(self, samples: int) -> tuple[int, int, int, int, int]:
        """The shape of a block that is `samples` long."""
        return self.array.antennas, samples, self.band.channels, self.polarisations, 2


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatorStream(Stream):
    """A correlator's complex64 v_p conj(v_q) for each p < q, uncalibrated and on any scale.

    They are phased to `array.delay_centre`, or not at all if that is None. A dump that lacks some of its
    terms is scaled by the share that it has, which is its `valid`.
    """

    axes = ("time", "baseline", "channel", "polarisation")

    array: Array
    pointing: Pointing
    feeds: str = "xy"
    """A letter for each polarisation: "xy", "rl", one of those, or "i" for Stokes I."""
    centres_hz: np.ndarray | None = None
    """Each channel's true centre, if some lie off the band's even grid."""

    @property
    def frequencies_hz(self) -> np.ndarray:
        return self.band.frequencies_hz if self.centres_hz is None else self.centres_hz

    def shape(self, samples: int) -> tuple[int, int, int, int]:
        """The shape of a block that is `samples` long."""
        return samples, len(self.array.baselines_m), self.band.channels, self.polarisations


@dataclass(frozen=True, eq=False, kw_only=True)
class VisibilityStream(Stream):
    """complex64 sums of v_p conj(v_q) over time and polarisation, phased to the pointing."""

    axes = ("time", "baseline", "channel")

    array: Array
    pointing: Pointing


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectrumStream(Stream):
    """float32 detected power of one or more beams."""

    axes = ("time", "beam", "channel")

    tied: bool = False
    """Whether these are tied-array beams on the pixels of the searched field, or else one wide beam."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CandidateStream(Stream):
    """`Findings` instead of blocks."""

    of_visibilities: bool = False
    """Whether the source gives visibilities, so that the run has an array but no voltages."""
