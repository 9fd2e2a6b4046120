"""VDIF and LWA: files of frames."""

import struct
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chirpline import InputError
from chirpline_plugins.formats import vdif
from chirpline_plugins.sources.recording import frames
from recordings import START_NS, noise, opened, pack, read_all, tbx_frame, vdif_frame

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


@pytest.mark.parametrize("channels", [1, 2])
def test_the_channels_of_a_frame_may_be_polarisations(tmp_path, caplog, channels):
    truth = noise(2, 80, channels, 2, 2)
    cells = truth.reshape(2, 10, 8, 2 * channels, 2)
    places = [place for place in np.ndindex(10, 2) if place != (4, 1)]
    (tmp_path / "a").write_bytes(
        b"".join(vdif_frame(cells[antenna, tick], SECOND, tick, antenna) for tick, antenna in places)
    )
    band = BAND | {"bandwidth_mhz": 0.0008 * channels}
    stream, data, valid = read_all("vdif", tmp_path / "a", 2, paired_channels=True, **band)
    truth[1, 32:40] = 0
    assert np.array_equal(data, truth) and valid.mean() == 0.95 and stream.sample_rate_hz == 800
    assert "paired_channels" not in caplog.text
    opened("vdif", tmp_path / "a", 2, **band)
    assert ("paired_channels" in caplog.text) == (channels == 1)
    with pytest.raises(InputError, match="Remove it, or else"):
        opened("vdif", tmp_path / "a", 2, paired_channels=True, polarisations=2, **band)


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


@settings(max_examples=25)
@given(st.sampled_from([(1, 7840), (5, 8192), (8, 8192)]), st.integers(0, 1 << 32))
def test_lwa_variants_are_read_back(tmp_path_factory, mode, seed):
    (kind, step), random = mode, np.random.default_rng(seed)
    stands, groups, times, lowest = random.integers((2, 1, 2, 300), (9, 4, 30, 3000)).tolist()
    width = int(random.integers(1, 17)) if kind == 8 else 12
    truth, ticks = noise(stands, times, groups * width, 2, 2, bits=4), int(random.integers(1 << 58, 5 << 56))
    written = [bytes(random.integers(100))]
    for time in range(times):
        for low in (width * random.permutation(groups)).tolist():
            sizes = ("IHH", lowest + low, stands, width) if kind == 8 else ("HH", lowest + low, stands)
            written.append(
                struct.pack(f">IB7x{sizes[0]}q", 0xDEC0DE5C, kind, *sizes[1:], ticks + time * step)
            )
            written.append(pack(truth[:, time, low : low + width].swapaxes(0, 1), 4, high_first=True))
    (path := tmp_path_factory.mktemp("lwa") / "a").write_bytes(b"".join(written))
    stream, data, valid = read_all("lwa", path, stands)
    assert np.array_equal(data, 8 * truth) and valid.all()
    assert abs(stream.start_ns - ticks * 1000 // 196) <= 1 and stream.sample_rate_hz == 196e6 / step
    assert stream.band.frequencies_hz[0] == pytest.approx(lowest * 196e6 / step)


def test_lwa_frames_of_another_mode_at_the_start_are_skipped(tmp_path):
    truth = noise(3, 20, 4, 2, 2, bits=4)
    beam = (b"\xde\xc0\xde\x5c\x09" + bytes(4123)) * 20
    (tmp_path / "a").write_bytes(beam + b"".join(tbx_frame(truth[:, n], 2000, n) for n in range(20)))
    assert np.array_equal(read_all("lwa", tmp_path / "a", 3)[1], 8 * truth)


FILL = b"\x44\x33\x22\x11"
SPOILT = {
    "invalid, with its time": lambda frame, _: frame[:3] + b"\x80" + frame[4:],
    "invalid, with no time": lambda frame, _: b"\0\0\0\x80\0\0\0\0" + frame[8:],
    "invalid, with only a length": lambda frame, _: b"\0\0\0\x80\0\0\0\0" + frame[8:11] + bytes(53),
    "invalid, with an old time": lambda _, first: first[:3] + b"\x80" + first[4:],
    "fill": lambda *_: FILL * 16,
    "fill under a header": lambda frame, _: frame[:32] + FILL * 8,
    "zeros": lambda *_: bytes(64),
    "zeros under a header": lambda frame, _: frame[:32] + bytes(32),
}


@pytest.mark.parametrize(("start", "end"), [(0, 170), (100, 270), (230, 400)])
@pytest.mark.parametrize("fault", SPOILT)
def test_a_long_run_of_bad_frames_costs_only_its_own_samples(tmp_path, monkeypatch, fault, start, end):
    monkeypatch.setattr(frames, "MIN_PAGE_BYTES", 0)
    truth = noise(2, 8 * 400, 2, 1, 2)
    for antenna in range(2):
        written = [frame_of(truth, tick, antenna, 0) for tick in range(400)]
        if antenna:
            written[start:end] = [SPOILT[fault](frame, written[0]) for frame in written[start:end]]
        (tmp_path / f"a{antenna}").write_bytes(b"".join(written))
    stream, data, valid = read_all("vdif", tmp_path / "a?", 2, **BAND)
    truth[1, 8 * start : 8 * end] = 0
    assert np.array_equal(data, truth) and (~valid).sum() == 32 * 170 and stream.start_ns == START_NS


@pytest.mark.parametrize(
    ("ticks", "counters"),
    [
        ([*range(200), *range(190, 400)], {"frames_repeated": 10}),
        ([tick // 2 for tick in range(800)], {"frames_repeated": 400}),
        ([*range(300), *range(20, 100), *range(380, 400)], {"frames_unusable": 80}),
        ([*range(-(10**6), 20 - 10**6), *range(400)], {"frames_unusable": 20}),
    ],
)
def test_repeated_and_stale_frames_are_counted_and_replace_nothing(tmp_path, monkeypatch, ticks, counters):
    monkeypatch.setattr(frames, "MIN_PAGE_BYTES", 0)
    truth, written = noise(1, 8 * 400, 2, 1, 2), []
    for index, tick in enumerate(ticks):
        is_new = tick >= 0 and tick not in ticks[:index]
        samples = truth[0, 8 * tick : 8 * tick + 8, :, 0] if is_new else noise(8, 2, 2)
        written.append(vdif_frame(samples, SECOND + tick // 100, tick % 100))
    (tmp_path / "a").write_bytes(b"".join(written))
    stream, data, _ = read_all("vdif", tmp_path / "a", **BAND)
    assert np.array_equal(data, truth * np.isin(np.arange(3200) // 8, ticks)[:, None, None, None])
    source, _ = opened("vdif", tmp_path / "a", **BAND)
    list(source.blocks(stream, 333))
    assert source.counters == counters


def test_threads_that_are_not_read_do_not_matter(tmp_path, caplog):
    truth, other = noise(1, 800, 2, 1, 2), noise(16, 1, 2)
    written = [
        vdif_frame(other, 5, 1000 + tick, thread=3, invalid=tick % 2) * 2 + frame_of(truth, tick, 0, 0)
        for tick in range(100)
    ]
    (tmp_path / "a").write_bytes(b"".join(written))
    stream, data, _ = read_all("vdif", tmp_path / "a", threads=[0], **BAND)
    assert np.array_equal(data, truth) and stream.start_ns == START_NS and "frames that" not in caplog.text


def test_a_thread_that_starts_late_keeps_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "MIN_PAGE_BYTES", 0)
    truth = noise(2, 2400, 2, 1, 2)
    truth[0, :1200] = 0
    written = [frame_of(truth, tick, n, 0) for tick in range(300) for n in range(tick < 150, 2)]
    (tmp_path / "a").write_bytes(written[0][24:] + b"".join(written))
    assert np.array_equal(read_all("vdif", tmp_path / "a", 2, polarisations=1, **BAND)[1], truth)


def test_the_sideband_of_extended_version_3(tmp_path, caplog):
    truth = noise(1, 80, 1, 1, 2)

    def written(*uppers):
        with (tmp_path / "a").open("wb") as file:
            for tick, thread in np.ndindex(10, len(uppers)):
                extended = 3 << 24 | 8, 0xACABFEED, 0, uppers[thread] << 16
                file.write(frame_of(truth, tick, 0, 0, thread=thread, extended=extended))
        return tmp_path / "a"

    assert np.array_equal(read_all("vdif", written(1), centre_mhz=400)[1], truth)
    assert "sideband" not in caplog.text
    assert np.array_equal(read_all("vdif", written(0), centre_mhz=400)[1], truth[..., ::-1])
    assert np.array_equal(read_all("vdif", written(0), centre_mhz=400, bandwidth_mhz=0.008)[1], truth)
    assert "lower sideband, which is overruled" in caplog.text
    assert np.array_equal(read_all("vdif", written(0, 1), centre_mhz=400, threads=[1])[1], truth)
    with pytest.raises(InputError, match="both sidebands"):
        opened("vdif", written(0, 1), 2, centre_mhz=400)


def test_the_channel_mask_of_extended_version_4(tmp_path):
    truth, masks = noise(1, 16, 4, 1, 2), (0b11, 0b01, 0b10, 0b00)
    written = [
        vdif_frame(samples, SECOND, n, extended=(4 << 24 | 2 << 16, 0xACABFEED, masks[n], 0))
        for n, samples in enumerate(truth.reshape(4, 4, 4, 2))
    ]
    (tmp_path / "a").write_bytes(b"".join(written))
    valid = read_all("vdif", tmp_path / "a", **BAND)[2]
    assert valid[0, ::4, :, 0, 0].tolist() == [[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 0]]


@pytest.mark.parametrize("bits", [1, 2])
def test_mark_5b_payloads_keep_their_own_levels(bits):
    payload = pytest.importorskip("baseband.mark5b").Mark5BPayload
    words = noise(10_000).view("<u4")
    header = struct.pack("<8I", 0, 0, 1254, bits - 1 << 26, 0xAB << 24, 0, 0, 0)
    ours = vdif.decode_payload(words.tobytes(), vdif.parse_header(header))
    assert np.array_equal(
        ours.ravel(), np.rint(20 / bits * payload(words, sample_shape=(1,), bps=bits).data.ravel())
    )


@settings(max_examples=40)
@given(
    bits=st.sampled_from([1, 2, 4, 8]),
    channels=st.sampled_from([1, 4]),
    legacy=st.booleans(),
    signed=st.booleans(),
    endian=st.sampled_from(["little", "big"]),
    first=st.integers(0, 99),
    threads=st.permutations([0, 5, 1023]),
)
def test_legal_vdif_reads_back(tmp_path_factory, bits, channels, legacy, signed, endian, first, threads):
    codes = noise(3, 12, 32, channels, 2, bits=bits).astype(int)
    levels = {1: 40 * codes + 20, 2: np.array([10, 33, -33, -10])[codes % 4], 4: 8 * codes, 8: codes}[bits]
    path = tmp_path_factory.mktemp("vdif") / "a"
    with path.open("wb") as file:
        for tick, row in np.ndindex(12, 3):
            payload = pack(codes[row, tick] + (0 if signed else 1 << bits - 1), bits, endian == "big")
            length = (len(payload) + (16 if legacy else 32)) // 8
            words = (
                legacy << 30 | SECOND + (first + tick) // 100, 50 << 24 | (first + tick) % 100,
                channels // 2 << 24 | length, 1 << 31 | bits - 1 << 26 | threads[row] << 16,
            )  # fmt: skip
            file.write(struct.pack("<4I" if legacy else "<4I16x", *words) + payload)
    options = {"centre_mhz": 400, "bandwidth_mhz": 0.0032 * channels, "signed": signed, "endian": endian}
    stream, data, _ = read_all("vdif", path, 3, **options)
    assert np.array_equal(data.reshape(codes.shape), levels[np.argsort(threads)])
    assert stream.start_ns == START_NS + first * 10**7


def test_files_that_were_split_between_two_threads_follow_each_other(tmp_path):
    truth = noise(2, 160, 2, 1, 2)
    written = [frame_of(truth, tick, antenna, 0) for tick, antenna in np.ndindex(20, 2)]
    (tmp_path / "a0").write_bytes(b"".join(written[:21]))
    (tmp_path / "a1").write_bytes(b"".join(written[21:]))
    truth[0, 80:88] = 0
    assert np.array_equal(read_all("vdif", tmp_path / "a?", 2, **BAND)[1], truth)


def test_an_antenna_that_is_flagged_throughout_is_masked(tmp_path):
    truth = noise(2, 160, 2, 1, 2)
    for antenna in range(2):
        written = [frame_of(truth, tick, antenna, 0, invalid=antenna) for tick in range(20)]
        (tmp_path / f"a{antenna}").write_bytes(b"".join(written))
    valid = read_all("vdif", tmp_path / "a?", 2, **BAND)[2]
    assert valid[0].all() and not valid[1].any()
