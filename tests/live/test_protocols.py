"""Each input against an independent sender, over real loopback sockets, and against bad packets."""

import io
import re
import socket
import struct
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import spead2
import spead2.send
import zmq

import chirpline
from chirpline.cli.keys import keys as make_keys
from chirpline_plugins.sources.live import base, zeromq
from listening import live_scene, wait_until_bound
from toy_runs import wait_until

KINDS = ("vdif-udp", "spead", "zmq")
EPOCH_S = 1_740_787_200  # 2025-03-01
SHAPE = {"channels": 2, "polarisations": 2}  # a million samples a second
VOLTAGES = np.random.default_rng(0).integers(-128, 128, (2, 2000, 2, 2, 2), np.int8)
LATER = 7_000_000  # the samples between time zero and the first packet


def described(kind, antennas=2, **keys):
    source = chirpline.load_deployment(
        live_scene(kind, antennas, **{"reorder_s": 0.001} | keys)
    ).open_source()
    source.describe()
    return source


def receive(source, send):
    """The blocks that a source gives until its duration is over, while `send` runs."""
    with ThreadPoolExecutor(1) as pool, closing(source):
        blocks = pool.submit(lambda: [block for block in source.blocks(source.stream, 1000) if block])
        wait_until_bound(source.options.listen)
        send()
        return blocks.result(timeout=60)


def counted(source):
    return {
        name: count for name, count in source.counters.items() if count and name != "packets_before_first"
    }


def as_batch(message):
    return np.frombuffer(message, np.uint8)[None]


def assert_whole(source, send, expected=VOLTAGES):
    blocks = receive(source, send)
    assert [block.first_sample for block in blocks] == [LATER, LATER + 1000]
    assert np.array_equal(np.concatenate([block.data for block in blocks], axis=1), expected)
    assert all(block.valid.all() for block in blocks)


def send_own(source, before=()):
    _, encode = source.encoder()
    with source.sender() as transmit:
        for message in before:
            transmit(message)
        for first in (0, 1000):
            for antenna in (0, 1):
                for message in encode(antenna, LATER + first, VOLTAGES[antenna, first : first + 1000]):
                    transmit(message)


@pytest.mark.parametrize(("stations", "serial"), [(None, b""), (["Ab", 7], bytes(8))])
def test_vdif_written_by_baseband(stations, serial):
    from astropy.time import Time
    from baseband import vdif

    source = described("vdif-udp", duration_s=7.002, **SHAPE, **({"stations": stations} if stations else {}))

    def send():
        with source.sender() as transmit:
            for frame, antenna, polarisation in np.ndindex(4, 2, 2):
                header = vdif.VDIFHeader.fromvalues(
                    edv=0, time=Time("2025-03-01T00:00:07"), nchan=2, bps=8, complex_data=True,
                    samples_per_frame=500, station=stations[antenna] if stations else 0,
                    thread_id=polarisation if stations else 2 * antenna + polarisation,
                )  # fmt: skip
                header["frame_nr"] = frame
                counts = VOLTAGES[antenna, 500 * frame : 500 * (frame + 1), :, polarisation]
                levels = ((counts + 0.5) / 35.5).view(complex)[..., 0]  # baseband's scale for 8 bits
                vdif.VDIFFrame.fromdata(levels, header).tofile(file := io.BytesIO())
                transmit(serial + file.getvalue())

    assert_whole(source, send)


def test_baseband_reads_the_vdif_that_we_send():
    from baseband import vdif

    samples, encode = described("vdif-udp", **SHAPE).encoder()
    frame = vdif.VDIFFrame.fromfile(io.BytesIO(encode(1, LATER + 3 * samples, VOLTAGES[1, :samples])[1]))
    assert frame.header["thread_id"] == 3
    assert frame.header.time.unix == pytest.approx(EPOCH_S + 7 + 3e-6 * samples, abs=1e-6)
    np.testing.assert_allclose(
        frame.data.view(np.float32) * 35.5 - 0.5, VOLTAGES[1, :samples, :, 1].reshape(-1, 4), atol=1e-3
    )


def test_spead_sent_by_spead2_in_heaps_of_several_packets():
    source = described("spead", duration_s=7.002, **SHAPE)

    def send():
        config = spead2.send.StreamConfig(max_packet_size=1472)
        stream = spead2.send.UdpStream(spead2.ThreadPool(), [("127.0.0.1", source.addresses[0].port)], config)
        group = spead2.send.ItemGroup(flavour=spead2.Flavour(4, 64, 48))
        for number, name in enumerate(["version", "antenna", "epoch_s", "sample"]):
            group.add_item(0x7000 + number, name, "", (), format=[("u", 48)])
        group.add_item(0x7004, "voltages", "", (500, 2, 2, 2), np.int8)
        for heap in (group.get_end(), group.get_start(), group.get_heap(data="none")):
            stream.send_heap(heap)
        for part, antenna in np.ndindex(4, 2):
            values = 1, antenna, EPOCH_S + 6, 1_000_000 + 500 * part, VOLTAGES[antenna, 500 * part :][:500]
            for item, value in zip(group.values(), values, strict=True):
                item.value = value
            stream.send_heap(group.get_heap(data="all"))

    assert_whole(source, send)
    assert +source.counters == {"packets_received": 8, "packets_before_first": 2 * LATER // 500}


def test_the_documented_zmq_client():
    page = (Path(__file__).parents[2] / "docs" / "live.md").read_text()
    (code,) = re.findall(r"```python\n(import struct\nimport zmq.*?)```", page, re.DOTALL)
    exec(code, client := {})
    source = described("zmq", duration_s=7.002, **SHAPE)
    chunks = [(LATER + first, VOLTAGES[:, first : first + 500]) for first in range(0, 2000, 500)]
    assert_whole(source, lambda: client["send"](f"tcp://{source.address}", EPOCH_S, chunks))


def test_a_lower_sideband_is_undone():
    source = described("zmq", duration_s=7.002, bandwidth_mhz=-2.0, **SHAPE)
    assert_whole(source, lambda: send_own(source), VOLTAGES[:, :, ::-1, :, ::-1])


@pytest.mark.parametrize("kind", ["spead", "zmq"])
def test_bad_packets_are_counted_and_the_stream_goes_on(kind, caplog):
    source = described(kind, duration_s=7.002, **SHAPE)
    _, encode = source.encoder()
    (good,) = encode(0, LATER, VOLTAGES[0, :10])
    bad = [b"?", b"hello", good[:-1], *encode(2, LATER, VOLTAGES[0, :10])]
    centuries = [
        m for first in range(8) for m in encode(0, 2**47 + 10**15 * (kind == "zmq") + first, VOLTAGES[0, :1])
    ]
    assert_whole(source, lambda: send_own(source, bad + centuries))
    assert counted(source) == {"packets_received": 4, "packets_malformed": 4, "packets_stray": 8}
    assert caplog.text.count("was refused") == 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_sender_that_starts_first_stops_and_restarts_later_has_each_packet_counted(kind):
    source = described(kind, duration_s=9.003, reorder_s=0.004, channels=4, bandwidth_mhz=4.0)
    voltages, is_udp = VOLTAGES[:, :1000].reshape(2, 1000, 4, 1, 2), kind != "zmq"

    def send(milliseconds, junk=()):
        _, encode = source.encoder()  # a new sender counts its heaps from the start again
        with source.sender() as transmit:
            for message in junk:
                transmit(message)
            for millisecond, antenna in milliseconds:
                transmit(*encode(antenna, 1000 * millisecond, voltages[antenna]))

    def both(*milliseconds):
        return [(millisecond, antenna) for millisecond in milliseconds for antenna in (0, 1)]

    def session():
        early.result(60)
        if is_udp:
            send(both(7000, 7001))
        wait_until(lambda: source.counters["packets_received"] == 4)
        # Antenna 1 misses millisecond 7002, and sends it when that has long gone by.
        send([(7002, 0), (7003, 1), (7003, 1), (7003, 0), *both(*range(7004, 7010))])
        wait_until(lambda: source.counters["packets_lost"])
        send([(7002, 1)], [b"junk"])
        wait_until(lambda: source.counters["packets_late"] and source.counters["packets_received"] == 19)
        send(both(9000, 9001, 9002))

    with ThreadPoolExecutor(1) as pool:
        # With nobody listening, UDP packets vanish and a ZeroMQ sender waits.
        early = pool.submit(send, both(6000, 6001) if is_udp else both(7000, 7001))
        if is_udp:
            early.result(60)
        blocks = receive(source, session)
    assert [block.first_sample // 1000 for block in blocks] == [*range(7000, 7010), 9000, 9001, 9002]
    for block in blocks:
        present = np.array([True, block.first_sample != 7_002_000]).reshape(2, 1, 1, 1, 1)
        assert (block.valid == present).all() and np.array_equal(block.data, voltages * present)
    assert counted(source) == {
        "packets_received": 25,
        "packets_lost": 1 + 2 * (9000 - 7010),
        "packets_late": 1,
        "packets_duplicate": 1,
        "packets_malformed": 1,
        "time_jumps": 1,
    }


def test_blocks_that_nobody_takes_are_dropped_whole_and_counted(monkeypatch):
    monkeypatch.setattr(base, "QUEUE_BYTES", 1)
    with closing(source := described("zmq", duration_s=7.002, **SHAPE)):
        blocks = source.blocks(source.stream, 100)
        assert next(blocks) is None
        send_own(source)
        wait_until(lambda: source.counters["packets_received"] == 4)
        source.finish()
        taken = [block.first_sample for block in blocks if block]
    assert taken[:4] == [LATER + 100 * number for number in range(4)]
    assert 0 < source.counters["blocks_overrun"] == 20 - len(taken)


def test_vdif_of_another_shape_is_refused_and_invalid_frames_are_masked():
    source, other = described("vdif-udp", **SHAPE), described("vdif-udp", bandwidth_mhz=4.0, **SHAPE)
    samples, encode = source.encoder()
    frame = encode(0, 0, VOLTAGES[0, :samples])[0]
    for message, reason in [
        (frame[:-8], "length"),
        (encode(2, 0, VOLTAGES[0, :samples])[0], "thread 4"),
        (other.encoder()[1](0, 0, VOLTAGES[0, :samples])[0], "2000000 samples a second"),
        (frame[:4] + b"\xff\xff" + frame[6:], "does not fit a second"),
        (frame[:15] + bytes([frame[15] & 0x7F]) + frame[16:], "samples are real"),
    ]:
        with pytest.raises(ValueError, match=reason):
            source.locate(as_batch(message))
    invalid = frame[:3] + bytes([frame[3] | 0x80]) + frame[4:]
    assert len(source.locate(as_batch(invalid)).voltages) == 0
    assert len(source.locate(np.concatenate([as_batch(invalid), as_batch(frame)])).voltages) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_packets_do_not_stop_the_source(kind):
    source, random = described(kind, **SHAPE), np.random.default_rng(1)
    samples, encode = source.encoder()
    with closing(source), closing(blocks := source.blocks(source.stream, 1000)):
        next(blocks)
        with source.sender() as transmit:
            for _ in range(300):
                good = encode(1, LATER, VOLTAGES[0, : samples if kind == "vdif-udp" else 16])[0]
                message = np.frombuffer(good, np.uint8).copy()
                message[random.integers(0, 90, 2)] = random.integers(0, 256, 2)
                transmit(message[: random.choice([len(good), len(good), random.integers(200)])].tobytes())
        wait_until(lambda: source.counters["packets_malformed"] > 50)
        source.finish()
        assert all(block.data.shape[2:] == (2, 2, 2) for block in blocks if block)


def test_heaps_that_are_huge_or_lack_a_packet_are_counted(caplog):
    source = described("spead", duration_s=7.002, **SHAPE)
    pointers = [1 << 63 | item << 48 | n for item, n in {1: 99, 2: 1 << 40, 3: 0, 4: 8, 0x7000: 1}.items()]
    huge = struct.pack(">4B2xH5Q8x", 0x53, 4, 2, 6, 5, *pointers)
    _, encode = source.encoder()
    halves = [encode(0, LATER, VOLTAGES[0])[0] for _ in range(9)][6:]  # with counters that no later heap has
    assert_whole(source, lambda: send_own(source, [huge, *halves]))
    assert counted(source) == {"packets_received": 4, "packets_malformed": 1, "heaps_incomplete": 3}
    assert "heap counters" in caplog.text


def test_a_sender_that_dies_leaves_the_rest_of_the_duration_lost(monkeypatch):
    monkeypatch.setattr(base, "SILENCE_S", 0.3)
    source = described("zmq", duration_s=7.5, **SHAPE)
    assert_whole(source, lambda: send_own(source))
    assert source.reached_sample == 7_500_000 and source.counters["packets_lost"] == 2 * 498


def test_an_oversized_zmq_frame_ends_only_its_connection():
    source = described("zmq", duration_s=7.002, **SHAPE)

    def send():
        with (
            zmq.Context() as context,
            context.socket(zmq.PUSH) as outlet,
            outlet.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor,
        ):
            outlet.linger = 0
            outlet.connect(f"tcp://{source.address}")
            outlet.send(bytes(2 * zeromq.LARGEST_PAYLOAD_BYTES))
            assert monitor.poll(60_000)
            outlet.disable_monitor()
        send_own(source)

    assert_whole(source, send)
    assert counted(source) == {"packets_received": 4}


def test_curve_lets_in_only_known_keys(tmp_path):
    make_keys(tmp_path / "keys")
    public = tomllib.loads((tmp_path / "keys").read_text())["public"].encode()
    source = described("zmq", duration_s=7.002, keys=str(tmp_path / "keys"), **SHAPE)

    def send():
        with (
            zmq.Context() as context,
            context.socket(zmq.PUSH) as outlet,
            outlet.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH) as monitor,
        ):
            outlet.linger, outlet.curve_serverkey = 0, public
            outlet.curve_publickey, outlet.curve_secretkey = zmq.curve_keypair()
            outlet.connect(f"tcp://{source.address}")
            outlet.send(b"not for this run")
            assert monitor.poll(60_000)
            outlet.disable_monitor()
        send_own(source)

    assert_whole(source, send)
    assert counted(source) == {"packets_received": 4}


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("zmq", {"listen": "0.0.0.0:7890"}, "needs CURVE"),
        ("zmq", {"keys": "absent"}, "source.keys: .*absent.*chirpline keys"),
        ("spead", {"listen": "nowhere"}, "source.listen"),
        ("spead", {"listen": "239.1.2.3:7890"}, "interface is needed"),
        ("spead", {"reorder_s": 60, "bandwidth_mhz": 400}, "Lower it"),
        ("vdif-udp", {"channels": 5}, "power of two"),
        ("vdif-udp", {"stations": [1, 1]}, "2 different IDs"),
    ],
)
def test_bad_keys_are_refused_before_a_socket_is_bound(kind, keys, message):
    with pytest.raises(chirpline.InputError, match=message):
        described(kind, **keys)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "spead2", None)
    with pytest.raises(chirpline.InputError, match=r"chirpline\[spead\]"):
        described("spead")


@pytest.mark.parametrize("kind", KINDS)
def test_a_port_in_use_is_named(kind):
    source = described(kind)
    with socket.socket(type=socket.SOCK_STREAM if kind == "zmq" else socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", source.addresses[0].port))
        with pytest.raises(chirpline.RunError, match="free port"):
            list(source.blocks(source.stream, 1000))


def test_time_zero_is_pinned_when_the_deployment_is_loaded_and_finish_ends_the_wait():
    tables, before_s = live_scene("vdif-udp"), int(time.time())
    del tables["source"]["start_utc"]
    deployment = chirpline.load_deployment(tables)
    source = deployment.open_source()
    stream = source.describe()
    assert before_s <= stream.start_ns / 1e9 <= time.time()
    blocks = source.blocks(stream, 1000)
    while time.time() < stream.start_ns / 1e9 + 1:
        assert next(blocks) is None
    assert deployment.open_source().describe().start_ns == stream.start_ns
    source.finish()
    assert not any(blocks)
