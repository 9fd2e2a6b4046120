"""Telescopes' own files, against other readers and against values measured from them."""

import numpy as np
import pytest

from chirpline import InputError
from recordings import as_complex, opened, read_all


def theirs(kind, path, rate_hz=None):
    """(time, polarisation or thread, channel) and the start, as baseband reads them."""
    baseband = pytest.importorskip("baseband")
    from astropy import units
    from astropy.utils import iers

    known = {"sample_rate": rate_hz * units.Hz} if rate_hz else {}
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        file = baseband.open(str(path), "rs", format=kind, squeeze=False, **known)
        with file:
            return file.read(), pytest.approx(file.start_time.unix, abs=2e-6)


def test_complex_dada(real_files):
    stream, data, _ = read_all("dada", path := real_files / "formats/sample.dada")
    expected, start_s = theirs("dada", path)
    assert np.array_equal(as_complex(data[0]), expected.swapaxes(1, 2)) and stream.start_ns / 1e9 == start_s


def test_real_dada(real_files):
    stream, data, _ = read_all("dada", path := real_files / "formats/sample_meerkat.dada")
    real, start_s = theirs("dada", path)
    spectrum = np.fft.fft(real[:, :, 0], axis=0)[: len(real) // 2]
    expected = np.fft.ifft(np.fft.fftshift(spectrum, axes=0), axis=0)
    ours = as_complex(data[0, :, 0])
    assert np.vdot(ours, expected).real > 0.99 * np.linalg.norm(ours) * np.linalg.norm(expected)
    assert stream.start_ns / 1e9 == start_s and stream.sample_rate_hz == 400e6


def test_a_meerkat_beam(real_files):
    stream, data, _ = read_all("dada", path := real_files / "formats/sample_mkbf.dada")
    stored = np.fromfile(path, np.int8, offset=4096).reshape(2, 1024, 256, 2)
    assert np.array_equal(data[0], stored.transpose(2, 1, 0, 3))
    assert stream.start_ns == 1_689_780_244 * 10**9 + round(107_083.414 + 418_222_440_448 / 2.176)


def test_real_vdif(real_files):
    stream, data, _ = read_all("vdif", path := real_files / "formats/sample.vdif", 8, centre_mhz=1400)
    real, start_s = theirs("vdif", path)
    in_phase = real[::2, :, 0].T * (-1) ** np.arange(20_000)
    assert np.array_equal(data[:, :, 0, 0, 0], np.rint(10 * in_phase))
    assert stream.start_ns / 1e9 == start_s and stream.sample_rate_hz == 16e6


@pytest.mark.parametrize(
    ("name", "width_mhz", "rate_hz", "scale", "offset"),
    [("mwa", 2.56, 1.28e6, 35.5, -0.5), ("arochime", 400, 390_625, 8 * 2.95, 0)],
)
def test_complex_vdif(real_files, name, width_mhz, rate_hz, scale, offset):
    path = real_files / f"formats/sample_{name}.vdif"
    with pytest.raises(InputError, match=r"source\.bandwidth_mhz"):
        opened("vdif", path, centre_mhz=600)
    stream, data, _ = read_all("vdif", path, centre_mhz=600, bandwidth_mhz=width_mhz)
    expected, start_s = theirs("vdif", path, rate_hz)
    np.testing.assert_allclose(as_complex(data[0] - offset), scale * expected.swapaxes(1, 2), atol=1e-3)
    assert stream.start_ns / 1e9 == start_s and stream.sample_rate_hz == rate_hz


def test_guppi(real_files):
    guppi = pytest.importorskip("baseband.guppi")
    stream, data, _ = read_all("guppi", path := real_files / "formats/sample_puppi.raw")
    with guppi.open(str(path), "rb") as file:
        blocks = [file.read_frame().data for _ in range(4)]
    expected = np.concatenate([block[:-64] for block in blocks[:3]] + blocks[3:])
    assert np.array_equal(as_complex(data[0]), expected.swapaxes(1, 2))
    assert stream.samples == 3904 and stream.start_ns / 1e9 == theirs("guppi", path)[1]


@pytest.mark.parametrize(
    ("kind", "name", "cause"),
    [
        ("vdif", "sample_drao_corrupted.vdif", "malformed.*5-bit"),
        ("guppi", "sample_vegas.raw", "truncated.* 7920 of 132186112 bytes"),
        ("guppi", "sample_blc.raw", "truncated.* 0 of 134217728 bytes"),
    ],
)
def test_files_that_are_refused(real_files, kind, name, cause):
    with pytest.raises(InputError, match=cause):
        opened(kind, real_files / "formats" / name)


def test_lwa(real_files):
    stream, data, valid = read_all("lwa", real_files / "voltages/lwana_tbx.dat", 64)
    assert data.shape == (64, 1, 312, 2, 2) and valid.all()
    assert data[0, 0, 0].tolist() == [[-40, 16], [0, 8]]  # the bytes B2 01
    assert stream.band.frequencies_hz[[0, -1]] == pytest.approx([52.06e6, 59.50e6], abs=5e3)
    assert str(np.datetime64(stream.start_ns, "ns")).startswith("2024-06-27T17:32:2")
    stream, data, _ = read_all("lwa", real_files / "voltages/lwasv_tbf.dat", 256)
    assert data.shape == (256, 1, 60, 2, 2)
    assert stream.band.frequencies_hz[[0, -1]] == pytest.approx([2348 * 25e3, 2407 * 25e3])


def test_the_parkes_recording_at_every_depth(real_files):
    def samples(bits):
        source, _ = opened("filterbank", real_files / f"formats/parkes_crab_{bits}bit.fil")
        return source.read(0, 512).data.ravel()

    for bits, expected in ((1, 0.78), (2, 0.93), (4, 0.98)):
        assert np.corrcoef(samples(bits), samples(8))[0, 1] == pytest.approx(expected, abs=0.03)


def test_parkes_psrfits(real_files):
    from astropy.io import fits

    source, stream = opened("psrfits", path := real_files / "formats/parkes_crab_4bit.sf")
    row = fits.getdata(path, "SUBINT")[1]
    packed = row["DATA"].ravel()[: 8 * 832]
    codes = np.stack([packed >> 4, packed & 15], axis=1).reshape(8, 4, 416)
    power = (codes - 7.5) * row["DAT_SCL"].reshape(4, 416) + row["DAT_OFFS"].reshape(4, 416)
    np.testing.assert_allclose(source.read(2048, 8).data[:, 0, ::-1], power[:, :2].sum(axis=1), rtol=1e-4)
    assert (stream.samples, stream.top_hz) == (4096, 4028e6)


def test_the_askap_burst_has_the_same_samples_in_both_formats(real_files):
    stream, data, _ = read_all("filterbank", real_files / "pulses/askap_frb180417_beam28.fil")
    other, same, valid = read_all("psrfits", real_files / "pulses/askap_frb180417_beam28.fits")
    assert np.array_equal(same[:5120], data) and valid[:5120].all() and not valid[5120:].any()
    assert other.band == stream.band and abs(other.start_ns - stream.start_ns) < 1000
