"""The wire format, the ring, and who may connect."""

import contextlib
import math

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from chirpline import Block, Candidate, Cutout, Findings, InputError
from chirpline.bench import transport as benchmark
from chirpline.cli.keys import keys as keys_command
from chirpline.runtime.transport import ring, wire
from chirpline.runtime.transport.keys import Keys, new_keys, read_keys
from chirpline.runtime.transport.outlet import Link, Outlet
from chirpline.runtime.transport.sockets import Network, Peer, Transport
from chirpline.runtime.transport.wire import Envelope, WireError
from toy_runs import wait_until

ENVELOPE = Envelope("data", "source#0", 1, 2)
BLOCK = Block(
    np.arange(12, dtype=np.int16).reshape(3, 4), ("time", "channel"), 7, extras={"gain": np.ones(2)}
)
CANDIDATE = Candidate(
    snr=np.float32(9.5), time_s=1.0, dm=2.0, offset=(0.1, 0.2), mjd=60000.5,
    columns={"note": "x", "dm": None},
    cutouts={"sky": Cutout(np.eye(3, dtype=np.float32).T, (0.0, 1.0), (2.0, 3.0))},
)  # fmt: skip
ITEMS = st.sampled_from([BLOCK, Findings((CANDIDATE,), 1.0)])
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)
needs_ring = pytest.mark.skipif(not ring.is_available(), reason="this system has no memfd")


@given(
    arrays.arrays(
        st.sampled_from(["i1", "f4", "c8", "?"]), arrays.array_shapes(min_dims=2, max_dims=2, min_side=0)
    ),
    st.integers(0, 2**62),
)
def test_blocks_survive_the_wire(data, first_sample):
    block = Block(
        data.T, ("time", "channel"), first_sample, np.ones((1, len(data)), bool), {"one": np.array(1)}
    )
    envelope, back = wire.decode([bytes(frame) for frame in wire.encode(ENVELOPE, block)])
    assert (envelope, back.axes, back.first_sample) == (ENVELOPE, block.axes, first_sample)
    for sent, received in zip(wire.arrays_of(block), wire.arrays_of(back), strict=True):
        np.testing.assert_array_equal(received, sent, strict=True)


def test_findings_survive_the_wire():
    _, back = wire.decode(wire.encode(ENVELOPE, Findings((CANDIDATE,), math.inf)))
    assert back == Findings((CANDIDATE,), math.inf)
    cutout = back.candidates[0].cutouts["sky"]
    assert (cutout.values == np.eye(3)).all() and cutout.y_range == (2.0, 3.0)


@given(ITEMS, st.data())
def test_a_damaged_message_is_read_or_refused(item, data):
    header, *frames = wire.encode(ENVELOPE, item)
    damaged = bytearray(header)
    damaged[data.draw(st.integers(0, len(header) - 1))] = data.draw(st.integers(0, 255))
    parts = node = msgpack.unpackb(header)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], list | dict) and node[key] and data.draw(st.booleans())):
            break
        node = node[key]
    node[key] = data.draw(ANYTHING)
    for changed in (damaged, msgpack.packb(parts), data.draw(st.binary())):
        with contextlib.suppress(WireError):
            assert isinstance(wire.decode([changed, *frames])[0], Envelope)
    for message in ([header[:-1], *frames], [header, *frames[1:]], [header, *frames, b""]):
        with pytest.raises(WireError):
            wire.decode(message)


@pytest.mark.parametrize(
    ("version", "layout", "message"),
    [
        (2, ["|i1", [1], None], "version"),
        (1, ["|i1", [2**40], None], "limit"),
        (1, ["|O", [1], None], "malformed"),
    ],
)
def test_versions_limits_and_objects_are_refused(version, layout, message):
    with pytest.raises(WireError, match=message):
        wire.decode(
            [
                msgpack.packb(
                    [version, {"kind": "data", "seat": "a#0", "sender": 1, "receiver": 2}, [layout], None]
                ),
                bytes(8),
            ]
        )


@needs_ring
def test_a_slot_is_free_once_nobody_has_its_array():
    writer, reader = ring.Ring("test", most_slots=1), ring.RingReader("test")
    array = writer.empty((ring.SMALLEST_BYTES,), np.int8)
    array[:] = 5
    kept = reader.borrow(writer.lend(array, reader=2), array.nbytes)[10:]
    del array
    other = writer.empty((ring.SMALLEST_BYTES,), np.int8)
    other[:] = 6
    assert writer.lend(other, reader=2) is None and (kept == 5).all() and not reader.take_freed()
    del kept
    writer.release(*reader.take_freed(), reader=2)
    assert writer.slots_in_use == 0
    writer.lend(writer.adopt(other), reader=3)
    assert writer.slots_in_use == 1
    writer.forget(3)
    assert writer.slots_in_use == 0
    writer.close()


@contextlib.contextmanager
def connected(*networks):
    transports = [Transport(network, f"rank{worker}", worker) for worker, network in enumerate(networks, 1)]
    for transport in transports:
        transport.meet(
            {each.rank: Peer(id=each.id, host="local", endpoints=each.endpoints) for each in transports}
        )
    try:
        yield transports
    finally:
        for transport in transports:
            transport.close()


def test_tcp_is_on_loopback_and_takes_only_holders_of_the_secret():
    network = Network("test", "tcp", keys=new_keys())
    with connected(network, network, network) as (receiver, friend, stranger):
        assert receiver.endpoints["tcp"].startswith("tcp://127.0.0.1:")
        # The stranger knows the public key, and proves a key pair of its own.
        own = new_keys()
        outbox = stranger._socket(
            zmq.PUSH,
            {
                zmq.CURVE_SERVERKEY: network.keys.public,
                zmq.CURVE_PUBLICKEY: own.public,
                zmq.CURVE_SECRETKEY: own.secret,
            },
        )
        monitor = outbox.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        outbox.connect(receiver.endpoints["tcp"])
        outbox.send_multipart(wire.encode(Envelope("data", "rank3", 3, 1)))
        assert monitor.poll(60_000)
        friend.send("rank1", "data", BLOCK)
        assert [envelope.sender for envelope, _ in wait_until(lambda: list(receiver.receive(0.1)))] == [2]


def test_a_storm_of_candidates_is_sent_in_pieces_that_have_true_watermarks():
    storm = Findings(tuple(Candidate(snr=9.0, time_s=float(300 - n), dm=1.0) for n in range(300)), 400.0)
    network = Network("storm", "tcp", keys=new_keys())
    with connected(network, network) as (sender, receiver):
        Outlet([Link(sender, "rank2", 16)], False, False, wait=None).send_findings(storm, 0.0, "")
        pieces = []
        wait_until(lambda: pieces.extend(item for _, item in receiver.receive(0.1)) or len(pieces) == 3)
    assert [(len(piece.candidates), piece.until_s) for piece in pieces] == [(128, 129), (128, 257), (44, 400)]


def test_keys_are_private_and_never_overwritten_unasked(tmp_path):
    keys_command(path := tmp_path / "run.keys")
    assert isinstance(read_keys(path), Keys) and path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(InputError, match="--overwrite"):
        keys_command(path)
    path.write_text(path.read_text().replace("secret = '", "secret = 'x"))
    with pytest.raises(InputError, match="not a key file"):
        read_keys(path)


@needs_ring
def test_the_benchmark_moves_blocks_both_ways(monkeypatch):
    monkeypatch.setattr(benchmark, "_TIMED_BLOCKS", 4)
    assert [result.ratio > 0 for result in benchmark.measure()] == [True, True]
