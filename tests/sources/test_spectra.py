"""SIGPROC filterbank and PSRFITS."""

import numpy as np
import pytest

from chirpline import Block, InputError, Pointing
from chirpline_plugins.formats import sigproc
from recordings import START_NS, noise, opened, pack, read_all, write_filterbank, write_psrfits


@pytest.mark.parametrize("step_mhz", [-1.0, 1.0])
@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16, 32])
def test_filterbank_depths_and_orders(tmp_path, bits, step_mhz):
    codes = np.random.default_rng(0).integers(0, 1 << min(bits, 16), (50, 2, 16))
    payload = (
        pack(codes, bits, False) if bits <= 8 else codes.astype("<u2" if bits == 16 else "<f4").tobytes()
    )
    path = write_filterbank(tmp_path / "a", payload, nbits=bits, nifs=2, foff=step_mhz)
    stream, data, valid = read_all("filterbank", path)
    assert np.array_equal(data[:, 0], codes.sum(axis=1)[:, :: int(step_mhz)]) and valid.all()
    assert stream.top_hz == stream.band.frequencies_hz[-1] == (1400e6 if step_mhz < 0 else 1415e6)
    assert (stream.start_ns, stream.sample_rate_hz, stream.pointing) == (START_NS, 1000, None)


def test_signed_samples_and_a_choice_of_ifs(tmp_path):
    codes = noise(20, 4, 16)
    path = write_filterbank(tmp_path / "a", codes.tobytes(), nifs=4, signed=1, foff=1.0)
    assert np.array_equal(read_all("filterbank", path, ifs=[0])[1], codes[:, :1])
    with pytest.raises(InputError, match="has 4 IF"):
        opened("filterbank", path, ifs=[4])


def test_the_coherent_dm_reaches_the_stream(tmp_path):
    for kind, path in (
        ("filterbank", write_filterbank(tmp_path / "a", noise(20, 16).tobytes())),
        ("psrfits", write_psrfits(tmp_path / "b", noise(2, 8, 1, 16))),
    ):
        assert opened(kind, path)[1].coherent_dm == 0
        assert opened(kind, path, coherent_dm=56.7)[1].coherent_dm == 56.7


def test_gaps_zeros_and_values_that_are_not_finite_are_masked(tmp_path, caplog):
    truth = np.random.default_rng(0).normal(size=(60, 16)).astype("<f4")
    truth[3, 5], truth[4, 6], truth[10] = np.nan, -np.inf, 0
    for name, start, end in (("b", 0, 20), ("a", 25, 60)):
        payload = truth[start:end].tobytes() + b"cut"
        write_filterbank(tmp_path / name, payload, nbits=32, foff=1.0, tstart=60735 + start / 86_400e3)
    truth[20:25] = 0
    _, data, valid = read_all("filterbank", tmp_path / "?")
    assert np.array_equal(valid[:, 0], np.isfinite(truth) & (truth != 0))
    assert np.array_equal(data[valid], truth[valid[:, 0]]) and "truncated" in caplog.text


def test_a_written_filterbank_opens_in_your(tmp_path):
    your = pytest.importorskip("your")
    path = write_filterbank(tmp_path / "a", noise(40, 16).tobytes(), src_raj=123456.5, src_dej=-3000.0)
    stream, data, _ = read_all("filterbank", path)
    assert stream.pointing.longitude_deg == pytest.approx(15 * (12 + 34 / 60 + 56.5 / 3600))
    assert stream.pointing.latitude_deg == -0.5
    blocks = [Block(data[start : start + 20], stream.axes, 500 + start) for start in (0, 20)]
    sigproc.write_filterbank(tmp_path / "b.fil", stream, blocks, "burst")
    theirs = your.Your(str(tmp_path / "b.fil"))
    assert np.array_equal(theirs.get_data(0, 40)[:, ::-1], data[:, 0])
    header = theirs.your_header
    assert (header.fch1, header.foff, header.tsamp, header.source_name) == (1400, -1, 1e-3, "burst")
    assert (header.tstart - 60735) * 86_400 == pytest.approx(0.5, abs=1e-6)
    assert opened("filterbank", tmp_path / "b.fil")[1].pointing == stream.pointing


@pytest.mark.parametrize(("kind", "added"), [("AABBCRCI", 2), ("IQUV", 1)])
@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_psrfits_scales_weights_and_dropped_rows(tmp_path, bits, kind, added):
    random = np.random.default_rng(0)
    codes = random.integers(0, 1 << bits, (3, 10, 4, 16))
    scales, offsets = random.uniform(1, 2, (2, 3, 1, 4, 16))
    weights = random.choice([0, 0.5, 1], (3, 1, 16))
    columns = {"DAT_SCL": scales, "DAT_OFFS": offsets, "DAT_WTS": weights}
    path = write_psrfits(
        tmp_path / "a", codes, bits, [5, 6, 8], columns, POL_TYPE=kind, ZERO_OFF=0.5, NSTOT=27
    )
    stream, data, valid = read_all("psrfits", path)
    power = ((codes - 0.5) * scales + offsets)[:, :, :added].sum(axis=2) * weights
    expected = np.insert(power, 2, 0, axis=0).reshape(40, 16)[:37, ::-1]
    np.testing.assert_allclose(data[:, 0], expected, atol=1e-4)
    assert np.array_equal(valid[:, 0], expected != 0)
    assert (stream.start_ns, stream.pointing) == (START_NS + 50 * 10**6, Pointing(90, -0.5, tracked=True))


def test_psrfits_that_is_cut_folded_or_uneven(tmp_path, caplog):
    codes = noise(4, 64, 1, 16)
    path = write_psrfits(tmp_path / "a", codes)
    path.write_bytes(path.read_bytes()[: 2 * 2880 + 3000])
    assert read_all("psrfits", path)[0].samples == 128 and "2 of 4 rows" in caplog.text
    with pytest.raises(InputError, match="Folded"):
        opened("psrfits", write_psrfits(tmp_path / "b", codes, mode="PSR"))
    uneven = {"DAT_FREQ": np.tile(np.geomspace(1000, 2000, 16), (4, 1))}
    with pytest.raises(InputError, match="not evenly spaced"):
        opened("psrfits", write_psrfits(tmp_path / "c", codes, columns=uneven))
