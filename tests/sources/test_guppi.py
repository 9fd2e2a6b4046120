import numpy as np
import pytest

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


def test_blocks_that_go_back_or_change_are_refused(tmp_path):
    with pytest.raises(InputError, match="PKTIDX does not rise"):
        opened("guppi", write(tmp_path / "a", noise(1, 64, 4, 2, 2), (0, 2, 1)))
    (tmp_path / "b").write_bytes(guppi_block(bytes(256)) + guppi_block(bytes(256), PKTIDX=16, OBSFREQ=500))
    with pytest.raises(InputError, match="OBSFREQ is '500', but the file's first block has '400'"):
        opened("guppi", tmp_path / "b")
