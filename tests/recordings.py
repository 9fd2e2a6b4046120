"""Small recordings, written from each format's specification without the project's own writers."""

import struct
from itertools import pairwise

import numpy as np

import chirpline
from chirpline.core.options import validate
from chirpline_plugins.sources import dada, filterbank, guppi, lwa, psrfits, vdif

SOURCES = {
    module.__name__.rpartition(".")[2]: module.chirpline_plugins()[0]
    for module in (dada, filterbank, guppi, lwa, psrfits, vdif)
}
START_NS = 1_740_787_200 * 10**9  # 2025-03-01T00:00:00, MJD 60735


def opened(kind, files, antennas=1, tracked=False, **options):
    """A described source and its stream."""
    names = tuple(map(str, range(antennas)))
    array = chirpline.Array(chirpline.Site(0, 0, 0), names, np.zeros((antennas, 3)), 10.0)
    context = chirpline.SourceContext(array=array, pointing=chirpline.Pointing(0, 90, tracked))
    source = SOURCES[kind](validate(SOURCES[kind].Options, {"files": files, **options}, "source"), context)
    return source, source.describe()


def read_all(kind, files, antennas=1, **options):
    """The stream, its samples and their full mask, checked to be the same when read in uneven pieces."""
    source, stream = opened(kind, files, antennas, **options)
    whole = source.read(0, stream.samples)
    valid = np.broadcast_to(whole.valid, whole.data.shape)
    assert not whole.data[~valid].any()
    cuts = {0, stream.samples, *np.random.default_rng(0).integers(0, stream.samples, 5).tolist()}
    pieces = [source.read(start, end - start) for start, end in pairwise(sorted(cuts))]
    assert np.array_equal(np.concatenate([piece.data for piece in pieces], whole.time_axis), whole.data)
    masks = [np.broadcast_to(piece.valid, piece.data.shape) for piece in pieces]
    assert np.array_equal(np.concatenate(masks, whole.time_axis), valid)
    return stream, whole.data, valid


def noise(*shape, bits=8, seed=0):
    """Signed integers over the whole range of `bits`."""
    return np.random.default_rng(seed).integers(-(1 << bits - 1), 1 << bits - 1, shape).astype(np.int8)


def as_complex(samples):
    return samples[..., 0] + 1j * samples[..., 1]


def pack(codes, bits, high_first):
    """The low `bits` of each code, as bytes."""
    order = "big" if high_first else "little"
    spread = np.unpackbits(np.asarray(codes).astype(np.uint8).reshape(-1, 1), axis=1, bitorder=order)
    return np.packbits(spread[:, -bits:] if high_first else spread[:, :bits], bitorder=order).tobytes()


def write_dada(path, samples, **keys):
    keys = {
        "HDR_SIZE": 4096, "FREQ": 400, "BW": 1, "NBIT": 8, "NDIM": 2, "NPOL": 1,
        "UTC_START": "2025-03-01-00:00:00",
    } | keys  # fmt: skip
    text = "".join(f"{key} {value} # a comment\n" for key, value in keys.items() if value is not None)
    path.write_bytes(text.encode().ljust(keys["HDR_SIZE"], b"\0") + samples.tobytes())
    return path


def write_band_parts(folder, tables, count):
    """Record a simulated scene as a DADA file for each antenna and part of the band. Returns its tables."""
    source = chirpline.load_deployment(tables).open_source()
    stream = source.describe()
    band, data = stream.band, source.read(0, stream.samples).data
    for index, part in enumerate(np.split(data, count, axis=2)):
        width_mhz = band.width_hz / 1e6 / count
        keys = {"FREQ": band.bottom_hz / 1e6 + (index + 0.5) * width_mhz, "BW": width_mhz, "ORDER": "TFP"}
        for antenna, own in enumerate(part):
            write_dada(
                folder / f"ant{antenna}_{index}.dada", own, NCHAN=own.shape[1], NPOL=own.shape[2], **keys
            )
    return tables | {"source": {"kind": "dada", "files": [str(folder / "*.dada")]}}


def guppi_block(payload, **keys):
    keys = {
        "OBSFREQ": 400, "OBSBW": 4, "TBIN": 1e-6, "OBSNCHAN": 4, "NPOL": 4, "NBITS": 8, "STT_IMJD": 60735,
        "STT_SMJD": 0, "PKTSIZE": 16, "PKTIDX": 0, "BLOCSIZE": len(payload),
    } | keys  # fmt: skip
    cards = [f"{key:8}= {value!r}" for key, value in keys.items() if value is not None]
    header = "".join(card.ljust(80) for card in [*cards, "END"]).encode()
    return header + bytes(-len(header) % 512 if keys.get("DIRECTIO") else 0) + payload


def vdif_frame(samples, second, number, thread=0, station=1, invalid=False, extended=(0, 0, 0, 0)):
    """Of complex 8-bit samples (time, channel, part); seconds count from 2025."""
    words = (
        invalid << 31 | second,
        50 << 24 | number,
        int(np.log2(samples.shape[1])) << 24 | (samples.size + 32) // 8,
        1 << 31 | 7 << 26 | thread << 16 | station,
    )
    return struct.pack("<8I", *words, *extended) + (samples.astype(int) + 128).astype(np.uint8).tobytes()


def tbx_frame(samples, channel, time):
    """Of 4-bit samples (stand, channel, polarisation, part)."""
    ticks = START_NS // 10**9 * 196_000_000 + time * 8192
    header = struct.pack(">IB7xIHHq", 0xDEC0DE5C, 8, channel, *samples.shape[:2], ticks)
    return header + pack(samples.swapaxes(0, 1), 4, high_first=True)


def write_filterbank(path, payload, order="<", **keys):
    """A value may be a number, text, raw bytes, or a list of numbers that each get the key."""

    def text(word):
        return struct.pack(f"{order}i", len(word)) + word.encode()

    def entry(key, value):
        if isinstance(value, list):
            return b"".join(entry(key, each) for each in value)
        if isinstance(value, str | bytes):
            return text(key) + (text(value) if isinstance(value, str) else value)
        return text(key) + struct.pack(order + ("b" if key == "signed" else "di"[type(value) is int]), value)

    keys = {"nchans": 16, "nbits": 8, "fch1": 1400.0, "foff": -1.0, "tsamp": 1e-3, "tstart": 60735.0} | keys
    header = b"".join(entry(key, value) for key, value in keys.items() if value is not None)
    path.write_bytes(text("HEADER_START") + header + text("HEADER_END") + payload)
    return path


def write_psrfits(path, codes, bits=8, places=None, columns=(), mode="SEARCH", head=(), **keys):
    """`codes` is (row, time, polarisation, channel), `places` numbers the rows, and `head` adds keys."""
    from astropy.io import fits

    rows, times, products, channels = codes.shape
    places = np.arange(rows) if places is None else np.array(places)
    cells = {
        "OFFS_SUB": (places[:, None] + 0.5) * times * 1e-3,
        "DAT_FREQ": np.tile(1400.0 - np.arange(channels), (rows, 1)),
        **dict(columns),
    }
    if bits > 8:  # astropy stores unsigned numbers with a TZERO.
        form, data = "IE"[bits == 32], codes.reshape(rows, -1)
    else:
        form, data = "B", np.frombuffer(pack(codes, bits, high_first=True), np.uint8).reshape(rows, -1)
    zero = 32768 if data.dtype == np.uint16 else None
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, f"{cell[0].size}D", array=cell.reshape(rows, -1)) for name, cell in cells.items()]
        + [fits.Column("DATA", f"{data.shape[1]}{form}", array=data, bzero=zero)],
        name="SUBINT",
    )
    table.header.update(
        {"NCHAN": channels, "NPOL": products, "NBITS": bits, "NSBLK": times, "TBIN": 1e-3} | keys
    )
    primary = fits.PrimaryHDU()
    primary.header.update(
        OBS_MODE=mode, STT_IMJD=60735, STT_SMJD=0, STT_OFFS=0.0, RA="06:00:00", DEC="-00:30:00"
    )
    primary.header.update(dict(head))
    fits.HDUList([primary, table]).writeto(path, overwrite=True)
    return path
