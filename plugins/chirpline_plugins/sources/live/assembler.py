"""Puts packets into blocks by their own timestamps. It knows nothing of sockets, threads or clocks."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from chirpline import Block, VoltageStream

COUNTERS = (
    "packets_received", "packets_lost", "packets_late", "packets_duplicate", "packets_malformed",
    "packets_stray", "time_jumps", "blocks_overrun",
)  # fmt: skip
WITNESSES = 4  # packets that must agree before a new time is believed
_MOST_CLAIMS = 4
_MOST_CLAIM_BYTES = 32 << 20
_MOST_CLAIM_PACKETS = 8192
_log = logging.getLogger("chirpline")


class Packet(NamedTuple):
    """Consecutive samples of one antenna, in all channels."""

    antenna: int
    first_sample: int
    data: np.ndarray
    """int8 (time, channel, polarisation, complex)."""
    polarisation: int = 0
    """The first of those that `data` has."""


@dataclass
class _OpenBlock:
    voltages: np.ndarray
    present: np.ndarray
    """(antenna, polarisation, time)."""
    count: int = 0
    """How many of `present` are set."""


@dataclass
class _Claim:
    """Packets that agree with each other on a time that the stream is not at."""

    stream_sample: int | None
    """Where the stream stood when the first came."""
    packets: list[Packet] = field(default_factory=list)
    places: set[tuple[int, int, int]] = field(default_factory=set)
    antennas: set[int] = field(default_factory=set)


class Assembler:
    """Gives blocks in order of time, each once it is whole or the stream is `window` samples past it.

    A packet far ahead of the stream is held aside. Its time is believed only once others agree, from at
    least half of the antennas or while the stream is silent, so that one wrong clock cannot drag the rest.
    """

    def __init__(
        self,
        stream: VoltageStream,
        block_samples: int,
        window: int,
        counters: Counter[str],
        deliver: Callable[[Block], None],
        first_sample: int = 0,
        end_sample: int | None = None,
    ) -> None:
        self._stream, self._block_samples, self._window = stream, block_samples, window
        self._counters, self._deliver = counters, deliver
        self._open: dict[int, _OpenBlock] = {}
        self._claims: list[_Claim] = []
        self._closed = first_sample  # nothing before this sample can be taken any more
        self._start = self._newest = self._end = 0  # of the first packet, the latest one, and its end
        self._started = self._silent = False
        self._last = end_sample or 1 << 62
        self._heard_at = [-1] * stream.array.antennas
        self._inputs = stream.array.antennas * stream.polarisations
        self._packet_size, self._missing = 1, 0.0

    @property
    def reached(self) -> int:
        """The sample after the latest one that came, in this assembler or before it; 0 until one does."""
        return max(self._end, self._closed)

    @property
    def ended(self) -> bool:
        return self._closed >= self._last

    def add(self, packet: Packet) -> None:
        if packet.first_sample + len(packet.data) <= self._closed:
            self._counters["packets_late"] += 1
        elif self._started and packet.first_sample <= self._end + self._window // 2:
            self._silent = False
            self._place(packet)
            if self._claims:
                self._drop_claims(self._newest - self._window)
        else:
            self._hold(packet)

    def fall_silent(self) -> None:
        """Nothing has been taken for a while: give the blocks that the stream has passed."""
        self._silent = True
        self._close_until(self._newest)

    def finish(self) -> None:
        """Give all that is held."""
        self._drop_claims(1 << 62)
        if self._started:
            self._last = min(self._last, self._end)
            self._close_until(self._last + self._block_samples)

    def _place(self, packet: Packet) -> None:
        antenna, first, data, polarisation = packet
        end, size = first + len(data), self._block_samples
        polarisations = slice(polarisation, polarisation + data.shape[2])
        if first > self._newest:
            self._newest = first
            self._close_until(first - self._window)
        if first >= self._last:
            return
        fresh, low, high = False, max(first, self._closed), min(end, self._last)
        while low < high:
            start = low - low % size
            stop = min(high, start + size)
            block, span = self._open.get(start) or self._open_block(start), slice(low - start, stop - start)
            there = block.present[antenna, polarisations, span]
            if not there.any():
                _pairs(block.voltages)[antenna, span, :, polarisations] = _pairs(
                    data[low - first : stop - first]
                )
                there[:] = fresh = True
                block.count += there.size
            low = stop
        self._counters["packets_received" if fresh else "packets_duplicate"] += 1
        self._start, self._end = min(self._start, max(first, self._closed)), max(self._end, end)
        self._heard_at[antenna], self._packet_size = first, len(data) * data.shape[2]
        oldest = self._open.get(self._closed)
        if oldest and oldest.count == self._inputs * min(size, self._last - self._closed):
            self._close_until(self._closed + size)

    def _open_block(self, start: int) -> _OpenBlock:
        shape = self._stream.shape(self._block_samples)
        self._open[start] = _OpenBlock(
            np.zeros(shape, np.int8), np.zeros((shape[0], shape[3], shape[1]), bool)
        )
        return self._open[start]

    def _close_until(self, sample: int) -> None:
        """Give or skip every block that ends by `sample`."""
        boundary = sample - sample % self._block_samples
        if sample >= self._last:
            boundary = self._last
        if boundary <= self._closed:
            return
        missing = self._inputs * max(0, min(boundary, self._last) - max(self._closed, self._start))
        for start in sorted(start for start in self._open if start < boundary):
            block, length = self._open.pop(start), min(self._block_samples, self._last - start)
            missing -= block.count
            valid = np.array(True)
            if block.count < self._inputs * length:
                valid = block.present[..., :length].swapaxes(1, 2)[:, :, None, :, None].copy()
            self._deliver(
                Block(np.ascontiguousarray(block.voltages[:, :length]), self._stream.axes, start, valid)
            )
        self._closed = boundary
        self._missing += missing / self._packet_size
        self._counters["packets_lost"] = round(self._missing)

    def _hold(self, packet: Packet) -> None:
        claim = self._claim_for(packet)
        claim.packets.append(packet)
        claim.places.add((packet.antenna, packet.polarisation, packet.first_sample))
        claim.antennas.add(packet.antenna)
        sending = sum(heard >= max(self._newest - 2 * self._window, 0) for heard in self._heard_at)
        seconded = self._silent or 2 * len(claim.antennas) > sending
        if seconded and len(claim.places) >= WITNESSES:
            self._believe(claim)
        elif len(claim.packets) > min(
            _MOST_CLAIM_PACKETS, max(WITNESSES, _MOST_CLAIM_BYTES // packet.data.size)
        ):
            self._drop(claim)

    def _claim_for(self, packet: Packet) -> _Claim:
        reach = self._window // 2 + len(packet.data)
        for claim in self._claims:
            if abs(claim.packets[-1].first_sample - packet.first_sample) <= reach:
                return claim
        if len(self._claims) == _MOST_CLAIMS:
            self._drop(min(self._claims, key=lambda claim: len(claim.packets)))
        self._claims.append(_Claim(self._newest if self._started else None))
        return self._claims[-1]

    def _believe(self, claim: _Claim) -> None:
        self._claims = [other for other in self._claims if other is not claim]
        packets = sorted(claim.packets, key=lambda packet: packet.first_sample)
        first = max(packets[0].first_sample, self._closed)
        if not self._started:
            self._started, self._start = True, first
        elif first > self._end + self._window // 2:
            self._counters["time_jumps"] += 1
            if self._counters["time_jumps"].bit_count() == 1:
                _log.warning(
                    "The packets' time jumped from %.6f s to %.6f s; nothing between them is searched.",
                    self._stream.time_s(self._end),
                    self._stream.time_s(first),
                )
        self._silent = False
        for packet in packets:
            self._place(packet)

    def _drop_claims(self, before_sample: int) -> None:
        """Give up the claims that the stream has carried on without."""
        for claim in [claim for claim in self._claims if (claim.stream_sample or 0) < before_sample]:
            self._drop(claim)

    def _drop(self, claim: _Claim) -> None:
        self._claims = [other for other in self._claims if other is not claim]
        self._counters["packets_stray"] += len(claim.packets)


def _pairs(voltages: np.ndarray) -> np.ndarray:
    """Each complex value as one number, which numpy copies several times faster than two."""
    return np.ascontiguousarray(voltages).view(np.int16)[..., 0]
