"""A wrong coding or format is named, and a right one draws no word."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

import recordings
from chirpline import InputError
from chirpline_plugins.formats.bits import Coding
from chirpline_plugins.sources.detect import detect_kind
from chirpline_plugins.sources.recording.samples import misfit
from recordings import opened, pack, write_dada, write_filterbank


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def stored(values, coding):
    """Values about zero as (row, byte). Unsigned ones are put about the middle of the range."""
    if coding.kind == "float":
        return values.astype(">f4" if coding.big_endian else "<f4").view(np.uint8)
    half = 1 << coding.bits - 1
    codes = np.floor(values).clip(-half, half - 1).astype(int) + half * (coding.kind == "unsigned")
    if coding.bits < 8:
        return np.frombuffer(pack(codes, coding.bits, coding.big_endian), np.uint8).reshape(len(values), -1)
    return codes.astype(f"{'<>'[coding.big_endian]}u{coding.bits // 8}").view(np.uint8)


@pytest.mark.parametrize("spectra", [False, True])
@pytest.mark.parametrize(("bits", "rms"), [(2, 1), (4, 1.5), (4, 3), (8, 3), (8, 40), (16, 20), (16, 3000)])
@pytest.mark.parametrize(("kind", "other"), [("signed", "unsigned"), ("unsigned", "signed")])
def test_a_wrong_sign_is_named_with_its_key(spectra, bits, rms, kind, other):
    right = Coding(bits, kind, kind_key="SIGN", order_key="ORDER")
    raw = stored(rms * normal(256, 64), right)
    assert not misfit(raw, right, spectra)
    said = misfit(raw, Coding(bits, other, kind_key="SIGN", order_key="ORDER"), spectra)
    name = "offset binary" if kind == "unsigned" and not spectra else kind
    assert f"look like {bits}-bit {name}" in said and said.endswith("set by SIGN.")


@pytest.mark.parametrize(
    ("bits", "kind", "rms"), [(2, "unsigned", 0.7), (4, "unsigned", 1), (16, "signed", 300), (32, "float", 1)]
)
@pytest.mark.parametrize("big_endian", [False, True])
def test_a_wrong_order_is_named_with_its_key(bits, kind, rms, big_endian):
    right = Coding(bits, kind, big_endian, "SIGN", "ORDER")
    raw = stored(rms * (normal(512, 128) + 2 * np.sin(np.arange(128) / 8)), right)
    assert not misfit(raw, right, True)
    assert misfit(raw, Coding(bits, kind, not big_endian, "SIGN", "ORDER"), True).endswith("set by ORDER.")


@pytest.mark.parametrize("seed", range(30))
def test_untidy_data_in_the_right_coding_draws_no_word(seed):
    random = np.random.default_rng(seed)
    bits, spectra = int(random.choice([1, 2, 4, 8, 16])), bool(seed % 2)
    coding = Coding(bits, random.choice(["signed", "unsigned"]), bool(random.integers(2)))
    half = 1 << bits - 1
    values = normal(256, 64, seed=seed) * max(0.7, half * 10 ** random.uniform(-2, -0.2))
    values[random.random(256) < 0.1] *= 30  # impulses that clip
    values[:, random.random(64) < 0.1] *= 30
    if spectra:
        values += half * random.uniform(-1, 0.5, 64)
    raw = stored(values, coding).copy()
    raw[random.random(256) < 0.2] = 0  # lost packets
    assert not misfit(raw, coding, spectra)


def test_one_bit_samples_stored_as_bytes_draw_no_word():
    signs = np.sign(normal(4096)).astype(np.int8)
    assert not any(misfit((level * signs).view(np.uint8), Coding(8, "signed"), False) for level in range(128))


@pytest.mark.parametrize("amplitude", [100, 120, 170, 300])
def test_a_tone_near_full_scale_draws_no_word(amplitude):
    tone = amplitude * np.cos(1.9 * np.arange(4096)[:, None] + [0, np.pi / 2]) + 12 * normal(4096, 2)
    assert not misfit(stored(tone, Coding(8, "signed")), Coding(8, "signed"), False)


def test_every_reader_looks_at_its_samples(tmp_path, caplog):
    signed = np.rint(16 * normal(4096, 1, 2)).astype(np.int8)
    (tmp_path / "v").write_bytes(b"".join(recordings.vdif_frame(signed ^ -128, 0, n) for n in range(2)))
    (tmp_path / "g").write_bytes(recordings.guppi_block((signed ^ -128).tobytes()))
    for kind, path, options, words in (
        ("filterbank", write_filterbank(tmp_path / "f", signed.tobytes()), {}, "like 8-bit signed"),
        (
            "psrfits",
            recordings.write_psrfits(tmp_path / "p", signed.reshape(1, -1, 1, 16)),
            {},
            "source.signed",
        ),
        ("dada", write_dada(tmp_path / "d", signed ^ -128), {}, "like 8-bit offset binary"),
        ("dada", write_dada(tmp_path / "e", signed // 4 + 60), {}, "detected powers"),
        ("guppi", tmp_path / "g", {}, "like 8-bit offset binary"),
        ("vdif", tmp_path / "v", {"centre_mhz": 400, "bandwidth_mhz": 4.096}, "like 8-bit signed"),
    ):
        caplog.clear()
        opened(kind, path, **options)
        assert words in caplog.text and str(path) in caplog.text


@pytest.mark.parametrize("kind", recordings.SOURCES)
def test_a_file_of_another_format_is_named(tmp_path, kind):
    files = {
        "dada": write_dada(tmp_path / "d", recordings.noise(64)).read_bytes(),
        "filterbank": write_filterbank(tmp_path / "f", bytes(64)).read_bytes(),
        "guppi": recordings.guppi_block(bytes(256)),
    }
    fits.PrimaryHDU(np.zeros((4, 4))).writeto(tmp_path / "image")
    others = {
        **{f'Set it to "{own}"': raw for own, raw in files.items() if own != kind},
        "is compressed": gzip.compress(files["dada"]),
        "is a FITS image": (tmp_path / "image").read_bytes(),
        "is an HDF5 filterbank": b"\x89HDF\r\n\x1a\n" + bytes(500) + b"CLASS\0FILTERBANK",
        "is a Mark 5B recording": 2 * (b"\xed\xde\xad\xab" + bytes(10012)),
        "git lfs pull": b"version https://git-lfs.github.com/spec/v1\n",
    }
    for words, raw in others.items():
        (path := tmp_path / f"misnamed.{kind}").write_bytes(raw)
        with pytest.raises(InputError, match=words):
            opened(kind, path)


def test_real_files_are_told_by_their_content(real_files, tmp_path):
    kinds = {".fil": "filterbank", ".sf": "psrfits", ".fits": "psrfits", ".dada": "dada", ".raw": "guppi"}
    kinds |= {".vdif": "vdif", ".dat": "lwa", ".uvh5": "visibilities"}
    for index, path in enumerate(real_files.glob("*/*")):
        if path.suffix in kinds and "corrupted" not in path.name:
            (link := tmp_path / str(index)).symlink_to(path)
            assert detect_kind(link) == kinds[path.suffix]
