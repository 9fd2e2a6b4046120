"""The `guppi` source: GUPPI RAW files, as GUPPI, PUPPI, VEGAS and Breakthrough Listen write them."""

import json
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np

import chirpline
from chirpline import InputError
from chirpline_plugins.formats import bits, headers
from chirpline_plugins.formats.cards import read_cards, starts_with_card
from chirpline_plugins.formats.headers import Header
from chirpline_plugins.sources.recording import files
from chirpline_plugins.sources.recording.blocks import BlockFile
from chirpline_plugins.sources.recording.options import MAX_MHZ, BandOptions, CodingOptions, StartOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, check_gaps, tracked
from chirpline_plugins.sources.recording.voltages import VoltageRecording, header_band

DIRECT_IO_BYTES = 512
MAX_INDEX = 1 << 62
MAX_OFFSET_S = 100 * 366 * headers.DAY_S
CONSTANT_KEYS = ("BLOCSIZE", "NBITS", "NPOL", "OBSNCHAN", "NANTS", "OVERLAP", "OBSFREQ", "OBSBW", "TBIN")
SCAN_KEYS = ("SRC_NAME", "STT_IMJD", "STT_SMJD")


class GuppiOptions(CodingOptions, StartOptions, BandOptions):
    pass


class GuppiFile(BlockFile):
    """Blocks of (antenna, channel, time, polarisation), each after a header. PKTIDX places them in time."""

    def __init__(self, path: Path, options: GuppiOptions, counters: Counter[str]) -> None:
        self.path, self.counters = path, counters
        header, _ = next(_blocks(path))
        self._packets = header.text("PKTFMT", "")
        self.signal = signal = _signal(header, options)
        self.coding = _coding(header, options, signal.real)
        # Breakthrough Listen's 2-bit codes run downwards.
        self._levels = bits.LEVELS[2][::-1] if self.coding.bits == 2 and not signal.real else None
        self._rows = signal.antennas * signal.band.channels
        self._cell_values = signal.polarisations * (1 if signal.real else 2)
        self._cell_bits = self._cell_values * self.coding.bits
        # Real samples of two polarisations alternate byte by byte.
        self._bytewise = signal.real and signal.polarisations == 2 and self.coding.bits < 8
        self._unit_bits = 16 if self._bytewise else 8
        self._block_samples, rest = divmod(8 * _block_bytes(header), self._rows * self._cell_bits)
        cells = self._rows if self._packets == "SIMPLE" else self._block_samples
        if rest or cells * self._cell_bits % self._unit_bits:
            raise header.fault("BLOCSIZE", "OBSNCHAN, NPOL and NBITS do not divide it into whole samples")
        self.overlap = header.integer("OVERLAP", 0, self._block_samples - 1, 0)
        self._place(header, options, self._find_blocks(header))
        if len(self.firsts) > 2:  # The next file may start with a repeat of the last block.
            self.overlap = self._block_samples
        self.target = header.text("SRC_NAME", "")
        self.pointing = tracked(*headers.position_deg(header, "RA_STR", "DEC_STR", decimal=True))
        lists = (header.text(f"ANTNMS{number:02}", "") for number in range(100))
        self.antenna_names = [name for name in ",".join(lists).replace(" ", "").split(",") if name]

    def _find_blocks(self, first: Header) -> list[int]:
        """Set `extents`, and return each block's PKTIDX."""
        found = []
        for header, offset in _blocks(self.path):
            changes = header.differences(first, CONSTANT_KEYS), header.differences(first, SCAN_KEYS)
            found.append((header.integer("PKTIDX", 0, MAX_INDEX, 0), offset, *changes))
        kept = [found[block] for block in self.in_order([block[0] for block in found], "PKTIDX")]
        for _, _, of_samples, of_scan in kept:
            # A name may just have been updated late, but with a PKTIDX that went back it is another scan.
            if change := of_samples or (len(kept) < len(found) and of_scan):
                raise InputError(f"{self.path}: {change}. Split the file there.")
        if change := next((of_scan for *_, of_scan in kept if of_scan), ""):
            files.warn(f"{self.path}: {change}. It is searched as one scan, with one pointing.")
        self.extents = [(offset, _block_bytes(first)) for _, offset, *_ in kept]
        return [index for index, *_ in kept]

    def _place(self, header: Header, options: GuppiOptions, indices: list[int]) -> None:
        advance = self._block_samples - self.overlap
        per_block = self._indices_per_block(header, indices)
        places = [(index - indices[0]) / per_block for index in indices]
        if not places[-1]:  # Some writers never count.
            places = list(map(Fraction, range(len(indices))))
        if any(place.denominator != 1 for place in places):
            raise InputError(
                f"{self.path}: PKTIDX does not rise by whole blocks of {float(per_block):g}, so the blocks' "
                "times are unknown. Split the file where it jumps."
            )
        check_gaps(self.path, len(places), int(places[-1]) + 1, "blocks")
        self.firsts = [int(place) * advance for place in places]
        self.lengths = [self._block_samples] * len(places)
        self.samples = self.firsts[-1] + self._block_samples

        if "SYNCTIME" in header and "PIPERBLK" in header and not options.start_utc:
            began_s, index = header.number("SYNCTIME", 0, 1e10, option="start_utc"), indices[0]
        else:
            if not options.start_utc and not header.hint("STTVALID", 1):
                files.warn(f"{self.path}: STTVALID is 0, so its start may be wrong. Give source.start_utc.")
            began_s = options.start_s() or headers.scan_start_s(header)
            if index := indices[0] - header.integer("PKTSTART", 0, MAX_INDEX, 0):
                header.assume("PKTSTART", "the scan began at PKTIDX 0")
        if abs(offset_s := index / per_block * advance / self.signal.rate_hz) > MAX_OFFSET_S:
            raise header.fault("PKTIDX", "that is over a century of samples")
        self.start_s = began_s + offset_s

    def _indices_per_block(self, header: Header, indices: list[int]) -> Fraction:
        if "PIPERBLK" in header:
            return Fraction(header.integer("PIPERBLK", 1, MAX_INDEX))
        advance = self._block_samples - self.overlap
        step = min((later - earlier for earlier, later in pairwise(indices) if later > earlier), default=0)
        packets = Fraction(0)
        if header.hint("PKTSIZE") or not (step or indices[0] == header.integer("PKTSTART", 0, MAX_INDEX, 0)):
            size = header.integer("PKTSIZE", 1, MAX_INDEX)
            packets = Fraction(advance * self._rows * self._cell_bits, 8 * size)
        if self._packets == "VDIF":  # Each polarisation has its own packets, which share an index.
            packets /= self.signal.polarisations
        elif self._packets == "1SFA" and self.coding.bits == 2:  # The packets were of 8 bits.
            packets *= 4
        if packets and step != advance and not step % packets:
            return packets
        # Some writers count samples, or packets of another size.
        if step:
            headers.assume(f"PKTIDX is taken to rise by {step} from one block to the next.")
        return Fraction(step or 1)

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray | None:
        antennas, samples, channels = out.shape[:3]
        # All the values of one channel at one time move as one word.
        words = out.reshape(antennas, samples, channels, -1).view(f"u{self._cell_values}")[..., 0]
        filled = []
        for offset, own_first, start, end in self.blocks(first, samples):
            words[:, start:end] = self._read_block(offset, own_first, end - start)
            filled.append(slice(start, end))
        return self.valid(out, filled)

    def _read_block(self, offset: int, first: int, samples: int) -> np.ndarray:
        """Words of (antenna, time, channel)."""
        antennas = self.signal.antennas
        if self._packets == "SIMPLE":
            sample_bytes = self._rows * self._cell_bits // 8
            packed = files.read_bytes(self.path, offset + first * sample_bytes, samples, sample_bytes)
            return self._words(packed).reshape(samples, antennas, -1).swapaxes(0, 1)
        group = max(1, self._unit_bits // self._cell_bits)  # the samples that fill whole bytes
        skipped = first % group
        start, length, stride = (
            count * self._cell_bits // 8
            for count in (first - skipped, -(-(skipped + samples) // group) * group, self._block_samples)
        )
        rows = self._words(files.read_rows(self.path, offset + start, stride, self._rows, length))
        return rows[:, skipped : skipped + samples].reshape(antennas, -1, samples).swapaxes(1, 2)

    def _words(self, packed: np.ndarray) -> np.ndarray:
        values = bits.voltages(packed, self.coding, self.scale, self._levels)
        if self._bytewise:
            values = values.reshape(-1, 2, 8 // self.coding.bits).swapaxes(1, 2).reshape(len(packed), -1)
        return np.ascontiguousarray(values).view(f"u{self._cell_values}")


def _block_bytes(header: Header) -> int:
    return header.integer("BLOCSIZE", 1, 1 << 40)


def _blocks(path: Path) -> Iterator[tuple[Header, int]]:
    """The header of each whole block, and where its samples start. There is at least one."""
    size, position = path.stat().st_size, 0
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            if (header := read_cards(file, path)) is None:
                if not position:
                    raise InputError(f"{path} does not start with a GUPPI RAW header. Check source.kind.")
                files.warn_truncated(
                    path, f"its last {size - position} bytes do not start with a whole header"
                )
                return
            padding = DIRECT_IO_BYTES if header.number("DIRECTIO", -MAX_INDEX, MAX_INDEX, 0) else 1
            offset = file.tell() + (position - file.tell()) % padding
            if (end := offset + _block_bytes(header)) > size:
                detail = f"its last block has {max(0, size - offset)} of {end - offset} bytes (BLOCSIZE)"
                if not position:
                    raise InputError(f"{path} is truncated: {detail}, and it has no other. Copy it again.")
                files.warn_truncated(path, detail)
                return
            yield header, offset
            file.seek(end)  # Only some writers pad the samples as they do the header.
            position = end if starts_with_card(file.read(9)) else end + -(end - offset) % padding


def _coding(header: Header, options: GuppiOptions, real: bool) -> bits.Coding:
    header.assume("NBITS", "the samples have 8 bits")
    is_float = header.text("DATATYPE", "INTEGER").upper().startswith("FLOAT")
    if not is_float and not header.text("DATATYPE", "INTEGER").upper().startswith("INT"):
        raise header.fault("DATATYPE", "Chirpline reads only INTEGER and FLOAT")
    depth = header.choice("NBITS", (16, 32) if is_float else (2, 4, 8, 16), None if is_float else 8)
    if header.text("PKTFMT", "") == "VDIF" or (real and depth < 8):
        return options.coding(depth, False, False)
    coding = options.coding(depth, None if is_float else depth > 2, depth < 8)
    if depth < 8 and not options.endian:
        (files.warn if coding.kind == "unsigned" else headers.assume)(
            f"GUPPI RAW does not say in which order the {depth}-bit values of a byte run, and the wrong "
            "one mirrors the sky. The high bits are taken first, as Breakthrough Listen specifies. Give "
            'source.endian = "big" to confirm that, or "little" for the order of DSPSR.'
        )
    return coding


def _signal(header: Header, options: GuppiOptions) -> Signal:
    antennas = header.integer("NANTS", 1, files.MAX_ANTENNAS, 1)
    channels, rest = divmod(header.integer("OBSNCHAN", 1, files.MAX_CHANNELS), antennas)
    if rest:
        raise header.fault("OBSNCHAN", f"it counts the channels of all {antennas} antennas (NANTS) together")
    if "OBSBW" not in header and "CHAN_BW" in header:
        header = header.changed(OBSBW=float(header.number("CHAN_BW", -MAX_MHZ, MAX_MHZ) * channels))
    elif header.rough("OBSBW") * header.rough("CHAN_BW") < 0 and not options.bandwidth_mhz:
        files.warn(
            f"{header.path}: OBSBW and CHAN_BW disagree on the sideband, and OBSBW is followed. Give "
            "source.bandwidth_mhz to say which is right."
        )
    # The Nyquist intervals of a channel in one sample: 1 if it is complex, and a half if it is real.
    spanned = abs(options.bandwidth_mhz or header.rough("OBSBW")) * 1e6 * header.rough("TBIN") / channels
    is_vdif = header.text("PKTFMT", "") == "VDIF"
    real = abs(spanned - 1) > 0.01 if is_vdif else channels == 1 and abs(2 * spanned - 1) < 0.01
    header.assume("TBIN", f"the samples are {'real' if real else 'complex'}, at the rate that the band gives")
    if antennas > 1 and abs(spanned / antennas - 1) < 0.01 and not options.bandwidth_mhz:
        headers.assume("OBSBW is taken to count the band of every antenna, as OBSNCHAN does.")
        header = header.changed(OBSBW=header.rough("OBSBW") / antennas)
    band, lower, rate_hz = header_band(
        header, options, ("OBSFREQ", "OBSBW", "TBIN"), Fraction(1), channels, real
    )
    return Signal(
        rate_hz=rate_hz,
        band=band,
        descending=lower,
        polarisations=min(header.choice("NPOL", (1, 2, 4)), 2),
        antennas=antennas,
        real=real,
    )


class GuppiSource(VoltageRecording):
    """GUPPI RAW files of 2 to 32 bits, with one antenna or several in each."""

    name = "guppi"
    Options = GuppiOptions

    def open(self, path: Path) -> Part:
        part = GuppiFile(path, self.options, self.counters)
        listed = list(self.context.array.names) if self.context.array else []
        # The Allen Telescope Array adds a tuning's letter to each name.
        held = [name if name in listed else name[:-1] for name in part.antenna_names]
        if len(held) == part.signal.antennas and held != listed and sorted(held) == sorted(listed):
            raise InputError(
                f"{path}: ANTNMS00 gives the antennas in another order than the antenna table. Give "
                f"telescope.use = {json.dumps(held)}."
            )
        return part


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [GuppiSource]
