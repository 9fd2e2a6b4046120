"""How the elements of a stream see the sky: as baselines, as tied-array beams, or as one wide beam."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from chirpline import resolution, sky
from chirpline.core.options import SearchOptions
from chirpline.core.stream import Stream
from chirpline.kernels.lags import PATCH_PIXELS
from chirpline.kernels.tracks import step_sums
from chirpline.searching.lag_table import LagTable

_WIDER_FIELD = 4.0  # times the searched radius: how far out a pulse's true source is looked for
_WIDER_FIELD_LOOKUPS = 1e8
_NEIGHBOUR_BEAMS = 28
_NEAR_STEPS = resolution.field_pixels(1.1, 0.25) * 0.25  # in pixels
_COARSEST_SPACING = 1.65  # in the field's own pixels
_DRIFT_PIXELS = 0.02  # how far the Earth's rotation may move a pixel before it is pointed again


@dataclass(frozen=True)
class Field:
    """Trial directions on a square lattice."""

    radius: float
    size: float
    """Both in direction cosines."""
    basis: ClassVar[np.ndarray] = np.eye(2)
    """A step along each axis of the lattice, in units of `size`."""
    corner: ClassVar[float] = 0.5**0.5
    """The furthest that a direction is from a pixel, in the same units."""

    @classmethod
    def searched(cls, stream: Stream, search: SearchOptions, oversampling: float | None = None) -> "Field":
        return cls(
            sky.field_radius(stream, search), resolution.pixel_size(stream, search, oversampling or 1.0)
        )

    def coarsened(self, stream: Stream) -> "Field":
        """The same sky in fewer pixels, if there is any to gain: they sample it at the Nyquist rate."""
        assert stream.array is not None
        fringe = sky.LIGHT_M_PER_S / (stream.array.max_baseline_m * stream.band.top_hz)
        coarse = HexagonalField(self.radius, min(fringe / 3**0.5, _COARSEST_SPACING * self.size))
        return coarse if coarse.about_count < self.about_count / 1.5 else self

    @property
    def about_count(self) -> int:
        return resolution.pixel_count(self.radius, self.size)

    @property
    def chord(self) -> float:
        """The length of the largest difference between a pixel's unit vector and the pointing's."""
        return 2 * math.sin(math.asin(min(self.radius + self.size, 1)) / 2)

    def pointing_times_s(self, stream: Stream, dumps: np.ndarray) -> np.ndarray:
        """The time for which to point the pixels in each of these dumps. It changes only now and then."""
        if stream.pointing is None or not stream.pointing.tracked:
            return np.zeros(len(dumps))
        steady_s = _DRIFT_PIXELS * self.size / (self.radius * sky.EARTH_RAD_PER_S)
        steady = max(1, int(steady_s * stream.sample_rate_hz))
        return stream.first_centre_s + (dumps // steady + 0.5) * steady / stream.sample_rate_hz

    @cached_property
    def lattice(self) -> np.ndarray:
        return resolution.field_pixels(self.radius, self.size)

    @cached_property
    def patch_order(self) -> np.ndarray:
        """The pixels' numbers, square patch by square patch."""
        return np.lexsort((self.lattice // math.isqrt(PATCH_PIXELS)).T)

    @cached_property
    def offsets(self) -> np.ndarray:
        return self.lattice @ self.basis * self.size

    @cached_property
    def vectors(self) -> np.ndarray:
        """(3, pixel): each direction less the pointing."""
        return np.ascontiguousarray(sky.with_depth(self.offsets).T)


class HexagonalField(Field):
    """The lattice that leaves the smallest gaps for its number of pixels."""

    basis = np.array([[1, 0], [0.5, 0.75**0.5]])
    corner = 3**-0.5

    @property
    def about_count(self) -> int:
        return round(super().about_count / self.basis[1, 1])

    @cached_property
    def lattice(self) -> np.ndarray:
        reach = min(self.radius / self.size + 0.5, 0.9999 / self.size)
        most = int(reach / self.basis[1, 1])
        line = np.arange(-most, most + 1, dtype=np.int32)
        y, x = np.nonzero(line[:, None] ** 2 + line[:, None] * line + line**2 <= reach**2)
        return np.column_stack([line[x], line[y]])


class View:
    """How the elements of a stream see the sky. This base is one wide beam, which tells nothing of position.

    A view works on spectra (element, channel, part) that were summed along a pulse's track, and scaled so
    that `(weights(offset) * spectra).sum()` is the S/N at that offset from the phase centre.
    """

    field: Field | None = None
    wider: Field | None = None
    """A field that reaches beyond the searched one, if the view can see there."""
    numbers = 1
    """How many real numbers one channel of a dump has."""
    memory_bytes = 0

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.frequencies_hz = stream.band.frequencies_hz
        self.baselines_s, self._is_used = np.zeros((0, 3)), np.zeros(0, bool)
        self.element_weights: np.ndarray | float = 1.0
        """What the elements of the window have been multiplied by."""
        self.operations = 0.0
        """Spent on measuring candidates in this chunk. The search adds them to its own."""

    def turn_to(self, time_s: float, antenna_dumps: np.ndarray | int = 1) -> None:
        """Follow the Earth's rotation, and the antennas that take part."""
        if self.field is not None and self.stream.array is not None:
            self.baselines_s = sky.baselines_s(self.stream, time_s)
            self.follow_antennas(antenna_dumps)

    def follow_antennas(self, antenna_dumps: np.ndarray | int) -> None:
        if self.field is not None and self.stream.array is not None:
            dumps = np.broadcast_to(antenna_dumps, self.stream.array.antennas)
            self._is_used = dumps >= np.sort(dumps)[-2] / 2

    @property
    def is_used(self) -> np.ndarray:
        """Whether each baseline has both its antennas."""
        return np.outer(self._is_used, self._is_used)[np.triu_indices(len(self._is_used), 1)]

    def weights(self, offset: np.ndarray) -> np.ndarray:
        """Forms a beam of unit noise in each channel."""
        return np.ones((1, len(self.frequencies_hz), 1), np.float32)

    def response(self, offset: np.ndarray) -> np.ndarray:
        """The spectra of a source that has amplitude 1 in its own beam."""
        return self.weights(offset)

    def source_power(self, offset: np.ndarray) -> float:
        """The summed squares of that response in one channel."""
        return float((self.response(offset) ** 2).sum()) / len(self.frequencies_hz)

    def image(self, spectra: np.ndarray, field: Field) -> np.ndarray:
        """The S/N at each pixel of `self.field` or `self.wider`."""
        raise NotImplementedError

    def climb(self, spectra: np.ndarray, offset: np.ndarray, steps: int = 4) -> np.ndarray:
        """The top of the peak that `offset` is on. Fewer `steps` may stop short of it."""
        return offset

    def sweep_sums(
        self, running: np.ndarray, subbands: np.ndarray, edges: tuple[np.ndarray, ...], offsets: np.ndarray
    ) -> np.ndarray:
        """For a `ChirpSearch`: each chirp's beam towards its own offset, summed over its steps.

        `running` is `RunningSums.data`, and `edges` are the steps' starts and ends, (step, chirp) each.
        """
        raise NotImplementedError


class BaselineView(View):
    """Visibilities at the given frequencies, by default the channels'."""

    field: Field

    def __init__(self, stream: Stream, field: Field, frequencies_hz: np.ndarray | None = None) -> None:
        super().__init__(stream)
        assert stream.array is not None
        self.field = field
        if frequencies_hz is not None:
            self.frequencies_hz = frequencies_hz
        self.lengths_s = np.linalg.norm(stream.array.baselines_m, axis=1) / sky.LIGHT_M_PER_S
        affordable = math.sqrt(_WIDER_FIELD_LOOKUPS / (field.about_count * len(self.lengths_s)))
        radius = field.radius * min(max(affordable, 1.5), _WIDER_FIELD)
        self.wider = Field(max(field.radius, min(radius, 0.97)), field.size)
        # Channels whose phases differ little anywhere in the wider field are imaged as one.
        channels = len(self.frequencies_hz)
        turns = self.lengths_s.max() * self.wider.chord * stream.band.width_hz
        self._groups = np.linspace(0, channels, min(channels, math.ceil(4 * turns) + 1), False).astype(int)
        self._group_hz = np.add.reduceat(self.frequencies_hz, self._groups) / np.diff(
            [*self._groups, channels]
        )
        self.table = LagTable(self._group_hz, self.lengths_s * self.wider.chord)
        self.numbers, self.memory_bytes = 2 * len(self.lengths_s), self.table.memory_bytes(1)

    def weights(self, offset: np.ndarray) -> np.ndarray:
        return self._phasors(offset)[..., None].view(np.float32)

    def response(self, offset: np.ndarray) -> np.ndarray:
        gains = self.is_used * self.element_weights
        return self.weights(offset) * (gains / gains.mean()).astype(np.float32)[:, None, None]

    def image(self, spectra: np.ndarray, field: Field) -> np.ndarray:
        grouped = np.add.reduceat(spectra, self._groups, axis=1) / math.sqrt(len(spectra))
        self.operations += spectra.size / 2 + self.table.operations(len(field.lattice))
        return self.table.image(grouped, self.baselines_s, field.vectors)

    def climb(self, spectra: np.ndarray, offset: np.ndarray, steps: int = 4) -> np.ndarray:
        """Gauss-Newton steps towards a point source."""
        visibilities, radians = spectra[..., 0] + 1j * spectra[..., 1], math.tau * self.frequencies_hz
        for _ in range(steps):
            turned = visibilities * self._phasors(offset).conj()
            depth = max(1 + sky.with_depth(offset)[2], 0.05)
            slopes_s = self.baselines_s[:, :2] - np.outer(self.baselines_s[:, 2], offset / depth)
            snr, gradient = max(float(turned.real.sum()), 1.0), (turned.imag @ radians) @ slopes_s
            curvature = snr * np.mean(radians**2) * (slopes_s.T @ slopes_s) / len(slopes_s)
            # The damping holds a line of antennas still along the direction that it cannot resolve.
            step = np.linalg.solve(curvature + np.eye(2) * (1e-4 * curvature.trace() + 1e-12), gradient)
            step /= max(1.0, float(np.hypot(*step)) / (0.6 * self.field.size))
            offset = offset + step if np.hypot(*(offset + step)) < 1 else offset
        return offset

    def best_near(self, spectra: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The best place within about a pixel of `offset`, the S/N at `offset`, and that at the best place.

        It is far quicker than `climb`, because over so short a way the whole band can be turned as one.
        """
        turned = (spectra.view(np.complex64)[..., 0] * self._phasors(offset).conj()).sum(axis=1)
        near = offset + _NEAR_STEPS * self.field.size
        near = near[np.hypot(*near.T) < 1]
        delays_s = (sky.with_depth(near) - sky.with_depth(offset)) @ self.baselines_s.T
        angles = (math.tau * self.frequencies_hz.mean() * delays_s).astype(np.float32)
        self.operations += angles.size
        snr = np.cos(angles) @ turned.real + np.sin(angles) @ turned.imag
        return near[snr.argmax()], float(turned.real.sum()), float(snr.max())

    def sweep_sums(
        self, running: np.ndarray, subbands: np.ndarray, edges: tuple[np.ndarray, ...], offsets: np.ndarray
    ) -> np.ndarray:
        spectra = step_sums(running, subbands, *edges, np.ones(len(offsets), np.float32))
        delays_s = (self.baselines_s @ sky.with_depth(offsets).T).astype(np.float32)
        angles = delays_s[:, None] * (math.tau * self.frequencies_hz[:, None]).astype(np.float32)
        self.operations += 2 * angles.size
        matched = spectra[:, :, 0] * np.cos(angles) + spectra[:, :, 1] * np.sin(angles)
        return matched.sum(axis=(0, 1), dtype=float) / math.sqrt(len(spectra))

    def _phasors(self, offset: np.ndarray) -> np.ndarray:
        """A source's visibilities (baseline, frequency), of unit length at each frequency."""
        turns = np.outer(self.baselines_s @ sky.with_depth(offset), self.frequencies_hz)
        self.operations += turns.size
        angles = (math.tau * (turns - np.rint(turns))).astype(np.float32)
        parts = np.stack([np.cos(angles), np.sin(angles)], axis=-1) / np.float32(math.sqrt(len(turns)))
        return parts.view(np.complex64)[..., 0]


class BeamView(View):
    """Tied-array beams on the field's pixels, less the incoherent sum.

    The beams oversample the fringes, and their covariance is the array's point response. So the best linear
    estimate from a few neighbours gives a beam in any direction between them, almost without loss.
    """

    field: Field

    def __init__(self, stream: Stream, field: Field) -> None:
        super().__init__(stream)
        self.field = field
        self._some_hz = stream.band.bottom_hz + stream.band.width_hz * (np.arange(8) + 0.5) / 8
        # The response turns slowly with frequency, so it is worked out at a few and interpolated.
        assert stream.array is not None
        turns = 2 * stream.array.max_baseline_m / sky.LIGHT_M_PER_S * field.chord * stream.band.width_hz
        knots = min(len(self.frequencies_hz), 2 + math.ceil(16 * turns))
        self._knots_hz = np.linspace(self.frequencies_hz[0], self.frequencies_hz[-1], knots)
        self._between = np.array(
            [np.interp(self.frequencies_hz, self._knots_hz, one) for one in np.eye(knots)], np.float32
        )

    def weights(self, offset: np.ndarray) -> np.ndarray:
        near, shares = self._interpolation(offset, offset[None])
        weights = np.zeros((len(self.field.offsets), len(self.frequencies_hz), 1), np.float32)
        weights[near] = shares[:, :, None]
        return weights

    def response(self, offset: np.ndarray) -> np.ndarray:
        response = self._covariance(self.field.offsets, offset[None], self._knots_hz)[:, 0] @ self._between
        return response[..., None] / np.maximum((response[..., None] * self.weights(offset)).sum(axis=0), 0.1)

    def image(self, spectra: np.ndarray, field: Field) -> np.ndarray:
        self.operations += spectra.size
        return spectra.sum(axis=(1, 2))

    def climb(self, spectra: np.ndarray, offset: np.ndarray, steps: int = 4) -> np.ndarray:
        image, line = self.image(spectra, self.field), np.linspace(-1, 1, 7)
        square = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        for reach in (0.75, 0.2):
            trials = offset + square * reach * self.field.size
            near, shares = self._interpolation(offset, trials)
            offset = trials[np.argmax(image[near] @ shares)]
        return offset

    def _interpolation(self, centre: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The beams near `centre`, and their weights (beam, offset) for beams of unit noise at `offsets`."""
        near = np.argsort(np.hypot(*(self.field.offsets - centre).T), kind="stable")[:_NEIGHBOUR_BEAMS]
        beams = self.field.offsets[near]
        covariance = self._covariance(beams, np.concatenate([beams, offsets]), self._some_hz).mean(axis=-1)
        among, towards = np.split(covariance.astype(float), [len(near)], axis=1)
        shares = np.linalg.solve(among + 1e-3 * np.eye(len(near)), towards)
        return near, shares / np.sqrt(np.maximum((shares * (among @ shares)).sum(axis=0), 1e-6))

    def _covariance(self, first: np.ndarray, second: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
        """(first, second, frequency)"""
        antennas = int(self._is_used.sum())
        # The first baselines all start at antenna 0, so they give every antenna's place.
        places_s = np.concatenate([np.zeros((1, 3)), self.baselines_s[: len(self._is_used) - 1]])[
            self._is_used
        ]
        delays_s = (sky.with_depth(first)[:, None] - sky.with_depth(second)) @ places_s.T
        radians = (math.tau * frequencies_hz).astype(np.float32)
        self.operations += delays_s.size * len(radians)
        real = imaginary = np.zeros((), np.float32)
        for antenna in range(antennas):
            angles = delays_s[..., antenna, None].astype(np.float32) * radians
            real, imaginary = real + np.cos(angles), imaginary + np.sin(angles)
        return (real**2 + imaginary**2 - antennas) / np.float32(antennas * (antennas - 1))
