"""VDIF and LWA: files of frames."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chirpline import InputError
from chirpline_plugins.formats import vdif
from chirpline_plugins.sources.recording import frames
from recordings import START_NS, noise, opened, read_all, tbx_frame, vdif_frame

BAND = {"centre_mhz": 400, "bandwidth_mhz": 0.0016}  # 100 frames a second of 8 samples and 2 channels
SECOND = 59 * 86_400


def frame_of(truth, tick, antenna, polarisation, **changes):
    samples = truth[antenna, 8 * tick : 8 * tick + 8, :, polarisation]
    return vdif_frame(
        samples, SECOND + tick // 100, tick % 100, **{"thread": 2 * antenna + polarisation} | changes
    )


@pytest.mark.parametrize("seed", range(3))
def test_lost_invalid_damaged_and_shuffled_frames(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(frames, "MIN_PAGE_BYTES", 0)
    random = np.random.default_rng(seed)
    truth = noise(2, 8 * 600, 2, 2, 2)
    fates = random.choice(["kept", "lost", "invalid", "damaged"], (600, 2, 2), p=[0.85, 0.05, 0.05, 0.05])
    fates[[0, -1]], fates[200:320] = "kept", "lost"
    written = []
    for place in sorted(
        np.ndindex(fates.shape), key=lambda place: place[0] and place[0] + 10 * random.random()
    ):
        if fates[place] != "lost":
            frame = frame_of(truth, *place, invalid=fates[place] == "invalid")
            written.append(b"\x44\x33\x22\x11" * 16 if fates[place] == "damaged" else frame)
    (tmp_path / "a").write_bytes(b"".join(written))
    stream, data, valid = read_all("vdif", tmp_path / "a", 2, polarisations=2, **BAND)
    kept = (fates == "kept").swapaxes(0, 1).repeat(8, axis=1)[:, :, None, :, None]
    assert np.array_equal(data, truth * kept) and (valid == kept).all()
    assert (stream.start_ns, stream.sample_rate_hz) == (START_NS, 800)

    source, _ = opened("vdif", tmp_path / "a", 2, polarisations=2, **BAND)
    list(source.blocks(stream, 1000))
    assert source.counters["frames_invalid"] == (fates == "invalid").sum()
    assert source.counters["frames_unusable"] == (fates == "damaged").sum()


@pytest.mark.parametrize("wrong_s", [-5000, 5000])
@pytest.mark.parametrize("place", [0, 20, 39])
def test_one_wrong_time_costs_one_frame(tmp_path, place, wrong_s):
    truth = noise(1, 320, 2, 1, 2)
    written = [frame_of(truth, tick, 0, 0) for tick in range(40)]
    written[place] = vdif_frame(truth[0, :8, :, 0], SECOND + wrong_s, 0)
    (tmp_path / "a").write_bytes(b"".join(written))
    _, data, valid = read_all("vdif", tmp_path / "a", **BAND)
    assert np.array_equal(data[valid], np.delete(truth, np.s_[8 * place : 8 * place + 8], axis=1).ravel())


def test_threads_become_antennas_or_polarisations(tmp_path):
    truth = noise(2, 80, 2, 2, 2)
    for antenna in range(2):
        written = [frame_of(truth, tick, antenna, p, thread=p) for tick in range(antenna, 10) for p in (1, 0)]
        (tmp_path / f"a{antenna}").write_bytes(b"".join(written))
    truth[1, :8] = 0
    assert np.array_equal(read_all("vdif", tmp_path / "a?", 2, **BAND)[1], truth)
    assert np.array_equal(read_all("vdif", tmp_path / "a?", 4, **BAND)[1][1, :, :, 0], truth[0, :, :, 1])
    assert np.array_equal(
        read_all("vdif", tmp_path / "a?", 2, threads=[1, 0], **BAND)[1], truth[..., ::-1, :]
    )
    assert np.array_equal(read_all("vdif", tmp_path / "a?", 2, threads=[1], **BAND)[1], truth[..., 1:, :])
    for antennas, options, message in [
        (3, BAND, "table has 3 antennas.*source.polarisations"),
        (2, {}, "source.centre_mhz.*source.bandwidth_mhz"),
        (2, BAND | {"bandwidth_mhz": 0.00008}, "numbered up to 9"),
        (2, BAND | {"bandwidth_mhz": 0.00161}, "whole number"),
        (2, BAND | {"threads": [7]}, r"has the threads \[0, 1\]"),
    ]:
        with pytest.raises(InputError, match=message):
            opened("vdif", tmp_path / "a?", antennas, **options)


@given(st.sampled_from([1, 2, 4, 8]), st.booleans(), st.booleans(), st.integers(946_684_800, 2_500_000_000))
def test_the_codec_reads_what_it_writes(bits, is_complex, legacy, posix_s):
    epoch, seconds = vdif.epoch_and_seconds(posix_s)
    header = vdif.FrameHeader(
        epoch=epoch, seconds=seconds, frame=5, payload_bytes=64, thread=9, channels=4, bits=bits,
        is_complex=is_complex, legacy=legacy, sample_rate_hz=None if legacy else 16_000,
    )  # fmt: skip
    parsed = vdif.parse_header(vdif.build_header(header))
    assert parsed == header and parsed.posix_s == posix_s
    payload = noise(64).tobytes()
    assert vdif.encode_payload(vdif.decode_payload(payload, header), bits) == payload


def test_seconds_since_an_old_epoch_include_leap_seconds():
    days = (datetime(2020, 1, 1) - datetime(2000, 1, 1)).days
    header = vdif.FrameHeader(epoch=0, seconds=days * 86_400 + 5, frame=0, payload_bytes=8)
    assert header.posix_s == datetime(2020, 1, 1, tzinfo=UTC).timestamp()


def test_lwa_frames_are_placed_by_time_and_channel(tmp_path, caplog):
    truth = noise(3, 50, 16, 2, 2, bits=4)
    places = [(time, channel) for time in range(50) for channel in (12, 0, 4) if (time, channel) != (20, 4)]
    written = [
        tbx_frame(truth[:, time, channel : channel + 4], 2000 + channel, time) for time, channel in places
    ]
    (tmp_path / "a").write_bytes(b"the end of a frame" + b"".join(written))
    stream, data, valid = read_all("lwa", tmp_path / "a", 3)
    held = np.ones(truth.shape, bool)
    held[:, :, 8:12] = held[:, 20, 4:8] = False
    assert np.array_equal(data, 8 * truth * held) and np.array_equal(valid, held)
    assert stream.start_ns == START_NS and stream.band.frequencies_hz[0] == pytest.approx(2000 * 196e6 / 8192)
    assert "lacks 1 of 150 frames" in caplog.text and "lacks 4 of the 16 channels" in caplog.text
