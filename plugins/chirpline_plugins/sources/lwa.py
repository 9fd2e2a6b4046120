"""The `lwa` source: the TBX and TBF transient buffers of Long Wavelength Array stations."""

import re
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np

import chirpline
from chirpline import Band, InputError
from chirpline_plugins.formats import bits
from chirpline_plugins.formats.headers import assume
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.frames import FrameFile, Labels
from chirpline_plugins.sources.recording.options import FileOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal
from chirpline_plugins.sources.recording.voltages import VoltageRecording

SYNC = b"\xde\xc0\xde\x5c"
CLOCK_HZ = 196_000_000
SEARCHED_BYTES = 1 << 22
"""How far the first whole frame is looked for, past part of one or the frames of another mode."""
TBF_STANDS, TBF_CHANNELS = 256, 12
MAX_STANDS, MAX_FRAME_CHANNELS = 1024, 1024
_START = [("sync", "S4"), ("kind", "u1"), ("", "V7")]
_TBF = np.dtype([*_START, ("channel", ">u2"), ("stands", ">u2"), ("time", ">i8")])
_TBX = np.dtype([*_START, ("channel", ">u4"), ("stands", ">u2"), ("channels", ">u2"), ("time", ">i8")])
KINDS = {0x01: (_TBF, 7840), 0x05: (_TBF, 8192), 0x08: (_TBX, 8192)}
"""By a frame's fifth byte: its header, and the clock ticks in a sample."""
_FRAME_START = re.compile(re.escape(SYNC) + b"[%s]" % bytes(KINDS))


class LwaFile(Part):
    """A frame holds one time of a few channels: (channel, stand, polarisation), the real part on top."""

    coding = bits.Coding(4, "signed", big_endian=True)

    def __init__(self, path: Path, counters: Counter[str]) -> None:
        self.path = path
        with path.open("rb") as file:
            start = file.read(SEARCHED_BYTES)
        if not (found := _FRAME_START.search(start, 0, max(0, len(start) - _TBX.itemsize))):
            raise InputError(
                f"{path} does not start with an LWA TBX or TBF frame. Other LWA modes cannot be read; check "
                "source.kind and source.files."
            )
        if offset := found.start():
            assume(f"The first {offset} bytes are no whole TBX or TBF frame, and are skipped.")
        self._layout, self._step = KINDS[start[offset + 4]]
        self._first = first = np.frombuffer(start, self._layout, 1, offset)[0]
        is_tbx = self._layout is _TBX
        stands = int(first["stands"]) or (0 if is_tbx else TBF_STANDS)
        self._group = int(first["channels"]) if is_tbx else TBF_CHANNELS
        if not (1 <= stands <= MAX_STANDS and 1 <= self._group <= MAX_FRAME_CHANNELS):
            raise InputError(
                f"{path} is malformed: its first frame claims {stands} stands and {self._group} channels. "
                "Copy it again."
            )
        frame_bytes = self._layout.itemsize + 2 * stands * self._group
        self._frames = FrameFile(path, offset, frame_bytes, self._label, counters)
        self._lowest = int(self._frames.lanes[0])
        channels = int(self._frames.lanes[-1]) + self._group - self._lowest
        if (absent := channels - len(self._frames.lanes) * self._group) > 0:
            files.warn(f"{path} lacks {absent} of the {channels} channels that it spans. They are masked.")
        rate_hz = Fraction(CLOCK_HZ, self._step)
        band = Band((self._lowest - 0.5) * float(rate_hz), channels * float(rate_hz), channels)
        self.signal = Signal(rate_hz=rate_hz, band=band, polarisations=2, antennas=stands)
        self.start_s = Fraction(int(first["time"]) + self._frames.first_tick * self._step, CLOCK_HZ)
        self.samples = self._frames.ticks
        self.overlap = int(self.samples > 2)  # It may have been split between the frames of one time.

    def _label(self, frames: np.ndarray) -> Labels:
        headers = frames[:, : self._layout.itemsize].copy().view(self._layout)[:, 0]
        ticks, rest = np.divmod(headers["time"], self._step)
        first_tick, phase = divmod(int(self._first["time"]), self._step)
        lanes = headers["channel"].astype(np.int64)
        sound = (rest == phase) & (lanes + self._group <= self._step // 2)
        for name in {"sync", "kind", "stands", "channels"} & set(self._layout.names or ()):
            sound &= headers[name] == self._first[name]
        filled = frames[:, : self._layout.itemsize].max(axis=1) == 0
        return Labels(sound, ticks - first_tick, lanes, filled, np.zeros(len(frames), bool))

    def first_bytes(self, limit: int) -> np.ndarray:
        return self._frames.first_frames(limit)[:, self._layout.itemsize :]

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        stands, samples, channels = out.shape[:3]
        words = out.reshape(stands, samples, channels, -1).view(np.uint32)[..., 0]
        valid = np.zeros((samples, channels), bool)
        for times, lanes, frames in self._frames.find(first, first + samples):
            values = bits.voltages(frames[:, self._layout.itemsize :], self.coding)
            where = times[:, None], lanes[:, None] - self._lowest + np.arange(self._group)
            words[:, *where] = values.view(np.uint32).reshape(-1, self._group, stands).transpose(2, 0, 1)
            valid[where] = True
        return valid[None, :, :, None, None]


class LwaSource(VoltageRecording):
    """LWA TBX and TBF files: every stand, channelised, in 4 bits."""

    name = "lwa"
    Options = FileOptions

    def open(self, path: Path) -> Part:
        return LwaFile(path, self.counters)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [LwaSource]
