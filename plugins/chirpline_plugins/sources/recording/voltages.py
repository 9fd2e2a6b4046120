"""The base of the sources that read voltages from files."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import ClassVar

import numpy as np

from chirpline import Band, Block, InputError, VoltageStream, sky
from chirpline_plugins.formats.headers import Header, assume
from chirpline_plugins.sources.recording.base import Recording
from chirpline_plugins.sources.recording.blocks import share_scale
from chirpline_plugins.sources.recording.options import MAX_MHZ, MIN_BANDWIDTH_MHZ, BandOptions
from chirpline_plugins.sources.recording.timeline import (
    Part,
    Timeline,
    by_band,
    check_field,
    in_sequence,
    starts_disagree,
)


def header_band(
    header: Header,
    options: BandOptions,
    keys: tuple[str, str, str],
    unit_s: Fraction,
    channels: int,
    real: bool,
) -> tuple[Band, bool, Fraction]:
    """The band, whether it is a lower sideband, and the sample rate.

    `keys` name the header's centre and width, in MHz, and its sample time, in units of `unit_s`.
    """
    centre_key, width_key, interval_key = keys
    centre_mhz = options.centre_mhz or header.number(centre_key, 1e-6, MAX_MHZ, option="centre_mhz")
    if options.bandwidth_mhz:
        width_mhz = Fraction(str(options.bandwidth_mhz))
    else:
        width_mhz = header.number(width_key, -MAX_MHZ, MAX_MHZ, option="bandwidth_mhz")
        if abs(width_mhz) < MIN_BANDWIDTH_MHZ:
            raise header.fault(width_key, "a band has a width", "bandwidth_mhz")
    # The sample time is often rounded, so the rate comes from the width unless that is the coarser.
    rate_hz = abs(width_mhz) * 10**6 / channels * (2 if real else 1)
    if interval_key in header and not options.bandwidth_mhz:
        interval_s = header.number(interval_key, 1e-15, 1e9) * unit_s
        if abs(interval_s * rate_hz - 1) > 2e-3:
            raise InputError(
                f"{header.path}: {interval_key} gives {float(1 / interval_s):.8g} samples a second, but "
                f"{width_key} over {channels} {'real' if real else 'complex'} channel(s) gives "
                f"{float(rate_hz):.8g}. Oversampled channels cannot be read; if the header is wrong, give "
                "source.bandwidth_mhz."
            )
        if abs(interval_s - 1 / rate_hz) > max(header.last_digit(interval_key) * unit_s, 1e-6 * interval_s):
            assume(f"{width_key} is taken to be rounded, so the sample rate comes from {interval_key}.")
            width_mhz, rate_hz = width_mhz / (interval_s * rate_hz), 1 / interval_s
    return centred_band(float(centre_mhz), float(width_mhz), channels), width_mhz < 0, rate_hz


def centred_band(centre_mhz: float, width_mhz: float, channels: int) -> Band:
    return Band(centre_mhz * 1e6 - abs(width_mhz) * 5e5, abs(width_mhz) * 1e6, channels)


class VoltageRecording(Recording):
    """Files in, int8 (antenna, time, channel, polarisation, complex) out. A format implements `open`.

    Its parts fill (antenna, time, channel, polarisation, 1 if real or else 2).
    """

    advice: ClassVar[str] = ""
    """What else may cure a count of antennas that differs from the table's."""

    def describe(self) -> VoltageStream:
        array, pointing = self.context.telescope()
        band, groups = by_band(parts := self.parts())
        # Under a fixed pointing the sky drifts by, and the headers may follow it.
        beam_deg = math.degrees(sky.LIGHT_M_PER_S / band.top_hz / array.dish_diameter_m)
        check_field(parts, beam_deg / 2 if pointing.tracked else math.inf)
        self.signal = signal = groups[0][0].signal
        self.bands = range(len(groups))
        advice = self.advice
        if len(groups) > 1:
            advice = "The headers disagree on the centre frequency, and each band needs every antenna."
        self.timeline = Timeline([track for own in groups for track in _tracks(own, array.antennas, advice)])
        for track in self.timeline.tracks:
            share_scale(track)
        factor = 2 if signal.real else 1
        self.stream = VoltageStream(
            start_ns=round(self.timeline.start_s * 10**9),
            sample_rate_hz=float(signal.rate_hz / factor),
            band=band,
            samples=-(-self.timeline.samples // factor),
            polarisations=signal.polarisations,
            array=array,
            pointing=pointing,
        )
        return self.stream

    def read(self, first_sample: int, samples: int) -> Block:
        antennas, _, _, *rest = self.stream.shape(samples)
        count, channels = len(self.bands), self.signal.band.channels
        # The parts of the band are read as if they were further antennas.
        empty = self.context.empty if count == 1 else np.empty
        data = empty((count * antennas, samples, channels, *rest), np.int8)
        valid = self._convert(data, first_sample) if self.signal.real else self._gather(data, first_sample)
        if self.signal.descending:
            from chirpline_plugins.sources.recording.kernels import undo_lower_sideband

            undo_lower_sideband(data)
            valid = None if valid is None else valid[:, :, ::-1]
        if count > 1:
            data = np.concatenate(np.split(data, count), axis=2)
            if valid is not None:
                valid = np.broadcast_to(valid, (*valid.shape[:2], channels, *valid.shape[3:]))
                valid = np.concatenate(np.split(valid, count), axis=2)
        return Block(data, self.stream.axes, first_sample, np.array(True) if valid is None else valid)

    def _gather(self, out: np.ndarray, first: int) -> np.ndarray | None:
        """Fill `out` with the samples as they are stored, and zeros where there are none."""
        samples, step = out.shape[1], self.signal.antennas
        masks, filled = [], 0
        skipped = self.bands.start * self.stream.array.antennas // step
        for track in range(len(out) // step):
            for part, own_first, start, end in self.timeline.spans(skipped + track, first, samples):
                where = np.s_[track * step : (track + 1) * step, start:end]
                mask = part.read_into(out[where], own_first)
                if mask is None or mask.all():
                    mask = np.ones((1,) * out.ndim, bool)
                    filled += (end - start) * step
                masks.append((where, mask))
        if filled == samples * len(out):
            return None
        inner = np.broadcast_shapes((1, 1, 1), *(mask.shape[2:] for _, mask in masks))
        valid = np.zeros((len(out), samples, *inner), bool)
        for where, mask in masks:
            valid[where] = mask
        for antenna, mask in zip(out, valid, strict=True):
            if not mask.all():
                antenna *= mask
        return valid

    def _convert(self, out: np.ndarray, first: int) -> np.ndarray | None:
        from chirpline_plugins.sources.recording.kernels import HILBERT_TAPS, real_to_complex

        antennas, samples, channels, polarisations, _ = out.shape
        margin = 2 * HILBERT_TAPS
        real = np.empty((antennas, 2 * (samples + margin), channels, polarisations, 1), np.int8)
        valid = self._gather(real, 2 * first - margin)
        inputs = channels * polarisations
        real_to_complex(real.reshape(antennas, -1, inputs), first, out.reshape(antennas, samples, inputs, 2))
        if valid is None or (valid := valid[:, margin:-margin:2]).all():
            return None
        out *= valid
        return np.ascontiguousarray(valid)


def _tracks(parts: Sequence[Part], antennas: int, advice: str) -> list[Sequence[Part]]:
    """Sort files into tracks. They may be listed antenna by antenna, or time by time."""
    per_file = parts[0].signal.antennas
    by_time = sorted(parts, key=lambda part: part.start_s)
    runs: list[list[Part]] = []
    for part in by_time if in_sequence(by_time) else parts:
        if runs and part.follows(runs[-1][-1]):
            runs[-1].append(part)
        else:
            runs.append([part])
    count = antennas // per_file
    interleaved = [parts[index::count] for index in range(count) if len(parts) % count == 0]
    for tracks in (runs, interleaved):
        if len(tracks) * per_file == antennas and all(in_sequence(track) for track in tracks):
            _check_overlap(tracks)
            return list(tracks)
    raise InputError(
        f"The antenna table has {antennas} antennas, but source.files holds {len(runs) * per_file}, in "
        f"{len(parts)} file(s). Give every antenna's files in the order of the table, or name the recorded "
        f"antennas in telescope.use. {advice}".strip()
    )


def _check_overlap(tracks: Sequence[Sequence[Part]]) -> None:
    """An antenna that shares no moment with any other is from another recording."""
    held = [track for track in tracks if any(part.samples for part in track)]
    times = np.array([[float(p - held[0][0].start_s) for p in (t[0].start_s, t[-1].end_s)] for t in held])
    for index, (start_s, end_s) in enumerate(times if len(held) > 1 else ()):
        if np.count_nonzero((times[:, 0] < end_s) & (times[:, 1] > start_s)) < 2:
            raise starts_disagree(held[index - 1][0], held[index][0])
