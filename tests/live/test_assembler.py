"""The assembler alone, on packets whose every sample tells where it belongs."""

from collections import Counter, namedtuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chirpline
from chirpline_plugins.sources.live.assembler import Assembler
from scenes import scene

ANTENNAS, LENGTH, BLOCK, WINDOW = 4, 10, 64, 100
Packet = namedtuple("Packet", "antenna first_sample data")


@pytest.fixture(scope="module")
def stream():
    tables = scene(telescope={"antennas": {"count": ANTENNAS}})
    return chirpline.load_deployment(tables).open_source().describe()


def values(antenna, first, length):
    return ((np.arange(first, first + length) + 31 * antenna) % 127 + 1).astype(np.int8)


def packet(antenna, first):
    return Packet(antenna, first, np.tile(values(antenna, first, LENGTH)[:, None, None, None], 2))


def run_of(first, end):
    return [packet(antenna, start) for start in range(first, end, LENGTH) for antenna in range(ANTENNAS)]


def assemble(stream, packets, batch=1, latest_sample=10**6, **options):
    """The (antenna, sample) pairs that came out, each checked to be in its place, and the counters."""
    blocks, counters = [], Counter()
    assembler = Assembler(stream, BLOCK, WINDOW, counters, blocks.append, **options)
    for at in range(0, len(packets), batch):
        if (items := packets[at : at + batch]) == [None]:
            assembler.fall_silent(latest_sample)
            continue
        places = np.array([(item.first_sample, item.antenna, 0, 0) for item in items])
        assembler.add(places, np.array([item.data for item in items]))
        assembler.release()
        assert len(assembler._open) <= 5 + batch // 16
    assembler.finish()
    starts = [block.first_sample for block in blocks]
    assert starts == sorted(set(starts)) and not any(start % BLOCK for start in starts)
    assert all(block.samples == BLOCK for block in blocks[:-1])
    present = set()
    for block in blocks:
        valid = np.broadcast_to(block.valid, block.data.shape)[:, :, 0, 0, 0]
        expected = np.array(
            [values(antenna, block.first_sample, block.samples) for antenna in range(ANTENNAS)]
        )
        assert np.array_equal(block.data[:, :, 0, 0, 0], expected * valid)
        present |= {(antenna, block.first_sample + i) for antenna, i in np.argwhere(valid).tolist()}
    del counters["packets_before_first"]
    return present, +counters


def samples_of(packets):
    return {(p.antenna, p.first_sample + i) for p in packets for i in range(LENGTH)}


@given(st.randoms(use_true_random=True), st.integers(0, 10**13), st.floats(0, 0.3), st.integers(1, 40))
def test_loss_disorder_and_duplicates_are_counted_exactly(stream, random, first, share, batch):
    sent = run_of(first, first + 600)
    kept = [p for i, p in enumerate(sent) if i < 8 or i == len(sent) - 1 or random.random() >= share]
    doubled = [p for p in kept if random.random() < share]
    arrived = sorted(kept + doubled, key=lambda p: p.first_sample + random.uniform(0, 30))
    present, counters = assemble(stream, arrived, batch)
    assert present == samples_of(kept)
    assert counters["packets_received"] == len(kept)
    assert counters["packets_lost"] == len(sent) - len(kept)
    assert counters["packets_duplicate"] + counters["packets_late"] == len(doubled)


@given(
    st.lists(
        st.none() | st.tuples(st.integers(0, 3), st.integers(-50, 600) | st.integers(0, 2**61)), max_size=200
    )
)
def test_any_packets_at_all_stay_in_their_place_and_are_accounted_for(stream, items):
    packets = [item and packet(*item) for item in items]
    _, counters = assemble(stream, packets)
    fates = ("packets_received", "packets_late", "packets_duplicate", "packets_stray")
    assert sum(counters[fate] for fate in fates) == sum(item is not None for item in items)


def test_a_packet_past_the_window_is_late(stream):
    sent = run_of(0, 400)
    slow = sent.pop(20)
    present, counters = assemble(stream, [*sent, slow])
    assert present == samples_of(sent)
    assert counters == {"packets_received": len(sent), "packets_late": 1, "packets_lost": 1}


@pytest.mark.parametrize("place", [0, 2, 50])
def test_a_wild_timestamp_derails_nothing_even_if_repeated(stream, place):
    sent, wild = run_of(0, 400), [packet(1, 10**12)] * 5
    present, counters = assemble(stream, [*sent[:place], None, *wild, None, *sent[place:]])
    assert present == samples_of(sent)
    assert counters == {"packets_received": len(sent), "packets_stray": 5}


def test_one_wrong_clock_does_not_drag_the_other_antennas(stream):
    arrived, right = run_of(0, 100), run_of(0, 100)
    for first in range(100, 900, 80):
        burst = run_of(first, first + 80)
        right += [p for p in burst if p.antenna]
        arrived += [packet(0, p.first_sample + 10**6) for p in burst if not p.antenna]
        arrived += [p for p in burst if p.antenna]
    present, counters = assemble(stream, arrived)
    assert present == samples_of(right)
    assert (counters["packets_stray"], counters["packets_lost"], counters["time_jumps"]) == (80, 80, 0)


def test_a_jump_forwards_is_followed_without_losing_a_packet(stream):
    before, after = run_of(0, 300), run_of(10**9, 10**9 + 300)
    present, counters = assemble(stream, [*before[:-1], after[0], before[-1], *after[1:]])
    assert present == samples_of(before + after)
    assert counters["time_jumps"] == 1


def test_a_lone_antenna_may_restart_after_a_silence(stream):
    before, after = run_of(0, 300), run_of(5000, 5300)[::ANTENNAS]
    assert assemble(stream, [*before, None, *after, None])[0] == samples_of(before + after)


@pytest.mark.parametrize("at", [0, 300])
def test_a_fast_clock_is_not_believed_when_it_speaks_first_or_alone(stream, at):
    right = [p for p in run_of(0, 600) if p.antenna]
    fast, cut = run_of(10**7, 10**7 + 200)[::ANTENNAS], 3 * at // LENGTH
    present, counters = assemble(stream, [*right[:cut], None, *fast, None, *right[cut:]])
    assert present == samples_of(right) and counters["packets_stray"] == len(fast)


def test_after_a_jump_backwards_the_stream_goes_on_where_it_was(stream):
    present, counters = assemble(stream, [*run_of(500, 800), None, *run_of(0, 1000)])
    assert present == samples_of(run_of(500, 1000))
    assert counters["packets_late"] + counters["packets_duplicate"] == len(run_of(0, 800))


def test_a_pause_costs_nothing(stream):
    sent = run_of(0, 400)
    assert assemble(stream, [*sent[:26], None, *sent[26:90], None, *sent[90:]])[0] == samples_of(sent)


def test_the_stream_ends_at_the_given_sample(stream):
    assert assemble(stream, run_of(1000, 2000), end_sample=1300)[0] == samples_of(run_of(1000, 1300))
