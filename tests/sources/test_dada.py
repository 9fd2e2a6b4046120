from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chirpline import Block, InputError, Pointing
from chirpline_plugins.formats import dada
from recordings import START_NS, as_complex, noise, opened, read_all, write_dada


@pytest.mark.parametrize("polarisations", [1, 2])
@pytest.mark.parametrize("channels", [1, 5])
def test_a_lower_sideband_is_conjugated_and_reversed(tmp_path, channels, polarisations):
    stored = noise(300, channels, polarisations, 2)
    stored[0] = -128
    path = write_dada(tmp_path / "a", stored, BW=-5, NCHAN=channels, NPOL=polarisations, ORDER="TFP")
    stream, data, valid = read_all("dada", path)
    assert np.array_equal(as_complex(data[0]), 1j * as_complex(stored[:, ::-1]).conj())
    assert (stream.band.bottom_hz, stream.band.top_hz, stream.sample_rate_hz) == (
        397.5e6,
        402.5e6,
        5e6 / channels,
    )
    assert valid.all()


@pytest.mark.parametrize("order", ["".join(order) for order in permutations("ATFP")] + ["TAFTP", "TFSP"])
def test_every_order(tmp_path, order):
    truth = noise(3, 40, 5, 2, 2)
    letters = order[-4:].replace("S", "A")
    heaps = truth.reshape(3, 5, 8, 5, 2, 2).transpose(1, *("A TFP".index(a) for a in letters), 5)
    keys = {"NANT": 3, "NCHAN": 5, "NPOL": 2, "RESOLUTION": 8 * 60, "HDR_SIZE": 8192}
    assert np.array_equal(
        read_all("dada", write_dada(tmp_path / "a", heaps, ORDER=order, **keys), 3)[1], truth
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"NCHAN": 2, "NPOL": 2}, "no ORDER.*source.order"),
        ({"NCHAN": 2, "NPOL": 2, "ORDER": "XYZ"}, "'XYZ' is unknown.*source.order"),
        ({"NANT": 2, "NPOL": 2, "ORDER": "TFP"}, "does not place each of TAP"),
        ({"NCHAN": 2, "ORDER": "FT"}, "no RESOLUTION.*source.heap_samples"),
        ({"FREQ": "unset"}, "no FREQ.*source.centre_mhz"),
        ({"BW": None}, "no BW.*source.bandwidth_mhz"),
        ({"UTC_START": None}, "no UTC_START.*source.start_utc"),
        ({"TSAMP": 0.84375}, "Oversampled"),
        ({"NBIT": 2}, "NBIT is '2'"),
        ({"NCHAN": 2, "OS_FACTOR": "32/27"}, "OS_FACTOR"),
        ({"NBEAM": 4}, "NBEAM"),
        ({"INSTRUMENT": "APSR"}, "INSTRUMENT is 'APSR'"),
        ({"ENCODING": "GRAY"}, "ENCODING.*source.signed"),
        ({"STATE": "Intensity"}, "only voltages"),
    ],
)
def test_what_a_header_lacks_is_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        opened("dada", write_dada(tmp_path / "a", noise(64), **keys))


def test_keys_supply_what_the_header_lacks(tmp_path):
    stored = noise(8, 2, 3, 2)
    path = write_dada(
        tmp_path / "a", stored, FREQ=None, BW=None, UTC_START=None, NCHAN=3, NPOL=2, HDR_SIZE=256
    )
    facts = {"centre_mhz": 100, "bandwidth_mhz": 6, "start_utc": "2025-03-01T00:00:00.5", "order": "TPF"}
    stream, data, _ = read_all("dada", path, **facts)
    assert (stream.band.bottom_hz, stream.sample_rate_hz, stream.start_ns) == (
        97e6,
        2e6,
        START_NS + 5 * 10**8,
    )
    assert np.array_equal(data[0], stored.swapaxes(1, 2))


@pytest.mark.parametrize(
    ("keys", "late_ns"),
    [
        ({"PICOSECONDS": 107_083_414, "OBS_OFFSET": 2 * 10**12 + 2}, 10**15 + 1000 + 107_083),
        ({"UTC_START": "2025-03-01-00:00:01.000000125"}, 10**9 + 125),
        ({"PICOSECONDS": -250 * 10**9}, -250 * 10**6),
        ({"OFFSET": 200}, 100_000),
        ({"BW": 0.1953, "TSAMP": "5.120000", "OBS_OFFSET": 2 * 10**9}, 5120 * 10**9),
        ({"BW": 3, "TSAMP": "0.3333", "OBS_OFFSET": 6 * 10**9}, 1000 * 10**9),
        ({"UTC_START": None, "MJD_START": "60735.000000000001157407"}, 100),
    ],
)
def test_the_start_is_exact(tmp_path, keys, late_ns):
    assert opened("dada", write_dada(tmp_path / "a", noise(64), **keys))[1].start_ns == START_NS + late_ns


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("baseband_mhz", [0.05, 0.31, 0.77, 0.95])
def test_a_real_tone_keeps_its_sky_frequency_and_phase(tmp_path, baseband_mhz, sign):
    real = np.rint(100 * np.cos(np.pi * baseband_mhz * np.arange(9001) + 0.7)).astype(np.int8)
    stream, data, valid = read_all("dada", write_dada(tmp_path / "a", real, NDIM=1, BW=sign, TSAMP=0.5))
    assert (stream.samples, stream.sample_rate_hz) == (4501, 1e6) and valid.all()
    tone = 100 * np.exp(1j * (2 * np.pi * (baseband_mhz - 0.5) * np.arange(4501) + 0.7))
    expected = tone if sign > 0 else 1j * tone.conj()
    assert np.abs(as_complex(data).ravel() - expected)[32:-32].max() < 2


def test_real_files_an_odd_number_of_samples_apart_stay_in_phase(tmp_path):
    real = noise(2000, 2, bits=6)
    paths = [write_dada(tmp_path / f"a{n}", real[n:], NDIM=1, NPOL=2, OBS_OFFSET=2 * n) for n in (0, 301)]
    _, data, valid = read_all("dada", paths, 2)
    assert np.array_equal(data[0, 190:], data[1, 190:])
    assert valid[1, 151:].all() and not valid[1, :151].any()


@pytest.mark.parametrize(
    ("dtype", "rms", "keys"),
    [("<i2", 900, {"NBIT": 16}), (">i2", 900, {"NBIT": 16, "ENDIAN": "BIG"}), ("<f4", 1e-4, {"NBIT": -32})],
)
def test_wide_samples_are_scaled_to_8_bits(tmp_path, dtype, rms, keys):
    stored = np.random.default_rng(0).normal(0, rms, (4000, 2)).astype(dtype)
    data = read_all("dada", write_dada(tmp_path / "a", stored, **keys))[1]
    assert np.abs(data.reshape(-1, 2) - stored * (16 / stored.astype(float).std())).max() < 0.6


def test_offset_binary_and_floats_that_are_not_finite(tmp_path):
    stored = noise(50, 2)
    offset = (stored.astype(int) + 128).astype(np.uint8)
    data = read_all("dada", write_dada(tmp_path / "a", offset, ENCODING="OFFSETBINARY"))[1]
    assert np.array_equal(data.reshape(-1, 2), stored)
    floats = stored.astype("<f4")
    floats[7, 0], floats[9, 1] = np.nan, np.inf
    valid = read_all("dada", write_dada(tmp_path / "b", floats, NBIT=32))[2]
    assert np.flatnonzero(~valid[0, :, 0, 0, 0]).tolist() == [7, 9]


@pytest.mark.parametrize("lower", [False, True])
def test_what_is_written_reads_back(tmp_path, lower):
    truth = noise(2, 100, 4, 2, 2)
    keys = {"NCHAN": 4, "NPOL": 2, "ORDER": "TFP", "PICOSECONDS": 125_000}
    _, stream = opened("dada", [write_dada(tmp_path / f"in{n}", truth[n], **keys) for n in (0, 1)], 2)
    stream = replace(stream, pointing=Pointing(90.0, -0.5, tracked=True))
    blocks = [Block(truth[:, start : start + 50], stream.axes, 1000 + start) for start in (0, 50)]
    paths = [tmp_path / "out0", tmp_path / "out1"]
    dada.write_dada(paths, stream, blocks, lower, telescope="Mt Pleasant #1\nNBIT 2", source="\u03c0" * 99)
    header = dada.read_header(paths[0])[0]
    assert (header.text("TELESCOPE"), header.text("SOURCE")) == ("Mt_Pleasant__1_NBIT_2", "_" * 63)
    assert header.text("BYTES_PER_SECOND") == "4000000"
    again, data, _ = read_all("dada", paths, 2)
    assert np.array_equal(data, truth)
    assert (again.band, again.start_ns) == (stream.band, START_NS + 125 + 4 * 10**6)
    assert opened("dada", paths, 2)[0].parts()[0].pointing == stream.pointing


def stored_as(truth, order, heap, dtype):
    """(antenna, time, channel, polarisation, part) in heaps, and in a coding whose rms is kept to 8 bits."""
    heaps = truth.reshape(len(truth), -1, heap, *truth.shape[2:])
    values = heaps.transpose(1, *("A TFP".index(axis) for axis in order), 5).astype(float)
    dtype = np.dtype(dtype)
    zero = (dtype.kind == "u") * 2.0 ** (8 * dtype.itemsize - 1)
    return (values * (1 if dtype.itemsize == 1 else 100) + zero).astype(dtype)


def level_16(*shape, seed=0):
    """Samples whose rms is 16 in every stretch, as wide ones become."""
    return np.random.default_rng(seed).choice(np.array([-16, 16], np.int8), shape)


@pytest.mark.parametrize(
    ("instrument", "order", "heap", "dtype", "channels", "parts"),
    [
        ("CASPSR", "AFPT", 4, "i1", 1, 1),
        ("Medusa", "AFPT", 2048, "<u2", 1, 2),
        ("UWB", "ATFP", 1, "i1", 1, 2),
        ("MeerKAT", "APFT", 256, "i1", 3, 2),
        ("MKBFRo", "APFT", 256, "i1", 3, 2),
        ("KPSR", "AFPT", 128, "i1", 3, 2),
        ("LFAASP", "AFTP", 2048, "i1", 3, 2),
        ("Boreas", "AFPT", 384, "<f4", 3, 2),
        ("dspsr", "ATFP", 1, "<f4", 3, 2),
    ],
)
def test_each_instrument_reads_as_its_plain_twin(tmp_path, instrument, order, heap, dtype, channels, parts):
    truth = level_16(1, 3 * max(heap, 100), channels, 2, parts)
    keys = {"NCHAN": channels, "NPOL": 2, "NDIM": parts}
    twin = write_dada(tmp_path / "twin", truth, ORDER="TFP", **keys)
    if instrument == "MKBFRo":
        truth = truth.reshape(1, -1, 2, channels, 2, parts)[:, :, ::-1].reshape(truth.shape)
    stored = stored_as(truth, order, heap, dtype)
    path = write_dada(tmp_path / "a", stored, INSTRUMENT=instrument, NBIT=8 * stored.itemsize, **keys)
    assert np.array_equal(read_all("dada", path)[1], read_all("dada", twin)[1])


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 2), st.integers(1, 3), st.integers(1, 2)),
    order=st.permutations("ATFP").map("".join),
    dtype=st.sampled_from(["i1", "u1", "<i2", ">i2", "<u2", ">u2", "<f4", ">f4"]),
    blocks=st.sampled_from([(0,), (0, 1, 2), (1, 3), (0, 1, 1, 2), (2, 3, 0, 4)]),
    counts_header=st.booleans(),
    by_option=st.booleans(),
)
def test_legal_variants_read_back(tmp_path_factory, shape, order, dtype, blocks, counts_header, by_option):
    truth = level_16(shape[0], 5 * 12, *shape[1:], 2)
    keys = dict(zip(("NANT", "NCHAN", "NPOL"), shape, strict=True), ORDER=order, HDR_SIZE=512, BW=shape[1])
    options = {"signed": "u" not in dtype, "endian": "big" if ">" in dtype else "little"}
    if not by_option:
        keys["ENCODING"] = "TWOSCOMPLEMENT" if options.pop("signed") else "OFFSETBINARY"
        keys["ENDIAN"] = options.pop("endian").upper()
    path, written, held = tmp_path_factory.mktemp("dada") / "a", b"", np.zeros(truth.shape, bool)
    for block in blocks:
        stored = stored_as(truth[:, 12 * block : 12 * block + 12], order, 4, dtype)
        sizes = {"FILE_SIZE": stored.nbytes + 512 * counts_header, "RESOLUTION": stored.nbytes // 3}
        place = {"NBIT": 8 * stored.itemsize, "OBS_OFFSET": block * stored.nbytes}
        written += write_dada(path, stored, **keys, **sizes, **place).read_bytes()
        held[:, 12 * block : 12 * block + 12] = True
    path.write_bytes(written)
    stream, data, valid = read_all("dada", path, shape[0], **options)
    span = np.s_[:, 12 * blocks[0] : 12 * blocks[-1] + 12]
    assert np.array_equal(data, (truth * held)[span]) and np.array_equal(valid, held[span])
    assert stream.start_ns == START_NS + 12_000 * blocks[0]


@pytest.mark.parametrize("dtype", ["u1", "<u2"])
def test_zero_bytes_of_offset_binary_are_lost_packets(tmp_path, dtype):
    truth = level_16(1, 400, 1, 1, 2)
    stored = stored_as(truth, "ATFP", 1, dtype)
    stored[100:300] = truth[:, 100:300] = 0
    path = write_dada(tmp_path / "a", stored, ENCODING="OFFSETBINARY", NBIT=8 * stored.itemsize)
    _, data, valid = read_all("dada", path)
    assert np.array_equal(data, truth) and np.array_equal(valid, truth != 0)


@pytest.mark.parametrize(("options", "baseband_mhz"), [({}, -0.4), ({"dual_sideband": True}, 0.1)])
def test_a_single_sideband_counts_from_the_channels_edge(tmp_path, options, baseband_mhz):
    tone = np.rint(100 * np.exp(0.2j * np.pi * np.arange(100))).view(float).astype(np.int8)
    paths = [write_dada(tmp_path / f"a{n}", tone[2 * n :], DSB=0, OBS_OFFSET=2 * n) for n in (0, 1)]
    data = as_complex(read_all("dada", paths, 2, **options)[1])[:, 1:, 0, 0]
    assert np.abs(data - 100 * np.exp(2j * np.pi * baseband_mhz * np.arange(1, 100))).max() < 1


@pytest.mark.parametrize(
    ("keys", "samples", "warning"),
    [
        ({"FILE_SIZE": "big", "OBS_OVERLAP": -1, "ENDIAN": "?", "ORDER": "?", "MJD_START": "n/a"}, 32, ""),
        ({"NBEAM": 4, "BYTES_PER_SECOND": 2e6, "OS_FACTOR": "1/1", "MJD_START": "60735.000"}, 32, ""),
        ({"NDIM": None, "TSAMP": 0.5}, 32, ""),
        ({"NDAT": 20}, 20, "beyond NDAT"),
        ({"MJD_START": "60735.0001000"}, 32, "MJD_START is +8.64 s from UTC_START"),
        ({"BYTES_PER_SECOND": 4e6}, 32, "BYTES_PER_SECOND is 4000000"),
        ({"INSTRUMENT": "MKBF", "NPOL": 2, "ORDER": "TFP"}, 16, 'INSTRUMENT MKBF writes "PFT"'),
    ],
)
def test_keys_that_only_check_never_stop_a_run(tmp_path, caplog, keys, samples, warning):
    assert opened("dada", write_dada(tmp_path / "a", noise(64), **keys))[1].samples == samples
    assert warning in caplog.text and bool(warning) == bool(caplog.text)
