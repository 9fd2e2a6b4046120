"""A damaged file is refused with a message or read consistently, and never does anything else."""

import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import recordings
from chirpline import InputError
from recordings import noise, opened

NUMBERS = [
    "0",
    "-1",
    "1",
    "2",
    "3",
    "7",
    "0.5",
    "1e-300",
    "1e99999",
    "999999999999",
    "nan",
    "inf",
    "'x'",
    "",
    "1/0",
]
OPTIONS = {"vdif": {"centre_mhz": 400, "bandwidth_mhz": 0.0016}, "lwa": {"antennas": 2}}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """For each format, a file and how many of its first bytes are mostly headers."""
    folder = tmp_path_factory.mktemp("mangled")
    dada_keys = {"NCHAN": 2, "NPOL": 2, "NANT": 1, "ORDER": "FTP", "RESOLUTION": 64, "OBS_OFFSET": 64}
    dada_keys |= {"TSAMP": 2, "PICOSECONDS": 5, "FILE_SIZE": 512, "OBS_OVERLAP": 0, "HDR_SIZE": 640}
    dada_keys |= {"NDAT": 64, "DSB": 0, "BYTES_PER_SECOND": 4e6, "MJD_START": 60735.0, "INSTRUMENT": "MKBFRo"}
    dada = [
        recordings.write_dada(folder / "d", noise(512), **dada_keys | {"OBS_OFFSET": offset}).read_bytes()
        for offset in (64, 576)
    ]
    guppi = [
        recordings.guppi_block(bytes(256), PKTIDX=16 * n, NANTS=1, OVERLAP=0, DIRECTIO=0) for n in range(3)
    ]
    filterbank = recordings.write_filterbank(
        folder / "f", noise(512).tobytes(), nifs=1, src_raj=1.0, src_dej=1.0
    )
    files = {
        "dada": (b"".join(dada), 1700),
        "guppi": (b"".join(guppi), 2800),
        "vdif": (b"".join(recordings.vdif_frame(noise(8, 2, 2), 9, n) for n in range(6)), 160),
        "lwa": (b"".join(recordings.tbx_frame(noise(2, 2, 2, 2, bits=4), 900, n) for n in range(6)), 64),
        "filterbank": (filterbank.read_bytes(), 190),
        "psrfits": (recordings.write_psrfits(folder / "p", noise(3, 8, 1, 8), NSUBOFFS=0).read_bytes(), 5900),
    }
    return folder, files


def mangle(raw, header_bytes, random):
    numbers = list(re.finditer(rb"(?<=[ '])-?[0-9][-0-9.e]*", raw[:header_bytes]))
    match random.choice(["cut", "byte", "byte", "bit", *["number"] * (4 if len(numbers) > 5 else 0)]):
        case "cut":
            return raw[: random.integers(len(raw) + 1)]
        case "number":
            start, end = numbers[random.integers(len(numbers))].span()
            text = random.choice(NUMBERS).encode().ljust(end - start)
            if raw[end : end + 2] == b" #":  # a line of DADA, which may grow
                return raw[:start] + text + raw[end:]
            return raw[:start] + text + raw[start + len(text) :]
        case how:
            place = random.integers(header_bytes)
            old = raw[place : place + 1] or b"\0"
            new = old[0] ^ 1 << random.integers(8) if how == "bit" else random.choice([0, 1, 127, 128, 255])
            return raw[:place] + bytes([new]) + raw[place + 1 :]


@pytest.mark.timeout(120)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", recordings.SOURCES)
@settings(max_examples=80)
@given(seed=st.integers(0, 1 << 32), faults=st.integers(0, 3))
def test_mangled_headers(originals, kind, seed, faults):
    folder, files = originals
    raw, header_bytes = files[kind]
    random = np.random.default_rng(seed)
    for _ in range(faults):
        raw = mangle(raw, header_bytes, random)
    (path := folder / "mangled").write_bytes(raw)
    tracemalloc.start()
    try:
        stream = opened(kind, path, **OPTIONS.get(kind, {}))[1]
    except InputError as error:
        assert faults and ("mangled" in str(error) or "antenna table" in str(error))
        return
    finally:
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < 64 << 20
    assert 0 < stream.samples <= 800 * len(raw) and 0 < stream.sample_rate_hz < np.inf
    assert 0 <= stream.mjd(0) < 130_000 and 0 < stream.band.width_hz < np.inf
    assert np.isfinite(recordings.read_all(kind, path, **OPTIONS.get(kind, {}))[1]).all()
