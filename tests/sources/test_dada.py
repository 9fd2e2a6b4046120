from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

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
    dada.write_dada(paths, stream, blocks, lower)
    again, data, _ = read_all("dada", paths, 2)
    assert np.array_equal(data, truth)
    assert (again.band, again.start_ns) == (stream.band, START_NS + 125 + 4 * 10**6)
    assert opened("dada", paths, 2)[0].parts()[0].pointing == stream.pointing
