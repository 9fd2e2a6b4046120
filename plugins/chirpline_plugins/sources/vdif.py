"""The `vdif` source: VDIF files."""

import os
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
from chirpline_plugins.formats.headers import assume
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.frames import FrameFile, Labels
from chirpline_plugins.sources.recording.options import BandOptions, CodingOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal
from chirpline_plugins.sources.recording.voltages import VoltageRecording, centred_band

_SEARCHED_BYTES, _WINDOW_BYTES = 1 << 28, 1 << 21
"""How far into a file its first valid frame is looked for, and in what pieces."""


class VdifOptions(CodingOptions, BandOptions):
    polarisations: int | None = Field(None, ge=1, le=2)
    """How many consecutive threads make one antenna. By default 1, or 2 if each station has two."""
    threads: tuple[Annotated[int, Field(ge=0, lt=vdif.MAX_THREADS)], ...] | None = Field(None, min_length=1)
    """The threads to read, in order of antenna and then polarisation. By default all, ascending."""
    paired_channels: bool | None = None
    """Whether each two channels of a frame are the polarisations of one part of the band."""


class VdifFile(Part):
    """Its inputs are its threads, station by station."""

    def __init__(self, path: Path, options: VdifOptions, counters: Counter[str]) -> None:
        self.path, self._threads = path, options.threads
        position, start = _first_valid(path, options.threads)
        try:
            self._header = header = vdif.parse_header(start)
        except vdif.FrameError as error:
            raise InputError(
                f"{path} is malformed, or not VDIF: {error}. Check the file and source.kind."
            ) from error
        self.coding = options.coding(header.bits, False, False)
        self._format = _format_words(np.frombuffer(start, "<u4", 4)[None])
        channels = _frequencies(path, header, options)
        width_mhz, self._frame_rate = _rates(path, header, channels, options)
        lead, offset = divmod(position, header.frame_bytes)
        if offset:
            files.warn(f"{path} starts within a frame. Its first {offset} bytes are skipped.")
        self._frames = FrameFile(path, offset, header.frame_bytes, self._label, counters, lead)
        self._inputs = self._choose_inputs(options.threads)
        if header.is_complex:
            assume("Each channel's centre is taken to be at 0 Hz.")
        self.stations = len(set(self._inputs // vdif.MAX_THREADS))
        self.signal = Signal(
            rate_hz=Fraction(self._frame_rate * header.samples),
            band=centred_band(options.centre_mhz or 0, width_mhz, channels),
            polarisations=header.channels // channels,
            descending=self._is_lower_sideband(options),
            antennas=len(self._inputs),
            real=not header.is_complex,
        )
        self.start_s = header.posix_s + Fraction(self._frames.first_tick, self._frame_rate)
        self.samples = self._frames.ticks * header.samples
        # A file may have been split between the threads of one time.
        self.overlap = header.samples * (self._frames.ticks > 2)

    def _label(self, frames: np.ndarray) -> Labels:
        words = frames[:, :16].copy().view("<u4").astype(np.int64)
        numbers, threads, marked = words[:, 1] & 0xFFFFFF, words[:, 3] >> 16 & 0x3FF, words[:, 0] >> 31 == 1
        same = _format_words(words) == self._format
        framed = (words[:, 2] & 0xFFFFFF) * 8 == frames.shape[1]
        unread = framed & ~np.isin(threads, self._threads) if self._threads else np.zeros(len(frames), bool)
        sound = (same.all(axis=1) | marked & framed) & ~unread
        # Recorders fill a gap with a pattern or with zeros, under a true header or none.
        ends = frames.view("<u8")[:, [self._header.header_bytes // 8, -1]]
        filled = (ends == vdif.FILL_WORD * ((1 << 32) + 1)).any(axis=1) | ~ends.any(axis=1)
        flagged = (marked & framed | filled) & ~unread
        beyond = sound & ~flagged & (numbers >= self._frame_rate)
        if beyond.sum() > 1 or beyond.all():
            raise InputError(
                f"{self.path} has frames numbered up to {numbers[beyond].max()} in a second, but its sample "
                f"rate gives only {self._frame_rate}. Correct source.bandwidth_mhz."
            )
        ticks = ((words[:, 0] & 0x3FFFFFFF) - self._header.seconds) * self._frame_rate + numbers
        lanes = (words[:, 3] & 0xFFFF) * vdif.MAX_THREADS + threads
        return Labels(sound & ~beyond, ticks, lanes, flagged, unread)

    def _is_lower_sideband(self, options: VdifOptions) -> bool:
        """Extended version 3 gives each thread's sideband and tuning."""
        given = options.bandwidth_mhz < 0 if options.bandwidth_mhz else None
        if self._header.version != 3:
            if given is None:
                assume("The frames do not give the sideband, so it is taken to be the upper.")
            return bool(given)
        words = self._frames.first_frames().view("<u4")
        lower = set((words[:, 7] >> 16 & 1 == 0).tolist())
        cure = "Give source.bandwidth_mhz, negative for a lower sideband"
        if len(lower) > 1 and given is None:
            raise InputError(f"{self.path} has threads of both sidebands. {cure}, and pick source.threads.")
        if len(lower) > 1 or len(np.unique(words[:, 6])) > 1:
            files.warn(
                f"{self.path}: its threads differ in tuning or sideband, but are searched as one band. If "
                "they are sub-bands, pick those of one in source.threads."
            )
        elif lower == {True} and not given:
            taken = "followed" if given is None else "overruled by a positive source.bandwidth_mhz"
            files.warn(f"The VDIF frames are marked as a lower sideband, which is {taken}. {cure}.")
        return lower == {True} if given is None else given

    def _choose_inputs(self, threads: tuple[int, ...] | None) -> np.ndarray:
        stations, held = np.divmod(self._frames.lanes, vdif.MAX_THREADS)
        if threads is None:
            return self._frames.lanes
        if len(set(threads)) < len(threads):
            raise InputError("source.threads names a thread twice. List each once.")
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
        return self._frames.first_frames(limit)[:, self._header.header_bytes :]

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        header, (antennas, samples, *cells, _) = self._header, out.shape
        channels = header.channels
        threads = cells[0] * cells[1] // channels  # of one antenna
        first_tick, skipped = divmod(first, header.samples)
        ticks = -(-(skipped + samples) // header.samples)
        word = f"u{header.parts}"
        whole = np.empty((antennas, threads, ticks, header.samples, channels), word)
        marked = channels if header.version == vdif.MASKED_VERSION else 1
        present = np.zeros((antennas, threads, ticks, marked), bool)
        order = np.argsort(self._inputs)
        for times, lanes, frames in self._frames.find(first_tick, first_tick + ticks):
            where = (
                *np.divmod(order[np.searchsorted(self._inputs, lanes, sorter=order)], threads),
                times,
            )
            values = vdif.decode_payload(frames[:, header.header_bytes :], header, self.coding)
            whole[where] = values.view(word)[..., 0]
            present[where] = vdif.valid_channels(frames, header)
        series = whole.reshape(antennas, threads, -1, channels)[:, :, skipped : skipped + samples]
        held = cells[1] // threads  # by one thread
        for thread in range(threads):
            own = series[:, thread].reshape(antennas, samples, -1, held)
            out.view(word)[..., thread * held : (thread + 1) * held, 0] = own
        if present.all():
            return np.ones((1,) * 5, bool)
        valid = present.transpose(0, 2, 3, 1).repeat(header.samples, axis=1)
        valid = valid.reshape(*valid.shape[:2], *cells) if marked > 1 else valid
        return valid[:, skipped : skipped + samples, :, :, None]


def _synchronise(path: Path) -> tuple[int, int]:
    """The place and length of the first frame. VDIF has no signature, but one frame leads to the next."""
    size = path.stat().st_size
    with path.open("rb") as file:
        stated = os.pread(file.fileno(), 3, 8)
        length = 8 * int.from_bytes(stated, "little")
        if 16 < length <= vdif.MAX_FRAME_BYTES and os.pread(file.fileno(), 3, length + 8) == stated:
            return 0, length
    for offset in range(0, min(size, _SEARCHED_BYTES), _WINDOW_BYTES // 2):
        words = files.read_bytes(path, offset, min(_WINDOW_BYTES, size - offset) // 4 * 4).view("<u4")
        lengths = 2 * (words[2:-1] & 0xFFFFFF).astype(int)
        at = np.flatnonzero((lengths > 4) & (lengths + np.arange(len(lengths)) < len(lengths)))
        after = at + lengths[at]
        # The next frame has the same length, and another time or thread.
        moves = (words[at + 1] != words[after + 1]) | (words[at + 3] != words[after + 3])
        if len(at := at[moves & (words[at + 2] == words[after + 2])]):
            return offset + 4 * int(at[0]), 4 * int(lengths[at[0]])
    return 0, 0


def _first_valid(path: Path, threads: tuple[int, ...] | None) -> tuple[int, bytes]:
    """The place and header of the first valid frame that is read, or failing that of the first frame."""
    position, length = _synchronise(path)
    size, held = path.stat().st_size, set()
    step = max(4, (1 << 18) // max(1, length))
    for offset in range(position, min(size, _SEARCHED_BYTES) - length + 1, step * length) if length else ():
        words = files.read_bytes(path, offset, min(step, (size - offset) // length), length).view("<u4")
        framed, own = (words[:, 2] & 0xFFFFFF) * 8 == length, words[:, 3] >> 16 & 0x3FF
        held |= set(own[framed].tolist())
        if len(rows := np.flatnonzero(framed & np.isin(own, threads or own) & (words[:, 0] >> 31 == 0))):
            # One damaged header must not set the format.
            _, firsts, counts = np.unique(_format_words(words[rows, :4]), True, return_counts=True, axis=0)
            position = offset + length * int(rows[firsts[counts.argmax()]])
            break
    if threads and held and not held & set(threads):
        raise InputError(f"source.threads: {path} has the threads {sorted(held)}. Choose from those.")
    with path.open("rb") as file:
        file.seek(position)
        return position, file.read(vdif.HEADER_BYTES)


def _format_words(words: np.ndarray) -> np.ndarray:
    """The bits of headers that all frames of a recording share: all but time, validity and origin."""
    return words & np.array([1 << 30, 0x3F << 24, 0x1FFFFFFF, 0x3F << 26])


def _frequencies(path: Path, header: vdif.FrameHeader, options: VdifOptions) -> int:
    """How many parts of the band a frame holds. Its header does not say what its channels are."""
    if options.paired_channels:
        if header.channels == 1 or options.polarisations:
            raise InputError(
                f"source.paired_channels needs frames of two channels or more, and {path} has "
                f"{header.channels}. Remove it, or else source.polarisations, which pairs threads instead."
            )
        return header.channels // 2
    if header.channels == 2 and options.paired_channels is None and not options.polarisations:
        files.warn(
            "The VDIF frames have two channels, which are taken to be the halves of the band. Set "
            "source.paired_channels to true if they are polarisations, or else to false."
        )
    elif header.channels > 1:
        assume("The channels of a frame are taken to be adjacent parts of one band.")
    return header.channels


def _rates(path: Path, header: vdif.FrameHeader, channels: int, options: VdifOptions) -> tuple[float, int]:
    """The signed bandwidth in MHz, and the frames a second in each thread."""
    mhz_per_rate = channels * header.parts / 2e6
    width_mhz = options.bandwidth_mhz or (header.sample_rate_hz or 0) * mhz_per_rate
    lacking = {
        "the sky frequency of the middle of the band in source.centre_mhz": options.centre_mhz,
        f"the width of its {channels} channel(s) together in source.bandwidth_mhz, which sets the "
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
    if header.sample_rate_hz not in (None, round(frame_rate) * header.samples):
        stated_mhz = (header.sample_rate_hz or 0) * mhz_per_rate
        files.warn(f"{path}: its frames give a bandwidth of {stated_mhz:g} MHz, not source.bandwidth_mhz.")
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
        if self.options.paired_channels or any(part.signal.antennas != 2 * part.stations for part in parts):
            return 1
        earliest = min(parts, key=lambda part: part.start_s)
        stations = sum(part.stations for part in parts if not part.follows(earliest))
        if is_paired := bool(self.context.array and self.context.array.antennas == stations):
            assume("The two threads of each station are taken to be its polarisations.")
        return 1 + is_paired


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [VdifSource]
