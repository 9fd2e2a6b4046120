"""The `vdif` source: VDIF files."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

import chirpline
from chirpline import InputError
from chirpline_plugins.formats import vdif
from chirpline_plugins.formats.bits import Coding
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.frames import FrameFile, Labels
from chirpline_plugins.sources.recording.options import BandOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal
from chirpline_plugins.sources.recording.voltages import VoltageRecording, centred_band


class VdifOptions(BandOptions):
    polarisations: int | None = Field(None, ge=1, le=2)
    """How many consecutive threads make one antenna. By default 1, or 2 if each station has two."""
    threads: tuple[Annotated[int, Field(ge=0, lt=vdif.MAX_THREADS)], ...] | None = Field(None, min_length=1)
    """The threads to read, in order of antenna and then polarisation. By default all, ascending."""


class VdifFile(Part):
    """Its inputs are its threads, station by station."""

    def __init__(self, path: Path, options: VdifOptions, counters: Counter[str]) -> None:
        self.path = path
        with path.open("rb") as file:
            start = file.read(vdif.HEADER_BYTES)
        try:
            self._header = header = vdif.parse_header(start)
        except vdif.FrameError as error:
            raise InputError(
                f"{path} is malformed, or not VDIF: {error}. Check the file and source.kind."
            ) from error
        self.coding = Coding(header.bits, "unsigned")
        self._format = _format_words(np.frombuffer(start, "<u4", 4)[None])
        width_mhz, self._frame_rate = _rates(path, header, options)
        self._frames = FrameFile(path, 0, header.frame_bytes, self._label, counters)
        self._inputs = self._choose_inputs(options.threads)
        self.stations = len(set(self._inputs // vdif.MAX_THREADS))
        self.signal = Signal(
            rate_hz=Fraction(self._frame_rate * header.samples),
            band=centred_band(options.centre_mhz or 0, width_mhz, header.channels),
            descending=width_mhz < 0,
            antennas=len(self._inputs),
            real=not header.is_complex,
        )
        self.start_s = header.posix_s + Fraction(self._frames.first_tick, self._frame_rate)
        self.samples = self._frames.ticks * header.samples

    def _label(self, frames: np.ndarray) -> Labels:
        words = frames[:, :16].copy().view("<u4").astype(np.int64)
        sound = (_format_words(words) == self._format).all(axis=1)
        numbers, flagged = words[:, 1] & 0xFFFFFF, words[:, 0] >> 31 == 1
        beyond = sound & ~flagged & (numbers >= self._frame_rate)
        if beyond.sum() > 1 or beyond.all():
            raise InputError(
                f"{self.path} has frames numbered up to {numbers[beyond].max()} in a second, but its sample "
                f"rate gives only {self._frame_rate}. Correct source.bandwidth_mhz."
            )
        ticks = ((words[:, 0] & 0x3FFFFFFF) - self._header.seconds) * self._frame_rate + numbers
        lanes = (words[:, 3] & 0xFFFF) * vdif.MAX_THREADS + (words[:, 3] >> 16 & 0x3FF)
        return Labels(sound & (numbers < self._frame_rate), ticks, lanes, flagged)

    def _choose_inputs(self, threads: tuple[int, ...] | None) -> np.ndarray:
        stations, held = np.divmod(self._frames.lanes, vdif.MAX_THREADS)
        if threads is None:
            return self._frames.lanes
        if len(set(threads)) < len(threads) or not set(threads) & set(held):
            raise InputError(
                f"source.threads: {self.path} has the threads {np.unique(held).tolist()}. List each once."
            )
        if absent := sorted(set(threads) - set(held)):
            files.warn(f"{self.path} has no frames of the thread(s) {absent}. They are masked.")
        return (np.unique(stations)[:, None] * vdif.MAX_THREADS + threads).ravel()

    def pair_threads(self) -> None:
        """Take each two inputs as the polarisations of one antenna."""
        stations = self._inputs // vdif.MAX_THREADS
        if len(stations) % 2 or (stations[::2] != stations[1::2]).any():
            raise InputError(
                f"source.polarisations is 2, but {self.path} has a station with an odd number of threads. "
                "Correct it, or list the threads in source.threads."
            )
        self.signal = replace(self.signal, antennas=len(stations) // 2, polarisations=2)

    def first_bytes(self, limit: int) -> np.ndarray:
        return self._frames.first_payloads(self._header.header_bytes, limit)

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        header, (antennas, samples, channels, polarisations, _) = self._header, out.shape
        first_tick, skipped = divmod(first, header.samples)
        ticks = -(-(skipped + samples) // header.samples)
        word = f"u{header.parts}"
        whole = np.empty((antennas, polarisations, ticks, header.samples, channels), word)
        present = np.zeros((antennas, polarisations, ticks), bool)
        order = np.argsort(self._inputs)
        for times, lanes, frames in self._frames.find(first_tick, first_tick + ticks):
            if not (wanted := np.isin(lanes, self._inputs)).all():
                times, lanes, frames = times[wanted], lanes[wanted], frames[wanted]
            where = (
                *np.divmod(order[np.searchsorted(self._inputs, lanes, sorter=order)], polarisations),
                times,
            )
            whole[where] = vdif.decode_payload(frames[:, header.header_bytes :], header).view(word)[..., 0]
            present[where] = True
        series = whole.reshape(antennas, polarisations, -1, channels)[:, :, skipped : skipped + samples]
        for polarisation in range(polarisations):
            out.view(word)[..., polarisation, 0] = series[:, polarisation]
        if present.all():
            return np.ones((1,) * 5, bool)
        valid = present.swapaxes(1, 2).repeat(header.samples, axis=1)
        return valid[:, skipped : skipped + samples, None, :, None]


def _format_words(words: np.ndarray) -> np.ndarray:
    """The bits of headers that all frames of a recording share: all but time, validity and origin."""
    return words & np.array([1 << 30, 0x3F << 24, 0x1FFFFFFF, 0x3F << 26])


def _rates(path: Path, header: vdif.FrameHeader, options: VdifOptions) -> tuple[float, int]:
    """The signed bandwidth in MHz, and the frames a second in each thread."""
    mhz_per_rate = header.channels * header.parts / 2e6
    width_mhz = options.bandwidth_mhz or (header.sample_rate_hz or 0) * mhz_per_rate
    lacking = {
        "the sky frequency of the middle of the band in source.centre_mhz": options.centre_mhz,
        f"the width of its {header.channels} channel(s) together in source.bandwidth_mhz, which sets the "
        "sample rate (negative for a lower sideband)": width_mhz,
    }
    if wanted := [fact for fact, value in lacking.items() if not value]:
        raise InputError(f"{path}: a VDIF header does not say enough. Give {', and '.join(wanted)}.")
    frame_rate = abs(width_mhz) / mhz_per_rate / header.samples
    if abs(frame_rate - round(frame_rate)) > 1e-6 * frame_rate or frame_rate > vdif.MAX_FRAMES_PER_SECOND:
        raise InputError(
            f"{path}: a bandwidth of {abs(width_mhz):g} MHz makes {frame_rate:.8g} frames a second, but "
            f"VDIF has a whole number up to {vdif.MAX_FRAMES_PER_SECOND}. Correct source.bandwidth_mhz."
        )
    return width_mhz, round(frame_rate)


class VdifSource(VoltageRecording):
    """VDIF files of 1, 2, 4 or 8 bits, real or complex. Missing and invalid frames are masked."""

    name = "vdif"
    Options = VdifOptions
    advice = "Each thread counts as an antenna unless source.polarisations = 2; source.threads picks some."

    def open(self, path: Path) -> Part:
        return VdifFile(path, self.options, self.counters)

    def parts(self) -> list[Part]:
        parts = [part for part in super().parts() if isinstance(part, VdifFile)]
        if (self.options.polarisations or self._polarisations(parts)) == 2:
            for part in parts:
                part.pair_threads()
        return list(parts)

    def _polarisations(self, parts: list[VdifFile]) -> int:
        if any(part.signal.antennas != 2 * part.stations for part in parts):
            return 1
        earliest = min(parts, key=lambda part: part.start_s)
        stations = sum(part.stations for part in parts if not part.follows(earliest))
        return 2 if self.context.array and self.context.array.antennas == stations else 1


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [VdifSource]
