"""Calibrates a correlator's visibilities, phases them up, and weights them by their measured noise."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

import chirpline
from chirpline import Block, Conditioner, CorrelatorStream, InputError, VisibilityStream, sky
from chirpline.resolution import power_of_two_below
from chirpline_plugins.sources.recording.files import without_warnings

_CELL_DUMPS, _CELL_BYTES = (4, 64), 16 << 20
_SPANS, _SPAN_DUMPS = 8, 32  # that the noise is measured on
_LIVE_STEP = 0.25  # in the logarithm of the rms: a live weight stays until it is this far off
_FIT_STEPS = 8


class Weigh(Conditioner):
    """complex64 (time, baseline, channel, polarisation) in; (time, baseline, channel) of unit noise out.

    The extra `antenna_used` is (time, antenna), and `cell_starts` are the dumps at which gains may change.
    A recording has one set of weights throughout, because a change would turn the steady sky into a step.
    """

    name = "weigh"
    accepts = CorrelatorStream

    def describe(self, stream: CorrelatorStream) -> VisibilityStream:
        if self.context.conditioning.channels not in (None, stream.band.channels):
            raise InputError("conditioning.channels: only voltages can be split into channels. Remove it.")
        if len(stream.feeds) != stream.polarisations:
            raise InputError(
                f'The source has {stream.polarisations} polarisation(s), but feeds "{stream.feeds}".'
            )
        self._stream, self._pairs = stream, np.triu_indices(stream.array.antennas, 1)
        size = math.prod(stream.shape(1))
        self.granule = power_of_two_below(np.clip(_CELL_BYTES / max(8 * size, 1), *_CELL_DUMPS))
        self._recent: deque[np.ndarray] = deque(maxlen=_SPANS)
        self._log_rms: np.ndarray | None = None
        self.memory_bytes = size * (24 * self.granule + 8 * _SPANS)
        self.predicted_operations_per_s = size * stream.sample_rate_hz
        self.predicted_bytes_per_s = 8 * self.predicted_operations_per_s / stream.polarisations
        if np.count_nonzero(undo_gains(stream, 0).any(axis=(1, 2))) < 2:
            raise InputError(
                "Fewer than two antennas are unflagged and have gains in this band. Check telescope.flag, "
                "and that telescope.calibration was solved for this band."
            )
        return stream.becomes(VisibilityStream)

    def process(self, block: Block) -> Iterator[Block]:
        stream, (first, second) = self._stream, self._pairs
        out = self.context.empty(block.data.shape[:3], np.complex64)
        valid = np.empty((block.samples, 1, stream.band.channels), np.float32)
        used = np.zeros((block.samples, stream.array.antennas), bool)
        starts = np.arange(block.first_sample, block.end_sample, self.granule)
        for cell, start in enumerate(starts.tolist()):
            span = slice(cell * self.granule, (cell + 1) * self.granule)
            data, shares = block.data[span], np.broadcast_to(block.valid, block.data.shape)[span]
            phasors = undo_gains(stream, start)
            factors = phasors[first] * phasors[second].conj()
            factors *= np.exp(-self._noise(data, shares)) / np.float32(math.sqrt(stream.polarisations))
            np.multiply(data[..., 0], factors[..., 0], out=out[span])
            if stream.polarisations > 1:
                out[span] += data[..., 1] * factors[..., 1]
            if stream.array.delay_centre != stream.pointing:
                out[span] *= to_pointing(stream, start, len(data))[..., 0]
            kept = shares * (factors != 0)
            valid[span, 0] = kept.mean(axis=1, dtype=np.float32).mean(axis=2)
            dumps, baselines = np.nonzero(kept.reshape(*kept.shape[:2], -1).max(axis=2))
            used[span][dumps, first[baselines]] = used[span][dumps, second[baselines]] = True
        self.operations += block.data.size
        recorded = block.samples if stream.samples is None else stream.samples - block.first_sample
        self.context.report_flags(block.first_sample, 1 - valid[:recorded, 0])
        extras = {"antenna_used": used, "cell_starts": starts}
        yield Block(out, VisibilityStream.axes, block.first_sample, valid, extras)

    def _noise(self, data: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The logarithm of a full dump's rms: (baseline, channel, polarisation)."""
        if (read := self.context.read_source) is None:
            self._recent.append(_scatter(data, shares))
            if self._recent[-1][1].any():
                now = _fitted(self._recent, self._pairs)
                held = now if self._log_rms is None else self._log_rms
                self._log_rms = np.where(abs(now - held) > _LIVE_STEP, now, held)
        elif self._log_rms is None:
            with without_warnings():
                self._log_rms = _fitted(self._surveyed(read), self._pairs)
        return np.zeros(1, np.float32) if self._log_rms is None else self._log_rms

    def _surveyed(self, read: Callable[[int, int], Block]) -> Iterator[np.ndarray]:
        """The scatter in spans all over a recording. Where one is masked, the next in line stands in."""
        dumps, length = self._stream.samples or 0, min(self.granule, _SPAN_DUMPS)
        for starts in np.array_split(np.arange(0, dumps, length), _SPANS):
            for start in starts.tolist():
                block = read(start, min(length, dumps - start))
                if (scatter := _scatter(block.data, np.broadcast_to(block.valid, block.data.shape)))[1].any():
                    yield scatter
                    break
        yield np.zeros((2, *self._stream.shape(1)[1:]), np.float32)


def undo_gains(stream: CorrelatorStream, dump: float) -> np.ndarray:
    """Undoes each input's phase, (antenna, channel, polarisation). It is zero for one that is flagged."""
    response = stream.array.calibration.response(stream.frequencies_hz, stream.mjd(stream.time_s(dump)))
    response = np.broadcast_to(response, (stream.array.antennas, stream.band.channels, 2))
    phasors = (response.conj() / np.maximum(abs(response), 1e-30)).astype(np.complex64)
    if stream.feeds == "i" and not np.allclose(phasors[..., 0], phasors[..., 1], atol=0.01):
        raise InputError(
            "telescope.calibration differs between polarisations, but these visibilities are already "
            "summed to Stokes I. Calibrate them before that sum, or solve on them as they are."
        )
    return phasors[..., [int(feed in "yl") for feed in stream.feeds]]


def to_pointing(stream: CorrelatorStream, first_sample: int, samples: int) -> np.ndarray:
    """The factors that phase dumps to the pointing: (time or 1, baseline, channel, 1)."""
    centre, (first, second) = stream.array.delay_centre, np.triu_indices(stream.array.antennas, 1)
    moves = centre != stream.pointing and (stream.pointing.tracked or (centre and centre.tracked))
    times_s = map(stream.time_s, range(first_sample, first_sample + (samples if moves else 1)))
    leads_s = np.array([sky.leads_s(stream, time_s, sky.direction(stream, time_s)) for time_s in times_s])
    phasors = np.exp(-2j * np.pi * leads_s[..., None] * stream.frequencies_hz).astype(np.complex64)
    return (phasors[:, first] * phasors[:, second].conj())[..., None]


def _scatter(data: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Sums of estimates of the rms's logarithm, and their numbers: (2, baseline, channel, polarisation).

    Differences in time are blind to the steady sky, and logarithms give a pulse or a burst of RFI little say.
    """
    earlier, later = shares[:-1].astype(np.float32), shares[1:].astype(np.float32)
    steps = abs(data[1:] * earlier - data[:-1] * later)
    is_known = steps > 0
    np.divide(steps, np.sqrt(earlier * later * (earlier + later)), out=steps, where=is_known)
    counts = is_known.sum(axis=0, dtype=np.float32)
    return np.stack([np.log(steps + ~is_known).sum(axis=0) + counts * (np.euler_gamma / 2), counts])


def _fitted(scatters: Iterable[np.ndarray], pairs: tuple[np.ndarray, ...]) -> np.ndarray:
    """A term for each antenna's channel and each baseline. Where there is no data, coarser terms stand in."""
    from scipy.sparse import csr_array

    sums, counts = np.asarray(sum(scatters))
    model, rows = np.zeros_like(sums), np.arange(len(sums))
    ends = csr_array((np.ones(2 * len(rows), np.float32), (np.concatenate(pairs), np.tile(rows, 2))))

    def totals(*axes: int) -> list[np.ndarray]:
        return [each.sum(axis=axes, keepdims=True) for each in (sums - counts * model, counts)]

    for axes in ((0, 1, 2), (0,)):
        rest, known = totals(*axes)
        model += rest / np.maximum(known, 1)
    for over in [(1,)] * _FIT_STEPS + [()] * _FIT_STEPS:
        rest, known = (ends @ each.reshape(len(rows), -1) for each in totals(*over))
        model += (ends.T @ (rest / np.maximum(2 * known, 1))).reshape(len(rows), -1, model.shape[2])
    rest, known = totals(1)
    return model + rest / np.maximum(known, 1)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Weigh]
