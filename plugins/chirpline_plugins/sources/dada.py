"""The `dada` source: PSRDADA files."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
from pydantic import Field

import chirpline
from chirpline import InputError
from chirpline_plugins.formats import bits, dada, headers
from chirpline_plugins.formats.headers import Header
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.blocks import BlockFile
from chirpline_plugins.sources.recording.options import BandOptions, CodingOptions, StartOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, check_gaps, tracked
from chirpline_plugins.sources.recording.voltages import VoltageRecording, header_band

OUR_ORDER = "ATFP"
MAX_HEAP_BYTES = 1 << 28
MAX_OFFSET_S = 366 * headers.DAY_S
CONSTANT_KEYS = (
    "FREQ",
    "BW",
    "TSAMP",
    "NCHAN",
    "NPOL",
    "NDIM",
    "NANT",
    "NBIT",
    "ORDER",
    "ENCODING",
    "ENDIAN",
)
FIELD_KEYS = ("SOURCE", "RA", "DEC")


class DadaOptions(CodingOptions, StartOptions, BandOptions):
    order: str | None = None
    """Axes from slowest to fastest, such as "TFP": Time, Frequency, Polarisation, Antenna. Replaces ORDER."""
    heap_samples: int | None = Field(None, ge=1, le=1 << 26)
    """Time samples in a heap, where time is not the slowest axis. By default it comes from RESOLUTION."""
    dual_sideband: bool | None = None
    """Whether complex samples have each channel's centre at 0 Hz, and not its edge. Replaces DSB."""


class DadaFile(BlockFile):
    """A block is a series of heaps, each holding `heap_samples` times with its axes in `order`."""

    def __init__(self, path: Path, options: DadaOptions, counters: Counter[str]) -> None:
        header, _ = dada.read_header(path)
        self.path, self.counters = path, counters
        self.signal = signal = _signal(header, options)
        depth = abs(header.choice("NBIT", (8, 16, 32, -32)))
        self._sizes = {"A": signal.antennas, "F": signal.band.channels, "P": signal.polarisations}
        self._parts = 1 if signal.real else 2
        self._sample_bytes = math.prod(self._sizes.values()) * self._parts * depth // 8
        self._check_rate(header)
        layout = dada.INSTRUMENTS.get((header.text("INSTRUMENT", ""), depth, self._parts), dada.Layout())
        if layout is dada.UNREAD and not options.order:
            raise header.fault("INSTRUMENT", "the layout of its packets is not known here", "order")
        self.coding = _coding(header, options, depth, layout)
        self._order, self._sizes["T"] = self._heaps(header, options, layout)
        self._swaps_pairs = layout.swaps_pairs and not options.order and self._sizes["T"] % 2 == 0
        several = "".join(axis for axis in self._order if self._sizes[axis] > 1)
        self._as_ours = several in "FP" and (depth, self.coding.kind) == (8, "signed")
        self._from_edge = not signal.real and _is_single_sideband(header, options)
        self._place(header, options)
        self.overlap = header.hint("OBS_OVERLAP") // self._sample_bytes
        self.target = header.text("SOURCE", "")
        keys = ("RA", "DEC") if "RA" in header else ("RAJ", "DECJ")
        self.pointing = tracked(*headers.position_deg(header, *keys))

    def _check_rate(self, header: Header) -> None:
        """BYTES_PER_SECOND shows whether the other keys account for all that a sample holds."""
        stated, expected = header.hint("BYTES_PER_SECOND"), self._sample_bytes * float(self.signal.rate_hz)
        if abs(stated - expected) <= 0.01 * expected + 1:
            return
        if header.hint("NBEAM") > 1:
            raise header.fault("NBEAM", "only a file of antennas (NANT), or of one beam, can be read")
        if stated:
            files.warn(
                f"{self.path}: BYTES_PER_SECOND is {stated}, but the band and the size of a sample give "
                f"{expected:.0f}, which is used. Check NCHAN, NPOL, NANT and NBIT."
            )

    def _heaps(self, header: Header, options: DadaOptions, layout: dada.Layout) -> tuple[str, int]:
        """The order of a heap's axes, and its time samples."""
        order = _order(header, options.order or header.text("ORDER", layout.order), self._sizes)
        long = [axis for axis in order if self._sizes.get(axis) != 1]
        is_usual = long == [axis for axis in layout.order if axis in long]
        if layout.order and not options.order and not is_usual:
            files.warn(
                f"{self.path}: ORDER is followed, although INSTRUMENT {header.text('INSTRUMENT')} writes "
                f'"{layout.order}". Give source.order to say which is right.'
            )
        elif layout.order and not options.order:
            header.assume("ORDER", f'the samples run "{layout.order}", as its INSTRUMENT writes them')
        if long[0] == "T":
            return order, 1 + layout.swaps_pairs
        if not (samples := options.heap_samples or is_usual * layout.heap_samples):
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
        return order, samples

    def _place(self, first: Header, options: DadaOptions) -> None:
        """Find each block of the file, and its time."""
        heap_bytes, rate_hz = self._sizes["T"] * self._sample_bytes, self.signal.rate_hz
        began_s, moved, extents = _start_s(first, options), "", []
        times: list[int] = []
        for header, offset, size in _blocks(self.path):
            if change := header.differences(first, CONSTANT_KEYS):
                raise InputError(f"{self.path}: {change}. Split the file there.")
            moved = moved or header.differences(first, FIELD_KEYS)
            key = "OFFSET" if "OFFSET" in header and "OBS_OFFSET" not in header else "OBS_OFFSET"
            header.assume(key, "a file starts when the observation did")
            # A file may have been split off in the middle of a heap. Reading starts at the next whole one.
            skipped = -(before := header.integer(key, 0, 1 << 62, 0)) % heap_bytes
            if (time := (before + skipped) // self._sample_bytes) > MAX_OFFSET_S * rate_hz:
                raise header.fault(key, "that is over a year of samples")
            if times:
                with files.without_warnings():
                    time += round((_start_s(header, options) - began_s) * rate_hz)
            times.append(time)
            extents.append((offset + skipped, self._whole_bytes(header, offset, size, skipped)))
        if moved:
            files.warn(f"{self.path}: {moved}. It is searched as one scan, with one pointing.")
        kept = self.in_order(times, "OBS_OFFSET")
        self.extents = [extents[block] for block in kept]
        self.lengths = [size // self._sample_bytes for _, size in self.extents]
        self.firsts = [times[block] - times[kept[0]] for block in kept]
        if not self.firsts[-1]:
            self.firsts = [0, *np.cumsum(self.lengths[:-1]).tolist()]
        self.start_s = began_s + times[kept[0]] / rate_hz
        self.samples = self.firsts[-1] + self.lengths[-1]
        check_gaps(self.path, sum(self.lengths), self.samples, "samples")

    def _whole_bytes(self, header: Header, offset: int, size: int, skipped: int) -> int:
        """Of the whole heaps in a block that has `size` bytes, of which the first are `skipped`."""
        heap_bytes, declared = self._sizes["T"] * self._sample_bytes, header.hint("FILE_SIZE")
        is_last = offset + size == self.path.stat().st_size
        if 0 < (wanted := header.hint("NDAT") * self._sample_bytes) <= size - heap_bytes:
            files.warn(f"{self.path}: its last {size - wanted} bytes lie beyond NDAT, and are not searched.")
            size, is_last = wanted, False
        rest = max(0, size - skipped) % heap_bytes
        # Some writers count the header in FILE_SIZE.
        if is_last and declared >= size + heap_bytes and declared != size + header.hint("HDR_SIZE", offset):
            files.warn_truncated(self.path, f"it has {size} of {declared} bytes (FILE_SIZE)")
        elif rest:
            files.warn_truncated(self.path, "it ends within a sample")
        return max(0, size - skipped) - rest

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray | None:
        if self._as_ours and len(self.firsts) == 1 and not (self._from_edge or self.passed_over):
            files.read_into(self.path, self.extents[0][0] + first * self._sample_bytes, out)
            return None
        filled: list[slice] = []
        for offset, own_first, start, end in self.blocks(first, out.shape[1]):
            out[:, start:end] = self._stored(offset, own_first, end - start)
            filled.append(slice(start, end))
        valid = self.valid(out, filled)
        if self._from_edge:  # Negating every other sample shifts each channel by half its width.
            odd = out[:, (math.floor(self.start_s * self.signal.rate_hz) + first + 1) % 2 :: 2]
            np.negative(np.maximum(odd, -127), out=odd)
        return valid

    def _stored(self, offset: int, first: int, samples: int) -> np.ndarray:
        """Samples of the block at `offset`, in 8 bits and with our axes."""
        heap = self._sizes["T"]
        skipped, heaps = first % heap, -(-(first % heap + samples) // heap)
        offset += (first - skipped) * self._sample_bytes
        packed = files.read_bytes(self.path, offset, heaps * heap * self._sample_bytes)
        # Moving both parts of a sample as one item is several times faster.
        items = bits.voltages(packed, self.coding, self.scale).view(f"u{self._parts}")
        items = items.reshape(heaps, *map(self._sizes.get, self._order))
        antenna, *rest = (1 + self._order.index(axis) for axis in OUR_ORDER)
        ours = np.ascontiguousarray(items.transpose(antenna, 0, *rest)).view(np.int8)
        ours = ours.reshape(self._sizes["A"], heaps * heap, self._sizes["F"], self._sizes["P"], self._parts)
        if self._swaps_pairs:
            return ours[:, np.arange(skipped, skipped + samples) ^ 1]
        return ours[:, skipped : skipped + samples]


def _blocks(path: Path) -> Iterator[tuple[Header, int, int]]:
    """Each header of a file, where its samples start, and their bytes. Most files have one header."""
    size, position = path.stat().st_size, 0
    with path.open("rb") as file:
        while True:
            header, header_bytes = dada.read_header(path, position)
            if (offset := position + header_bytes) > size:
                files.warn_truncated(path, "it ends within a header")
                return
            end = offset + header.hint("FILE_SIZE")
            # Some writers count the header in FILE_SIZE, and some leave the overlap out.
            for following in (end - header_bytes, end, end + header.hint("OBS_OVERLAP")):
                if offset < following < size and dada.is_dada(
                    os.pread(file.fileno(), header_bytes, following)
                ):
                    break
            else:
                if position and offset < end < size - header.hint("OBS_OVERLAP"):
                    files.warn_truncated(path, f"its last {size - end} bytes do not start with a header")
                    size = end
                yield header, offset, size - offset
                return
            yield header, offset, following - offset
            position = following


def _signal(header: Header, options: DadaOptions) -> Signal:
    states = {"": 0, "nyquist": 1, "analytic": 2}
    if (stated := states.get(header.text("STATE", "").lower())) is None:
        raise header.fault("STATE", "only voltages (Analytic or Nyquist) can be read")
    # DSPSR takes samples to be real by default, and TSAMP then shows whether they are.
    parts = header.choice("NDIM", (1, 2), stated or (1 if "TSAMP" in header else None))
    if stated and stated != parts:
        files.warn(f"{header.path}: NDIM is {parts} and is followed, although STATE says otherwise.")
    header.assume("NDIM", f"the samples are {'real' if parts == 1 else 'complex'}")
    header.assume("NCHAN", "there is one channel")
    channels = header.integer("NCHAN", 1, files.MAX_CHANNELS, 1)
    is_oversampled = not re.fullmatch(r"(\d+)/\1|1(\.0*)?", header.text("OS_FACTOR", "1"))
    if is_oversampled and (channels > 1 or not ("TSAMP" in header or options.bandwidth_mhz)):
        raise header.fault("OS_FACTOR", "oversampled channels do not tile a band, and cannot be read")
    band, lower, rate_hz = header_band(
        header, options, ("FREQ", "BW", "TSAMP"), Fraction(1, 10**6), channels, parts == 1
    )
    return Signal(
        rate_hz=rate_hz,
        band=band,
        descending=lower,
        polarisations=header.choice("NPOL", (1, 2)),
        antennas=header.integer("NANT", 1, files.MAX_ANTENNAS, 1),
        real=parts == 1,
    )


def _is_single_sideband(header: Header, options: DadaOptions) -> bool:
    if options.dual_sideband is not None:
        return not options.dual_sideband
    header.assume("DSB", "each channel's centre is at 0 Hz")
    if is_single := header.hint("DSB", 1) == 0:
        files.warn(
            "A header has complex samples and DSB 0, so each channel's edge is taken to be at 0 Hz. "
            "Give source.dual_sideband to confirm or correct that."
        )
    return is_single


def _coding(header: Header, options: DadaOptions, depth: int, layout: dada.Layout) -> bits.Coding:
    """A key is looked at only if it matters at this depth, and no option replaces it."""
    signed, big_endian = None if depth == 32 else layout.signed, False
    if depth < 32 and options.signed is None:
        usual = "TWOSCOMPLEMENT" if signed else "OFFSETBINARY"
        header.assume("ENCODING", f"it is taken to be {usual}")
        if (encoding := header.text("ENCODING", usual).upper()) not in ("TWOSCOMPLEMENT", "OFFSETBINARY"):
            raise header.fault("ENCODING", "Chirpline reads only TWOSCOMPLEMENT and OFFSETBINARY", "signed")
        signed = encoding == "TWOSCOMPLEMENT"
    if depth > 8 and options.endian is None:
        header.assume("ENDIAN", "the low byte comes first")
        if (endian := header.text("ENDIAN", "LITTLE").upper()) not in ("LITTLE", "BIG"):
            raise header.fault("ENDIAN", "it must be LITTLE or BIG", "endian")
        big_endian = endian == "BIG"
    return options.coding(depth, signed, big_endian)


def _order(header: Header, given: str, sizes: dict[str, int]) -> str:
    """The axes of a heap, slowest first, each of the four once."""
    several = [axis for axis, size in sizes.items() if size > 1]
    example = "".join(axis for axis in "TAFP" if axis in ("T", *several))
    cure = f'Give source.order, slowest first (Time, Antenna, Frequency, Polarisation), as in "{example}".'
    if not given and len(several) > 1:
        raise InputError(
            f"{header.path}: the header has no ORDER, and its samples could run in several. {cure}"
        )
    if several and not given:
        headers.assume("The header has no ORDER, so time is the slowest axis.")
    order = (given if given and several else example).upper().replace("S", "A")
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
        start_s = utc_s = headers.utc_to_posix_s(header.text("UTC_START", option="start_utc"))
    except ValueError as error:
        raise header.fault("UTC_START", "it must read like 2024-03-01-03:00:00", "start_utc") from error
    if picoseconds := header.number("PICOSECONDS", -1e18, 1e18, 0, option="start_utc"):
        start_s = math.floor(utc_s) + picoseconds / 10**12
    if 0 < header.rough("MJD_START") < headers.MAX_MJD:
        mjd_s = headers.mjd_to_posix_s(header.number("MJD_START", 0, headers.MAX_MJD))
        slack_s = max(1e-5, header.last_digit("MJD_START") * headers.DAY_S)
        if min(abs(mjd_s - start_s), abs(mjd_s - utc_s)) > slack_s:
            files.warn(
                f"{header.path}: MJD_START is {float(mjd_s - start_s):+.6g} s from UTC_START, which is "
                "followed. If that is wrong, give source.start_utc."
            )
    return start_s


class DadaSource(VoltageRecording):
    """DADA files: real or complex samples of 8, 16 or 32 bits, with one antenna or several in each."""

    name = "dada"
    Options = DadaOptions

    def open(self, path: Path) -> Part:
        return DadaFile(path, self.options, self.counters)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [DadaSource]
