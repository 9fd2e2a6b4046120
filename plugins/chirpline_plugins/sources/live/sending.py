"""Sends a recording to a live source, over a network that is as bad as asked for."""

import heapq
import itertools
import random
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from chirpline import Source, Stream
from chirpline_plugins.sources.live.base import PacketSource

FURTHEST_REORDER = 16  # packets that may overtake a delayed one
_READ_BYTES = 1 << 20
_SHORTEST_SLEEP_S = 1e-3
_LONGEST_BURST_S = 0.02  # after a hold-up, at most this much is sent at once to catch up
Timed = tuple[float, bytes]


@dataclass(frozen=True)
class Faults:
    """The share of packets that suffers each fault."""

    loss: float = 0.0
    reorder: float = 0.0
    duplicates: float = 0.0
    seed: int = 0


def send(
    recording: Source, stream: Stream, receiver: PacketSource, speed: float, faults: Faults
) -> Counter[str]:
    """Send at `speed` times the sky's rate, and count what was done. Both sources are described."""
    counts: Counter[str] = Counter()
    timed = impaired(messages(recording, stream, receiver), faults, counts)
    with receiver.sender() as transmit:
        began = time.monotonic()
        for time_s, message in timed:
            early_s = began + time_s / speed - time.monotonic()
            if early_s > _SHORTEST_SLEEP_S:
                time.sleep(early_s)
            elif early_s < -_LONGEST_BURST_S:
                began -= early_s + _LONGEST_BURST_S
            transmit(message)
            counts["sent"] += 1
    return counts


def messages(recording: Source, stream: Stream, receiver: PacketSource) -> Iterator[Timed]:
    """Each message with its time. A last part that would not fill a packet is left out."""
    samples, encode = receiver.encoder()
    per_read = samples * max(1, _READ_BYTES // int(np.prod(receiver.stream.shape(samples))))
    for block in filter(None, recording.blocks(stream, per_read)):
        for start in range(0, block.samples - samples + 1, samples):
            first = block.first_sample + start
            for antenna, data in enumerate(block.data[:, start : start + samples]):
                for message in encode(antenna, first, data):
                    yield first / stream.sample_rate_hz, message


def impaired(timed: Iterable[Timed], faults: Faults, counts: Counter[str]) -> Iterator[Timed]:
    generator, order = random.Random(faults.seed), itertools.count()
    waiting: list[tuple[int, int, Timed]] = []
    for number, item in enumerate(timed):
        lost, delayed, doubled = (
            generator.random() < share for share in (faults.loss, faults.reorder, faults.duplicates)
        )
        counts["lost"] += lost
        if not lost:
            counts["reordered"] += delayed
            counts["duplicated"] += doubled
            due = number + delayed * generator.randint(2, FURTHEST_REORDER)
            for _ in range(1 + doubled):
                heapq.heappush(waiting, (due, next(order), item))
        while waiting and waiting[0][0] <= number:
            yield heapq.heappop(waiting)[2]
    yield from (item for _, _, item in sorted(waiting))
