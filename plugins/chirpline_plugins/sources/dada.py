"""The `dada` source: PSRDADA files."""

import math
from fractions import Fraction
from pathlib import Path

import numpy as np
from pydantic import Field

import chirpline
from chirpline import InputError, VoltageStream
from chirpline_plugins.formats import headers
from chirpline_plugins.formats.bits import Coding
from chirpline_plugins.formats.dada import read_header
from chirpline_plugins.formats.headers import Header
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.options import BandOptions, StartOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, tracked
from chirpline_plugins.sources.recording.voltages import VoltageRecording, header_band

OUR_ORDER = "ATFP"
MAX_HEAP_BYTES = 1 << 28
MAX_OFFSET_S = 366 * headers.DAY_S
MEERKAT_HEAP_SAMPLES = 256
TARGET_RMS = 16.0
"""What samples of more than 8 bits are scaled to."""


class DadaOptions(StartOptions, BandOptions):
    order: str | None = None
    """Axes from slowest to fastest, such as "TFP": Time, Frequency, Polarisation, Antenna. Replaces ORDER."""
    heap_samples: int | None = Field(None, ge=1, le=1 << 26)
    """Time samples in a heap, where time is not the slowest axis. By default it comes from RESOLUTION."""


class DadaFile(Part):
    """A file is a series of heaps, each holding `heap_samples` times with its axes in `order`."""

    def __init__(self, path: Path, options: DadaOptions) -> None:
        header, self._header_bytes = read_header(path)
        self.path = path
        if header.text("STATE", "Analytic").lower() not in ("analytic", "nyquist"):
            raise header.fault("STATE", "only voltages (Analytic or Nyquist) can be read")
        self.signal = _signal(header, options)
        self._dtype = _dtype(header)
        self.coding = Coding(
            8 * self._dtype.itemsize,
            "float" if self._dtype.kind == "f" else "signed" if self._dtype.kind == "i" else "unsigned",
            self._dtype.byteorder == ">",
            "ENCODING",
            "ENDIAN",
        )
        self.scale = 1.0
        self._sizes = {
            "A": self.signal.antennas,
            "F": self.signal.band.channels,
            "P": self.signal.polarisations,
        }
        self._parts = 1 if self.signal.real else 2
        self._sample_bytes = math.prod(self._sizes.values()) * self._parts * self._dtype.itemsize
        self._order = _order(header, options, self._sizes)
        self._sizes["T"] = self._heap_samples(header, options)
        self.start_s = _start_s(header, options) + self._offset_s(header)
        self.overlap = header.integer("OBS_OVERLAP", 0, 1 << 40, 0) // self._sample_bytes
        self.samples = self._count_samples(header)
        self.target = header.text("SOURCE", "")
        self.pointing = tracked(*headers.position_deg(header, "RA", "DEC"))

    def _heap_samples(self, header: Header, options: DadaOptions) -> int:
        if all(self._sizes[axis] == 1 for axis in self._order.partition("T")[0]):
            return 1
        samples = options.heap_samples or (MEERKAT_HEAP_SAMPLES if _is_meerkat_beam(header) else 0)
        if not samples:
            heap_bytes = header.integer("RESOLUTION", 1, 1 << 40, option="heap_samples")
            samples, rest = divmod(heap_bytes, self._sample_bytes)
            if rest or not samples:
                reason = f"this order needs a multiple of a sample's {self._sample_bytes} bytes"
                raise header.fault("RESOLUTION", reason, "heap_samples")
        if samples * self._sample_bytes > MAX_HEAP_BYTES:
            raise InputError(
                f"{self.path}: heaps of over {MAX_HEAP_BYTES >> 20} MiB cannot be read. Check RESOLUTION, or "
                "give source.heap_samples."
            )
        return samples

    def _offset_s(self, header: Header) -> Fraction:
        heap_bytes = self._sizes["T"] * self._sample_bytes
        offset = header.integer("OBS_OFFSET", 0, 1 << 62, 0)
        # A file may have been split off in the middle of a heap. Reading starts at the next whole one.
        self._header_bytes += -offset % heap_bytes
        offset_s = -(-offset // heap_bytes) * self._sizes["T"] / self.signal.rate_hz
        if offset_s > MAX_OFFSET_S:
            raise header.fault("OBS_OFFSET", "that is over a year of samples")
        return offset_s

    def _count_samples(self, header: Header) -> int:
        size = self.path.stat().st_size
        heaps, rest = divmod(max(0, size - self._header_bytes), self._sizes["T"] * self._sample_bytes)
        # Some writers count the header in FILE_SIZE.
        declared = header.integer("FILE_SIZE", 0, 1 << 62, 0)
        if (
            declared != size
            and declared > size - self._header_bytes + self._sizes["T"] * self._sample_bytes - 1
        ):
            files.warn_truncated(
                self.path, f"it has {size - self._header_bytes} of {declared} bytes (FILE_SIZE)"
            )
        elif rest:
            files.warn_truncated(self.path, "it ends within a sample")
        return heaps * self._sizes["T"]

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray | None:
        several = [axis for axis in self._order if self._sizes[axis] > 1]
        as_ours = self._sizes["T"] == 1 and several in (["F", "P"], ["F"], ["P"], [])
        if as_ours and self._dtype == np.int8:
            files.read_into(self.path, self._header_bytes + first * self._sample_bytes, out)
            return None
        stored = self._stored(first, out.shape[1])
        if self._dtype.itemsize == 1:
            out[...] = stored
            return None
        finite = np.isfinite(stored).all(axis=-1, keepdims=True)
        limit = np.float32(127 / self.scale)
        out[...] = np.rint(np.clip(np.where(finite, stored, 0), -limit, limit) * np.float32(self.scale))
        return finite

    def first_bytes(self, limit: int) -> np.ndarray:
        return files.read_bytes(self.path, self._header_bytes, min(limit, self.samples * self._sample_bytes))

    def _stored(self, first: int, samples: int) -> np.ndarray:
        """Signed samples of the file's own width, with our axes."""
        heap = self._sizes["T"]
        skipped, heaps = first % heap, -(-(first % heap + samples) // heap)
        offset = self._header_bytes + (first - skipped) * self._sample_bytes
        values = files.read_bytes(self.path, offset, heaps * heap * self._sample_bytes).view(self._dtype)
        if self._dtype.kind == "u":
            values = (values ^ (1 << 8 * self._dtype.itemsize - 1)).view(f"i{self._dtype.itemsize}")
        # Moving both parts of a sample as one item is several times faster.
        items = values.view(f"u{values.itemsize * self._parts}").reshape(
            heaps, *map(self._sizes.get, self._order)
        )
        antenna, *rest = (1 + self._order.index(axis) for axis in OUR_ORDER)
        ours = np.ascontiguousarray(items.transpose(antenna, 0, *rest)).view(values.dtype)
        shape = (self._sizes["A"], heaps * heap, self._sizes["F"], self._sizes["P"], self._parts)
        return ours.reshape(shape)[:, skipped : skipped + samples]

    def typical_rms(self) -> float | None:
        """Of wide samples, from a few places in the file, so that neither a burst nor a gap sets it."""
        if self._dtype.itemsize == 1:
            return None
        count = min(self.samples, max(1, (1 << 16) // self._sample_bytes))
        levels = []
        for first in np.unique(np.linspace(0, self.samples - count, 9).astype(int)):
            values = self._stored(int(first), count)
            if (values := values[np.isfinite(values)]).any():
                levels.append(math.sqrt(np.mean(values.astype(np.float64) ** 2)))
        return min(max(float(np.median(levels)), 1e-30), 1e30) if levels else None


def _signal(header: Header, options: DadaOptions) -> Signal:
    channels = header.integer("NCHAN", 1, files.MAX_CHANNELS, 1)
    real = header.choice("NDIM", (1, 2)) == 1
    if not real and header.text("DSB", "1") == "0":
        files.warn(
            f"{header.path} has DSB 0 but complex samples. Each channel's centre is taken to be at 0 Hz."
        )
    band, lower, rate_hz = header_band(
        header, options, ("FREQ", "BW", "TSAMP"), Fraction(1, 10**6), channels, real
    )
    return Signal(
        rate_hz=rate_hz,
        band=band,
        descending=lower,
        polarisations=header.choice("NPOL", (1, 2)),
        antennas=header.integer("NANT", 1, files.MAX_ANTENNAS, 1),
        real=real,
    )


def _dtype(header: Header) -> np.dtype:
    bits = abs(header.choice("NBIT", (8, 16, 32, -32)))
    kinds = {"TWOSCOMPLEMENT": "i", "OFFSETBINARY": "u"}
    kind = "f" if bits == 32 else kinds.get(header.text("ENCODING", "TWOSCOMPLEMENT").upper())
    if kind is None:
        raise header.fault("ENCODING", f"Chirpline reads only {' and '.join(kinds)}")
    byte_order = {"LITTLE": "<", "BIG": ">"}.get(header.text("ENDIAN", "LITTLE").upper())
    if byte_order is None:
        raise header.fault("ENDIAN", "it must be LITTLE or BIG")
    return np.dtype(f"{byte_order}{kind}{bits // 8}")


def _is_meerkat_beam(header: Header) -> bool:
    return header.text("INSTRUMENT", "") == "MKBF" and "ORDER" not in header


def _order(header: Header, options: DadaOptions, sizes: dict[str, int]) -> str:
    """The axes of a heap, slowest first, each of the four once."""
    several = [axis for axis, size in sizes.items() if size > 1]
    example = "".join(axis for axis in "TAFP" if axis in ("T", *several))
    cure = f'Give source.order, slowest first (Time, Antenna, Frequency, Polarisation), as in "{example}".'
    given = options.order or header.text("ORDER", "PFT" if _is_meerkat_beam(header) else "")
    if not given and len(several) > 1:
        raise InputError(
            f"{header.path}: the header has no ORDER, and its samples could run in several. {cure}"
        )
    order = (given or example).upper().replace("S", "A")
    if order.count("T") == 2:
        order = order.removeprefix("T")
    if len(set(order)) < len(order) or not {"T", *several} <= set(order) <= set(OUR_ORDER):
        raise InputError(
            f"{header.path}: the order {given[:20]!r} is unknown, or does not place each of {example}. {cure}"
        )
    return order + "".join(axis for axis in OUR_ORDER if axis not in order)


def _start_s(header: Header, options: DadaOptions) -> Fraction:
    """When the observation began, which OBS_OFFSET counts from."""
    if options.start_utc:
        return headers.utc_to_posix_s(options.start_utc)
    if "UTC_START" not in header and "MJD_START" in header:
        return headers.mjd_to_posix_s(header.number("MJD_START", 0, headers.MAX_MJD, option="start_utc"))
    try:
        start_s = headers.utc_to_posix_s(header.text("UTC_START", option="start_utc"))
    except ValueError as error:
        raise header.fault("UTC_START", "it must read like 2024-03-01-03:00:00", "start_utc") from error
    return start_s if start_s % 1 else start_s + header.number("PICOSECONDS", 0, 1e12, 0) / 10**12


class DadaSource(VoltageRecording):
    """DADA files: real or complex samples of 8, 16 or 32 bits, with one antenna or several in each."""

    name = "dada"
    Options = DadaOptions

    def open(self, path: Path) -> Part:
        return DadaFile(path, self.options)

    def describe(self) -> VoltageStream:
        stream = super().describe()
        for track in self.timeline.tracks:
            own = [part for part in track if isinstance(part, DadaFile)]
            rms = next(filter(None, (part.typical_rms() for part in own)), TARGET_RMS)
            for part in own:
                part.scale = TARGET_RMS / rms
        return stream


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [DadaSource]
