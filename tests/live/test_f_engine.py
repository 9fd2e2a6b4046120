"""The `f-engine` source against spead2's own sender."""

import logging
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import spead2
import spead2.send

import chirpline
from chirpline import Block, VoltageStream
from chirpline.testing import check_live_source
from listening import free_port, live_scene

CHANNELS, WIDTH, SPECTRA, START = 16, 4, 64, 1280
VOLTAGES = np.random.default_rng(0).integers(-128, 128, (2, 4 * SPECTRA, CHANNELS, 2, 2), np.int8)
START_TIMESTAMP = 3600 * 4_000_000  # an hour of real samples at twice the bandwidth
ITEMS = {"timestamp": 0x1600, "feng_id": 0x4101, "frequency": 0x4103}


def deployment(**keys):
    keys = {
        "listen": [f"127.0.0.1:{free_port()}" for _ in range(2)],
        "channels": CHANNELS,
        "channels_per_heap": WIDTH,
        "spectra_per_heap": SPECTRA,
        "sync_utc": "2025-02-28T23:00:00",
        "duration_s": (START + 4 * SPECTRA) / 125e3,
    } | keys
    return chirpline.load_deployment(live_scene("f-engine", 2, **keys))


def send(listen, left_out=None):
    """Every destination has its own sender, so their heap counters are the same. Descriptors go first."""
    for number, (host, _, port) in enumerate(address.rpartition(":") for address in listen):
        config = spead2.send.StreamConfig(max_packet_size=600)
        stream = spead2.send.UdpStream(spead2.ThreadPool(), [(host.strip("[]"), int(port))], config)
        group = spead2.send.ItemGroup(flavour=spead2.Flavour(4, 64, 48))
        for name, item in ITEMS.items():
            group.add_item(item, name, "", (), format=[("u", 48)])
        group.add_item(0x4300, "feng_raw", "", (WIDTH, SPECTRA, 2, 2), np.int8)
        stream.send_heap(group.get_heap(data="none"))
        share = CHANNELS // len(listen)
        for turn, antenna, run in np.ndindex(4, 2, share // WIDTH):
            first, channel = turn * SPECTRA, number * share + run * WIDTH
            raw = VOLTAGES[antenna, first : first + SPECTRA, channel : channel + WIDTH].swapaxes(0, 1).copy()
            values = START_TIMESTAMP + 2 * CHANNELS * (START + first), antenna, channel, raw
            for item, value in zip(group.values(), values, strict=True):
                item.value = value
            heap = group.get_heap(data="all")
            heap.repeat_pointers = True
            if (turn, antenna, channel) != left_out:
                stream.send_heap(heap)


def check(**keys):
    made = deployment(**keys)
    listen = made.open_source().options.listen
    check_live_source(made, lambda: send(listen), Block(VOLTAGES, VoltageStream.axes, START))


def test_heaps_from_two_destinations_make_one_band():
    check()


def test_heaps_that_are_on_their_way_at_the_end_are_not_called_malformed():
    source = deployment().open_source()
    source.describe()
    with source._receiver():  # spead2 logs from a thread, so its own message comes in time only by chance
        logging.getLogger("spead2").info("dropped chunk 7 due to external stop")
        logging.getLogger("spead2").info("packet rejected because too small (3 bytes)")
    assert source.counters["packets_malformed"] == 1


def test_its_own_sender_reaches_every_destination():
    made = deployment()
    sender = made.open_source()
    sender.describe()
    samples, encode = sender.encoder()

    def send_own():
        with sender.sender() as transmit:
            for turn, antenna in np.ndindex(4, 2):
                for packet in encode(
                    antenna, START + turn * samples, VOLTAGES[antenna, turn * samples :][:samples]
                ):
                    transmit(packet)

    check_live_source(made, send_own, Block(VOLTAGES, VoltageStream.axes, START))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_part_of_the_band_with_a_heap_lost(sign):
    with closing(deployment(bandwidth_mhz=2.0 * sign, reorder_s=0.001).open_source()) as source:
        stream = source.describe()
        with pytest.raises(chirpline.InputError, match="2 destinations"):
            source.part(range(4))
        assert source.part(range(8, 16) if sign > 0 else range(8))
        blocks = source.blocks(stream, 4 * SPECTRA)
        next(blocks)
        send(source.options.listen, left_out=(1, 0, 12))
        (block,) = filter(None, blocks)
    valid = np.ones(VOLTAGES.shape, bool)
    valid[0, SPECTRA : 2 * SPECTRA, 12:] = False
    assert np.array_equal(block.data, (VOLTAGES * valid)[:, :, 8:][:, :, ::sign, :, ::sign])
    assert (block.valid == valid[:, :, 8:][:, :, ::sign]).all()
    assert (source.counters["packets_received"], source.counters["packets_lost"]) == (15, 1)


@pytest.mark.slow
def test_multicast_groups_in_a_namespace_with_no_way_out():
    isolated = ["unshare", "--map-root-user", "--net", "sh", "-c"]
    loopback = "ip link set lo up multicast on && ip route add 239.0.0.0/8 dev lo"
    try:
        subprocess.run([*isolated, loopback], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this machine cannot make a network namespace")
    code = (
        "import socket, sys; sys.path[:0] = sys.argv[1:]; from test_f_engine import check; "
        "assert [name for _, name in socket.if_nameindex()] == ['lo']; "
        "check(listen=['239.1.2.3:7148', '239.1.2.4:7148'], interface='lo')"
    )
    folders = Path(__file__).parents[:2]
    subprocess.run(
        [*isolated, f'{loopback} && exec "$@"', "sh", sys.executable, "-c", code, *folders], check=True
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels_per_heap": 3}, "multiple of channels_per_heap"),
        ({"listen": ["127.0.0.1:7", "127.0.0.1:7"]}, "twice"),
        ({"spectra_per_heap": 10**8}, "spectra_per_heap"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(chirpline.InputError, match=message):
        deployment(**keys)
