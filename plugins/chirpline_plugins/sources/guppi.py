"""The `guppi` source: GUPPI RAW files, as GUPPI, PUPPI, VEGAS and Breakthrough Listen write them."""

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
from chirpline_plugins.sources.recording.options import MAX_MHZ, BandOptions, StartOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, check_gaps, spans, tracked
from chirpline_plugins.sources.recording.voltages import VoltageRecording, header_band

DIRECT_IO_BYTES = 512
MAX_INDEX = 1 << 62
MAX_OFFSET_S = 100 * 366 * headers.DAY_S
LEVELS = {2: bits.TWO_BIT_LEVELS[::-1], 4: bits.SIGNED_FOUR_BIT_LEVELS}
CONSTANT_KEYS = ("BLOCSIZE", "NBITS", "NPOL", "OBSNCHAN", "NANTS", "OVERLAP", "OBSFREQ", "OBSBW", "TBIN")


class GuppiOptions(StartOptions, BandOptions):
    pass


class GuppiFile(Part):
    """Blocks of (antenna, channel, time, polarisation), each after a header. PKTIDX places them in time."""

    def __init__(self, path: Path, options: GuppiOptions) -> None:
        self.path = path
        blocks = _blocks(path)
        header, offset = next(blocks)
        self.signal = signal = _signal(header, options)
        self._bits = header.choice("NBITS", (2, 4, 8), 8)
        self.coding = bits.Coding(self._bits, "unsigned" if self._bits == 2 else "signed", big_endian=True)
        self._time_first = header.text("PKTFMT", "") == "SIMPLE"
        self._rows = signal.antennas * signal.band.channels
        self._cell_bits = signal.polarisations * (1 if signal.real else 2) * self._bits
        self._block_samples, rest = divmod(8 * _block_bytes(header), self._rows * self._cell_bits)
        if rest or (self._rows if self._time_first else self._block_samples) * self._cell_bits % 8:
            raise header.fault("BLOCSIZE", "OBSNCHAN, NPOL and NBITS do not divide it into whole samples")
        self.overlap = header.integer("OVERLAP", 0, self._block_samples - 1, 0)

        self._offsets, indices = [offset], [_index(header)]
        for later, offset in blocks:
            for key in CONSTANT_KEYS:
                if later.text(key, "") != header.text(key, ""):
                    raise later.fault(key, f"the file's first block has {header.text(key, 'none')!r}")
            self._offsets.append(offset)
            indices.append(_index(later))
        self._place(header, options, indices)
        self.target = header.text("SRC_NAME", "")
        self.pointing = tracked(*headers.position_deg(header, "RA_STR", "DEC_STR"))

    def _place(self, header: Header, options: GuppiOptions, indices: list[int]) -> None:
        advance = self._block_samples - self.overlap
        per_block = self._indices_per_block(header, indices)
        places = [(index - indices[0]) / per_block for index in indices]
        if len(set(indices)) == 1:  # Some writers never count.
            places = list(map(Fraction, range(len(indices))))
        if any(later - earlier < 1 or later.denominator != 1 for earlier, later in pairwise(places)):
            raise InputError(
                f"{self.path}: PKTIDX does not rise by whole blocks of {float(per_block):g}, so the blocks' "
                "times are unknown. Split the file where it jumps."
            )
        check_gaps(self.path, len(places), int(places[-1]) + 1, "blocks")
        self._firsts = [int(place) * advance for place in places]
        self.samples = self._firsts[-1] + self._block_samples

        if "SYNCTIME" in header and "PIPERBLK" in header and not options.start_utc:
            began_s, index = header.number("SYNCTIME", 0, 1e10, option="start_utc"), indices[0]
        else:
            began_s = options.start_s() or headers.scan_start_s(header)
            index = indices[0] - header.integer("PKTSTART", 0, MAX_INDEX, 0)
        if abs(offset_s := index / per_block * advance / self.signal.rate_hz) > MAX_OFFSET_S:
            raise header.fault("PKTIDX", "that is over a century of samples")
        self.start_s = began_s + offset_s

    def _indices_per_block(self, header: Header, indices: list[int]) -> Fraction:
        if "PIPERBLK" in header:
            return Fraction(header.integer("PIPERBLK", 1, MAX_INDEX))
        advance = self._block_samples - self.overlap
        step = min((later - earlier for earlier, later in pairwise(indices) if later > earlier), default=0)
        if "PKTSIZE" not in header and (step or indices[0] == header.integer("PKTSTART", 0, MAX_INDEX, 0)):
            return Fraction(step or 1)
        packets = Fraction(
            advance * self._rows * self._cell_bits, 8 * header.integer("PKTSIZE", 1, MAX_INDEX)
        )
        # Some writers count samples, or packets of another size.
        return Fraction(step) if step == advance or step % packets else packets

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        antennas, samples, channels = out.shape[:3]
        valid = np.zeros((1, samples, 1, 1, 1), bool)
        # All the values of one channel at one time move as one word.
        words = out.reshape(antennas, samples, channels, -1).view(f"u{self._cell_bits // self._bits}")[..., 0]
        for block, own_first, start, end in spans(
            self._firsts, lambda _: self._block_samples, first, samples
        ):
            words[:, start:end] = self._read_block(self._offsets[block], own_first, end - start, words.dtype)
            valid[:, start:end] = True
        return valid

    def first_bytes(self, limit: int) -> np.ndarray:
        block_bytes = self._block_samples * self._rows * self._cell_bits // 8
        return files.read_bytes(self.path, self._offsets[0], min(limit, block_bytes))

    def _read_block(self, offset: int, first: int, samples: int, word: np.dtype) -> np.ndarray:
        """Words of (antenna, time, channel)."""
        antennas = self.signal.antennas
        if self._time_first:
            sample_bytes = self._rows * self._cell_bits // 8
            packed = files.read_bytes(self.path, offset + first * sample_bytes, samples, sample_bytes)
            return self._decode(packed).view(word).reshape(samples, antennas, -1).swapaxes(0, 1)
        start, skipped_bits = divmod(first * self._cell_bits, 8)
        length = -(-(skipped_bits + samples * self._cell_bits) // 8)
        stride = self._block_samples * self._cell_bits // 8
        rows = self._decode(files.read_rows(self.path, offset + start, stride, self._rows, length)).view(word)
        wanted = rows[:, skipped_bits // self._cell_bits :][:, :samples]
        return wanted.reshape(antennas, -1, samples).swapaxes(1, 2)

    def _decode(self, packed: np.ndarray) -> np.ndarray:
        return packed if self._bits == 8 else bits.unpack(packed, LEVELS[self._bits], high_first=True)


def _block_bytes(header: Header) -> int:
    return header.integer("BLOCSIZE", 1, 1 << 40)


def _index(header: Header) -> int:
    return header.integer("PKTIDX", 0, MAX_INDEX, 0)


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
            padding = DIRECT_IO_BYTES if header.integer("DIRECTIO", 0, 1, 0) else 1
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


def _signal(header: Header, options: GuppiOptions) -> Signal:
    antennas = header.integer("NANTS", 1, files.MAX_ANTENNAS, 1)
    channels, rest = divmod(header.integer("OBSNCHAN", 1, files.MAX_CHANNELS), antennas)
    if rest:
        raise header.fault("OBSNCHAN", f"it counts the channels of all {antennas} antennas (NANTS) together")
    products = header.choice("NPOL", (1, 2, 4))
    if "OBSBW" not in header and "CHAN_BW" in header:
        header = header.changed(OBSBW=float(header.number("CHAN_BW", -MAX_MHZ, MAX_MHZ) * channels))
    real = False
    if "OBSBW" in header and "TBIN" in header and not options.bandwidth_mhz:
        width_mhz = header.number("OBSBW", -MAX_MHZ, MAX_MHZ, option="bandwidth_mhz")
        spanned = abs(width_mhz) * 10**6 * header.number("TBIN", 0, 1e9) / channels
        real = channels == 1 and products < 4 and abs(2 * spanned - 1) < 0.01
        if antennas > 1 and abs(spanned / antennas - 1) < 0.01:  # OBSBW counts every antenna, like OBSNCHAN.
            header = header.changed(OBSBW=float(width_mhz / antennas))
    band, lower, rate_hz = header_band(
        header, options, ("OBSFREQ", "OBSBW", "TBIN"), Fraction(1), channels, real
    )
    return Signal(
        rate_hz=rate_hz,
        band=band,
        descending=lower,
        polarisations=min(products, 2),
        antennas=antennas,
        real=real,
    )


class GuppiSource(VoltageRecording):
    """GUPPI RAW files of 2, 4 or 8 bits, with one antenna or several in each."""

    name = "guppi"
    Options = GuppiOptions

    def open(self, path: Path) -> Part:
        return GuppiFile(path, self.options)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [GuppiSource]
