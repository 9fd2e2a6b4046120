"""Puts packets into blocks by their own timestamps. It knows nothing of sockets, threads or clocks."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from chirpline import Block, VoltageStream
from chirpline_plugins.sources.live import kernels

WITNESSES = 4  # packets that must agree before a new time is believed
_MOST_CLAIMS = 4
_MOST_CLAIM_BYTES = 32 << 20
_MOST_CLAIM_PACKETS = 8192
_log = logging.getLogger("chirpline")


@dataclass
class _OpenBlock:
    voltages: np.ndarray
    present: np.ndarray
    """(antenna, run of channels, polarisation, time)."""
    count: int = 0
    """How many of `present` are set."""


@dataclass(eq=False)
class _Claim:
    """Packets that agree with each other on a time that the stream is not at."""

    stream_sample: int
    """Where the stream stood when the first came."""
    low: int
    high: int
    """The earliest and latest of their first samples."""
    batches: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    packets: int = 0
    witnesses: set[tuple[int, ...]] = field(default_factory=set)
    antennas: set[int] = field(default_factory=set)


class Assembler:
    """Gives blocks in order of time, each once it is whole or the stream is `window` samples past it.

    A packet far ahead of the stream is held aside. Its time is believed only once others agree, from over
    half of the antennas, so that one wrong clock cannot drag the rest.
    """

    def __init__(
        self,
        stream: VoltageStream,
        block_samples: int,
        window: int,
        counters: Counter[str],
        deliver: Callable[[Block], None],
        first_sample: int = 0,
        end_sample: int = 1 << 62,
        packet_channels: int | None = None,
    ) -> None:
        self._stream, self._block_samples, self._window = stream, block_samples, window
        self._counters, self._deliver = counters, deliver
        self._open: dict[int, _OpenBlock] = {}
        self._claims: list[_Claim] = []
        self._first = self._closed = first_sample  # nothing before `_closed` can be taken any more
        self._start = self._newest = self._end = 0  # of the first packet, the latest one, and its end
        self.started = False
        self._last = end_sample
        self._heard_at = np.full(stream.array.antennas, -1)
        self._runs = stream.band.channels // (packet_channels or stream.band.channels)
        self._inputs = stream.array.antennas * self._runs * stream.polarisations
        self._packet_size, self._missing = 1, 0.0

    @property
    def reached(self) -> int:
        """The sample after the latest one that came, in this assembler or before it; 0 until one does."""
        return max(self._end, self._closed)

    @property
    def ended(self) -> bool:
        return self._closed >= self._last

    def add(self, places: np.ndarray, voltages: np.ndarray) -> None:
        """Take packets, as in `Packets`. Their arrays may be overwritten once this returns."""
        samples = voltages.shape[1]
        in_time = ahead = places[:, 0] + samples > self._closed
        self._counters["packets_late"] += len(places) - int(in_time.sum())
        if self.started:
            follows = kernels.follow(places, samples, self._end, self._window // 2)
            self._place(places, voltages, in_time & follows)
            ahead = in_time & ~follows
        if ahead.any():
            order = np.flatnonzero(ahead)[np.argsort(places[ahead, 0], kind="stable")]
            breaks = np.flatnonzero(np.diff(places[order, 0]) > self._window // 2 + samples) + 1
            for rows in np.split(order, breaks):
                self._hold(places[rows], voltages[rows])

    def release(self) -> None:
        """Give the blocks that are whole, or have waited long enough."""
        self._close_until(self._newest - self._window)
        while oldest := self._open.get(self._closed):
            if oldest.count < self._inputs * min(self._block_samples, self._last - self._closed):
                break
            self._close_until(self._closed + self._block_samples)
        self._drop([claim for claim in self._claims if claim.stream_sample < self._newest - self._window])

    def fall_silent(self, latest_sample: float) -> None:
        """Nothing has been taken for a while. A few antennas may now set a time up to `latest_sample`."""
        self._close_until(self._newest)
        sound = [c for c in self._claims if len(c.witnesses) >= WITNESSES and c.high <= latest_sample]
        if sound:
            self._believe(max(sound, key=lambda claim: len(claim.antennas)))

    def finish(self, silent_until: int = 0) -> None:
        """Give all that is held. What is missing up to `silent_until` counts as lost."""
        self._drop(self._claims)
        if self.started:
            until, self._last = min(self._last, silent_until), min(self._last, self._end)
            self._close_until(self._last)
            self._lose(self._inputs * max(0, until - self.reached))

    def _place(self, places: np.ndarray, voltages: np.ndarray, chosen: np.ndarray) -> None:
        if not chosen.any():
            return
        size, samples, firsts = self._block_samples, voltages.shape[1], places[chosen, 0]
        self._newest = max(self._newest, int(firsts.max()))
        self._end = max(self._end, int(firsts.max()) + samples)
        self._start = min(self._start, max(int(firsts.min()), self._closed))
        self._heard_at[places[chosen, 1]] = firsts
        self._packet_size = samples * voltages.shape[3]
        self._counters["packets_before_first"] = round(
            self._inputs * (min(self._start, self._last) - self._first) / self._packet_size
        )
        chosen, fresh = chosen & (places[:, 0] < self._last), np.zeros(len(places), bool)
        if voltages.strides[-1] != 1:
            voltages = np.ascontiguousarray(voltages)
        pairs = np.require(voltages.view(np.int16)[..., 0], requirements="A")
        reach = np.arange((samples - 1) // size + 2)
        for start in (size * np.unique(np.unique(firsts // size)[:, None] + reach)).tolist():
            if (
                self._closed <= start < self._last
                and ((firsts < start + size) & (firsts + samples > start)).any()
            ):
                block = self._open.get(start) or self._open_block(start)
                end, target = min(start + size, self._last), block.voltages.view(np.int16)[..., 0]
                block.count += kernels.place(places, pairs, chosen, start, end, target, block.present, fresh)
        self._counters["packets_received"] += int(fresh.sum())
        self._counters["packets_duplicate"] += int((chosen & ~fresh).sum())

    def _open_block(self, start: int) -> _OpenBlock:
        antennas, samples, _, polarisations, _ = shape = self._stream.shape(self._block_samples)
        present = np.zeros((antennas, self._runs, polarisations, samples), bool)
        self._open[start] = _OpenBlock(np.zeros(shape, np.int8), present)
        return self._open[start]

    def _close_until(self, sample: int) -> None:
        """Give or skip every block that ends by `sample`."""
        boundary = self._last if sample >= self._last else sample - sample % self._block_samples
        if boundary <= self._closed:
            return
        missing = self._inputs * max(0, boundary - max(self._closed, self._start))
        for start in sorted(start for start in self._open if start < boundary):
            block, length = self._open.pop(start), min(self._block_samples, self._last - start)
            missing -= block.count
            valid = np.array(True)
            if block.count < self._inputs * length:
                width = self._stream.band.channels // self._runs if self._runs > 1 else 1
                valid = block.present[..., :length].transpose(0, 3, 1, 2)[..., None].repeat(width, axis=2)
            self._deliver(
                Block(np.ascontiguousarray(block.voltages[:, :length]), self._stream.axes, start, valid)
            )
        self._closed = boundary
        self._lose(missing)

    def _lose(self, missing: int) -> None:
        self._missing += missing / self._packet_size
        self._counters["packets_lost"] = round(self._missing)

    def _hold(self, places: np.ndarray, voltages: np.ndarray) -> None:
        """These packets are in order of time, with no long gap."""
        claim = self._claim_for(int(places[0, 0]), int(places[-1, 0]), self._window // 2 + voltages.shape[1])
        claim.batches.append((places, voltages))
        claim.packets += len(places)
        claim.antennas.update(np.unique(places[:, 1]).tolist())
        if len(claim.witnesses) < WITNESSES:
            claim.witnesses.update(map(tuple, np.unique(places, axis=0)[:WITNESSES].tolist()))
        is_sending = (self._heard_at >= max(self._newest - 2 * self._window, 0)) | (not self.started)
        if 2 * len(claim.antennas) > is_sending.sum() and len(claim.witnesses) >= WITNESSES:
            self._believe(claim)
        elif claim.packets > min(_MOST_CLAIM_PACKETS, max(WITNESSES, _MOST_CLAIM_BYTES // voltages[0].size)):
            self._drop([claim])

    def _claim_for(self, low: int, high: int, reach: int) -> _Claim:
        for claim in self._claims:
            if low - reach <= claim.high and claim.low <= high + reach:
                claim.low, claim.high = min(claim.low, low), max(claim.high, high)
                return claim
        if len(self._claims) == _MOST_CLAIMS:
            self._drop([min(self._claims, key=lambda claim: claim.packets)])
        self._claims.append(_Claim(self._newest, low, high))
        return self._claims[-1]

    def _believe(self, claim: _Claim) -> None:
        others, self._claims = [other for other in self._claims if other is not claim], []
        first = max(claim.low, self._closed)
        if not self.started:
            self.started, self._start = True, first
        elif first > self._end + self._window // 2:
            self._counters["time_jumps"] += 1
            if self._counters["time_jumps"].bit_count() == 1:
                _log.warning(
                    "The packets' time jumped from %.6f s to %.6f s; nothing between them is searched.",
                    self._stream.time_s(self._end),
                    self._stream.time_s(first),
                )
        for places, voltages in claim.batches:
            in_time = places[:, 0] + voltages.shape[1] > self._closed
            self._counters["packets_late"] += int((~in_time).sum())
            self._place(places, voltages, in_time)
        for other in others:
            if other.high < claim.low - self._window:  # a slow clock's, which must not become the start
                self._drop([other])
            else:
                for batch in other.batches:
                    self.add(*batch)

    def _drop(self, claims: list[_Claim]) -> None:
        self._claims = [claim for claim in self._claims if claim not in claims]
        self._counters["packets_stray"] += sum(claim.packets for claim in claims)
