import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chirpline import InputError
from recordings import START_NS, guppi_block, noise, opened, pack, read_all


def write(path, truth, blocks, bits=8, overlap=0, **keys):
    """Blocks of 16 new samples out of (antenna, time, channel, polarisation, part)."""
    keys = {"NANTS": len(truth), "OBSNCHAN": 4 * len(truth), "NBITS": bits, "OVERLAP": overlap} | keys
    per_block = keys.pop("per_block", truth[:, :16].size * bits // 8 // 16)
    with path.open("wb") as file:
        for block in blocks:
            samples = truth[:, 16 * block : 16 * block + 16 + overlap]
            stored = samples.swapaxes(0, 1) if keys.get("PKTFMT") == "SIMPLE" else samples.swapaxes(1, 2)
            file.write(guppi_block(pack(stored, bits, high_first=True), PKTIDX=block * per_block, **keys))
    return path


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"DIRECTIO": "1"},
        {"PKTFMT": "SIMPLE"},
        {"OBSBW": 12},
        {"OBSBW": None, "CHAN_BW": "1."},
        {"per_block": 16},
    ],
)
@pytest.mark.parametrize(("bits", "step"), [(8, 1), (4, 8)])
def test_antennas_overlap_and_split_files(tmp_path, caplog, bits, step, keys):
    truth = noise(3, 68, 4, 2, 2, bits=bits)
    paths = [write(tmp_path / f"{n}.raw", truth, (n, n + 1), bits, overlap=4, **keys) for n in (0, 2)]
    stream, data, valid = read_all("guppi", paths, 3)
    assert np.array_equal(data, truth * step) and valid.all() and not caplog.text
    assert (stream.band.bottom_hz, stream.band.channels, stream.sample_rate_hz) == (398e6, 4, 1e6)


def test_two_bits_of_one_polarisation(tmp_path):
    codes = noise(1, 32, 4, 1, 2, bits=2) & 3
    data = read_all("guppi", write(tmp_path / "a", codes, (0, 1), bits=2, NPOL=1))[1]
    assert np.array_equal(data, np.array([33, 10, -10, -33])[codes])


def test_missing_blocks_are_masked_and_a_cut_one_is_dropped(tmp_path, caplog):
    truth = noise(1, 96, 4, 2, 2)
    path = write(tmp_path / "a", truth, (1, 3, 4, 5), OBSBW=-4)
    path.write_bytes(path.read_bytes()[:-1])
    stream, data, valid = read_all("guppi", path)
    assert stream.start_ns == START_NS + 16_000
    assert valid[0, :, 0, 0, 0].tolist() == [True] * 16 + [False] * 16 + [True] * 32
    assert np.array_equal(data[:, 32:], truth[:, 48:80, ::-1, :, ::-1])
    assert "lacks 1 of 4 blocks" in caplog.text and "truncated" in caplog.text


def test_time_counted_from_a_sync(tmp_path):
    keys = {"SYNCTIME": START_NS // 10**9 - 5, "PIPERBLK": 7, "per_block": 7, "PKTSIZE": None}
    stream = opened("guppi", write(tmp_path / "a", noise(1, 64, 4, 2, 2), (2, 3), **keys))[1]
    assert stream.start_ns == START_NS - 5 * 10**9 + 32_000


def test_another_scan_or_band_in_a_file_is_refused(tmp_path):
    scans = [(0, 0), (16, 0), (0, 9), (16, 9), (32, 9)]
    (tmp_path / "a").write_bytes(b"".join(guppi_block(bytes(256), PKTIDX=i, STT_SMJD=s) for i, s in scans))
    with pytest.raises(InputError, match=r"STT_SMJD is '9'.*Split"):
        opened("guppi", tmp_path / "a")
    (tmp_path / "b").write_bytes(guppi_block(bytes(256)) + guppi_block(bytes(256), PKTIDX=16, OBSFREQ=500))
    with pytest.raises(InputError, match="OBSFREQ is '500', but the file's first block has '400'"):
        opened("guppi", tmp_path / "b")


@pytest.mark.parametrize(
    ("blocks", "kept"),
    [
        ((0, 1, 1, 2, 3), (0, 1, 2, 3)),
        ((1, 2, 0, 3), (1, 2, 3)),
        ((0, 2, 1, 3), (0, 2, 3)),
        ((0, 9, 2, 3), (0, 2, 3)),
        ((9, 1, 2, 3), (1, 2, 3)),
    ],
)
def test_repeated_and_stale_blocks_are_passed_over_and_counted(tmp_path, blocks, kept):
    truth = noise(1, 160, 4, 2, 2)
    stream, data, _ = read_all("guppi", path := write(tmp_path / "a", truth, blocks))
    held = np.isin(np.arange(160) // 16, kept)[:, None, None, None]
    assert np.array_equal(data, (truth * held)[:, 16 * kept[0] : 64])
    assert stream.start_ns == START_NS + 16_000 * kept[0]
    source, _ = opened("guppi", path)
    list(source.blocks(stream, 10))
    assert source.counters == {"blocks_unusable": 1}


@settings(max_examples=40)
@given(
    coding=st.sampled_from([2, 4, 8, "<i2", ">i2", "<f2", "<f4"]),
    shape=st.tuples(st.integers(1, 2), st.integers(1, 2)),
    low_first=st.booleans(),
    packets=st.sampled_from(["1SFA", "SIMPLE"]),
    direct=st.sampled_from([0, 1, 2, -1]),
    first=st.integers(0, 2),
)
def test_legal_variants_read_back(tmp_path_factory, coding, shape, low_first, packets, direct, first):
    antennas, polarisations = shape
    codes = noise(antennas, 80, 4, polarisations, 2, bits=coding if coding in (2, 4) else 8)
    keys = {"NANTS": antennas, "OBSNCHAN": 4 * antennas, "NPOL": polarisations, "PKTFMT": packets}
    if isinstance(coding, int):
        keys["NBITS"], options = coding, {"endian": "little" if low_first else "big"}
        truth = np.array([33, 10, -10, -33])[codes & 3] if coding == 2 else codes * (8 if coding == 4 else 1)
    else:
        keys |= {"NBITS": 8 * int(coding[2]), "DATATYPE": "FLOAT" if "f" in coding else None}
        truth, options = np.where(codes < 0, -16, 16), {"endian": "big"} if ">" in coding else {}
        codes = (truth * 64).astype(coding)
    # A file of 2 bits counts the packets of 8 bits that it was cut from.
    packet_bytes = codes[:, :16].size * (8 if (coding, packets) == (2, "1SFA") else keys["NBITS"]) // 8 // 2
    path = tmp_path_factory.mktemp("guppi") / "a"
    with path.open("wb") as file:
        for block in (first, first + 2):
            stored = codes[:, 16 * block : 16 * block + 16].swapaxes(1, 0 if packets == "SIMPLE" else 2)
            payload = pack(stored, coding, not low_first) if coding in (2, 4) else stored.tobytes()
            file.write(guppi_block(payload, PKTIDX=2 * block, PKTSIZE=packet_bytes, DIRECTIO=direct, **keys))
    stream, data, valid = read_all("guppi", path, antennas, **options)
    truth[:, 16 * first + 16 : 16 * first + 32] = 0
    assert np.array_equal(data, truth[:, 16 * first : 16 * first + 48]) and not valid[:, 16:32].any()
    assert stream.start_ns == START_NS + 16_000 * first


@pytest.mark.parametrize("options", [{}, {"endian": "big"}])
def test_the_order_of_two_bits_is_never_guessed_silently(tmp_path, caplog, options):
    opened("guppi", write(tmp_path / "a", noise(1, 32, 4, 2, 2, bits=2), (0, 1), bits=2), **options)
    assert ("source.endian" in caplog.text) == (not options)


@pytest.mark.parametrize("options", [{}, {"bandwidth_mhz": -4}])
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_vdif_packets_are_real_offset_binary_that_alternates_by_bytes(tmp_path, bits, options):
    codes = np.maximum(noise(256, 2, bits=bits).astype(int) + (1 << bits - 1), bits == 8)
    values = {2: np.array([-33, -10, 10, 33])[codes % 4], 4: 8 * (codes - 8), 8: codes - 128}[bits]
    keys = {"OBSNCHAN": 1, "NPOL": 2, "TBIN": 1.25e-7, "PKTIDX": 6}
    twin = guppi_block(values.astype(np.int8).tobytes(), PKTSIZE=256, **keys)
    payload = pack(codes.reshape(-1, 8 // bits, 2).swapaxes(1, 2), bits, high_first=False)
    (tmp_path / "twin").write_bytes(twin)
    (tmp_path / "a").write_bytes(guppi_block(payload, PKTFMT="VDIF", NBITS=bits, PKTSIZE=16 * bits, **keys))
    stream, data, _ = read_all("guppi", tmp_path / "a", **options)
    assert np.array_equal(data, read_all("guppi", tmp_path / "twin", **options)[1])
    assert (stream.samples, stream.start_ns) == (128, START_NS + 3 * 256 * 125)


def test_antennas_in_another_order_than_the_table_are_refused(tmp_path):
    truth, place = noise(3, 16, 4, 2, 2), {"RA_STR": 19.5, "DEC_STR": -21.25}
    source, _ = opened("guppi", write(tmp_path / "a", truth, (0,), ANTNMS00="0B,1B,2B", **place), 3)
    assert source.parts()[0].pointing.longitude_deg == 292.5
    with pytest.raises(InputError, match=r'ANTNMS00.*telescope.use = \["1", "0", "2"\]'):
        opened("guppi", write(tmp_path / "a", truth, (0,), ANTNMS00="1B,0B", ANTNMS01="2B"), 3)


def test_a_file_may_start_with_the_last_block_of_the_one_before(tmp_path):
    truth = noise(1, 80, 4, 2, 2)
    paths = [write(tmp_path / f"{n}.raw", truth, range(n, n + 3)) for n in (0, 2)]
    assert np.array_equal(read_all("guppi", paths)[1], truth)
