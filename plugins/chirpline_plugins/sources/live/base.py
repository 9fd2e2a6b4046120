"""What the live sources share: their keys, the timeline, and a thread that never stops receiving."""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, model_validator

from chirpline import Band, Block, InputError, Options, Source, Stream, VoltageStream
from chirpline_plugins.formats.utc import Utc, posix_ns, utc_text
from chirpline_plugins.sources.live.datagrams import Datagrams
from chirpline_plugins.sources.live.network import Address, udp_inlet, udp_sender
from chirpline_plugins.sources.live.packets import Packets

if TYPE_CHECKING:
    from chirpline_plugins.sources.live.assembler import Assembler

COUNTERS = (
    "packets_received", "packets_lost", "packets_late", "packets_duplicate", "packets_malformed",
    "packets_stray", "packets_before_first", "time_jumps", "blocks_overrun",
)  # fmt: skip
QUEUE_BYTES = 256 << 20  # of finished blocks that wait for the caller
LARGEST_WINDOW_BYTES = 4 << 30
SILENCE_S = 2.0
FUTURE_S = 3600.0  # a timestamp further ahead of this machine's clock is never believed
_PATIENCE_S = 10.0
_TURN_S = 0.1
_log = logging.getLogger("chirpline")

Listen = Annotated[str, BeforeValidator(lambda value: str(Address.parse(str(value))))]
Receive = Callable[[], Iterable[Any]]
"""Waits a moment at most, and gives batches for `locate`."""
Encode = Callable[[int, int, np.ndarray], list[bytes]]
"""(antenna, first sample, int8 (time, channel, polarisation, complex)) to the messages that carry them."""


class LiveOptions(Options):
    """The keys of every live `[source]`."""

    listen: Listen = "127.0.0.1:7890"
    """The address and port to receive at."""
    interface: str | None = None
    """The network interface, such as "eth1", on which to join the multicast groups in `listen`."""
    centre_mhz: float = Field(gt=0, le=1e6)
    """Sky frequency of the middle of the band."""
    bandwidth_mhz: float = Field(ge=-1e4, le=1e4)
    """Width of the whole band, which is also the complex sample rate. Negative for a lower sideband."""
    channels: int = Field(1, ge=1, le=1 << 14)
    """Channels across the band."""
    polarisations: int = Field(1, ge=1, le=2)
    """The number of polarisations."""
    start_utc: Utc = Field(default_factory=lambda: utc_text(int(time.time()) * 10**9))
    """The UTC from which `time_s` counts. Earlier packets are dropped. By default when the run starts."""
    duration_s: float | None = Field(None, gt=0, le=1e9)
    """End the run at this long after `start_utc`."""
    reorder_s: float = Field(0.05, gt=0, le=60)
    """How long a block waits for missing packets, by the timestamps of those that do come."""

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if not 1e-6 <= abs(self.bandwidth_mhz) < 2 * self.centre_mhz:
            raise ValueError("bandwidth_mhz must be above zero in size, and less than twice centre_mhz")
        return self

    @model_validator(mode="after")
    def _has_an_interface(self) -> Self:
        if any(address.host.is_multicast for address in self.addresses()) != (self.interface is not None):
            raise ValueError("interface is needed if listen is a multicast group, and only then")
        return self

    def addresses(self) -> list[Address]:
        return [
            Address.parse(text) for text in ([self.listen] if isinstance(self.listen, str) else self.listen)
        ]


class PacketSource(Source):
    """Live voltages in UDP packets. A format gives only `locate`."""

    live = True
    Options: ClassVar[type[LiveOptions]] = LiveOptions
    packet_channels: int | None = None
    """The channels in each packet, if it holds only some."""
    _latency_s = 0.0  # for how long the receiver may keep a packet

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.addresses = self.options.addresses()
        self._channels = range(self.options.channels)  # those received, as the sender numbers them
        self.counters.update(dict.fromkeys(COUNTERS, 0))  # so that a reader never sees the table grow
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._warned: set[str] = set()

    def describe(self) -> VoltageStream:
        options = self.options
        array, pointing = self.context.telescope()
        width_hz = abs(options.bandwidth_mhz) * 1e6
        band = Band(options.centre_mhz * 1e6 - width_hz / 2, width_hz, options.channels)
        window_bytes = 2 * width_hz * self._window_s() * array.antennas * options.polarisations
        if window_bytes > LARGEST_WINDOW_BYTES:
            raise InputError(
                f"source.reorder_s = {options.reorder_s:g} would hold {window_bytes / 2**30:.3g} GiB of "
                f"voltages, and the limit is {LARGEST_WINDOW_BYTES >> 30} GiB. Lower it."
            )
        self.stream = VoltageStream(
            start_ns=posix_ns(options.start_utc),
            sample_rate_hz=band.channel_width_hz,
            band=band,
            samples=None,
            polarisations=options.polarisations,
            array=array,
            pointing=pointing,
        )
        duration_s = options.duration_s
        self._end_sample = max(1, round(duration_s * band.channel_width_hz)) if duration_s else 1 << 62
        return self.stream

    def locate(self, packets: np.ndarray) -> Packets:
        """Say where the samples of a batch of packets belong. The batch is uint8 (packet, byte).

        Raise ValueError, with the reason, if any of them is wrong. The batch is then halved until the wrong
        ones are found, and those count as malformed. Packets that are left out of the result count as lost.
        """
        raise NotImplementedError

    def sample_at(self, posix_s: ArrayLike) -> np.ndarray:
        """The samples of the stream that are nearest to the starts of whole UTC seconds."""
        whole_s, rest_ns = divmod(self.stream.start_ns, 10**9)
        since_s, rate_hz = np.asarray(posix_s, np.float64) - whole_s, self.stream.sample_rate_hz
        samples = np.rint(since_s * rate_hz - rest_ns * 1e-9 * rate_hz)
        return samples.clip(-(2**62), 2**62).astype(np.int64)

    def shaped(self, payloads: np.ndarray) -> np.ndarray:
        """Bytes (packet, byte) as `Packets.voltages`, if they are int8 in that order."""
        shape = self.packet_channels or self.options.channels, self.options.polarisations, 2
        size, sample_bytes = payloads.shape[1], math.prod(shape)
        if not size or size % sample_bytes:
            raise ValueError(f"its {size} bytes of voltages are not whole samples of {sample_bytes} bytes")
        return payloads.view(np.int8).reshape(len(payloads), -1, *shape)

    def sender(self) -> AbstractContextManager[Callable[[bytes], object]]:
        """Open a socket that sends to this source."""
        return udp_sender(self.addresses[0])

    def encoder(self) -> tuple[int, Encode]:
        """For `simulate --send`: how many samples to send at once, and how to make their packets."""
        raise NotImplementedError

    def blocks(self, stream: Stream, block_samples: int, first_sample: int = 0) -> Iterator[Block | None]:
        """The first thing yielded is None, as soon as the source is listening."""
        from chirpline_plugins.sources.live.assembler import Assembler

        band = replace(stream.band, channels=len(self._channels))  # only the shape of a block depends on it
        own = replace(self.stream, band=band)
        block_bytes = math.prod(own.shape(block_samples))
        most = max(4, QUEUE_BYTES // block_bytes)
        ready: queue.SimpleQueue[Block | Exception | None] = queue.SimpleQueue()

        def deliver(block: Block) -> None:
            if ready.qsize() < most:
                ready.put(block)
            else:
                self.counters["blocks_overrun"] += 1

        window = round(self._window_s() * stream.sample_rate_hz)
        assembler = Assembler(
            own,
            block_samples,
            window,
            self.counters,
            deliver,
            first_sample,
            self._end_sample,
            self.packet_channels,
        )
        with self._receiver() as receive, closing(self):
            self._thread = threading.Thread(target=self._work, args=(receive, assembler, ready), daemon=True)
            self._thread.start()
            yield None
            while True:
                try:
                    item = ready.get(timeout=_TURN_S)
                except queue.Empty:
                    yield None
                    continue
                if isinstance(item, Exception):
                    raise item
                if item is None:
                    return
                yield item if self.options.bandwidth_mhz > 0 else _upper_sideband(item)

    def finish(self) -> None:
        self._stop.set()

    def close(self) -> None:
        self._stop.set()
        if self._thread is not None:
            self._thread.join()

    @contextmanager
    def _receiver(self) -> Iterator[Receive]:
        with udp_inlet(self.addresses[0], self.options.interface) as inlet:
            yield Datagrams(inlet, math.prod(self.stream.shape(1)) * self.stream.sample_rate_hz).receive

    def _window_s(self) -> float:
        return self.options.reorder_s

    def _samples_in(self, payload_bytes: int) -> int:
        """How many samples of one antenna a payload has room for, but at least one."""
        return max(1, payload_bytes // (2 * self.options.channels * self.options.polarisations))

    def _work(
        self, receive: Receive, assembler: "Assembler", ready: "queue.SimpleQueue[Block | Exception | None]"
    ) -> None:
        try:
            silent_s = self._receive(receive, assembler)
            if not assembler.started:
                assembler.fall_silent(self._sample_now(SILENCE_S))
            silent_until = self._silent_until(assembler.reached, silent_s)
            assembler.finish(silent_until)
            if assembler.ended and not self.counters["packets_received"]:
                self._warn(
                    "over", "The first packets are from after source.start_utc plus source.duration_s."
                )
            self._warn_of_losses()
            self.reached_sample = max(self.reached_sample, silent_until)
            ready.put(None)
        except Exception as error:  # raised again in the caller's thread
            ready.put(error)

    def _receive(self, receive: Receive, assembler: "Assembler") -> float:
        """Feed the assembler until told to stop, or until the duration is over. Returns the last silence."""
        opened = checked = time.monotonic()
        first_heard = stop_at = math.inf
        taken, silent_s = 0, 0.0
        while not assembler.ended and (now := time.monotonic()) < stop_at:
            horizon = max(self._sample_now(FUTURE_S), (now - opened + FUTURE_S) * self.stream.sample_rate_hz)
            for batch in receive():
                first_heard = min(first_heard, now)
                self._take(batch, assembler, horizon)
            assembler.release()
            if self._stop.is_set():
                stop_at = min(stop_at, now + self._latency_s)
            if now < checked + _TURN_S:
                continue
            # Only time spent listening counts as silence, not time in which this process was held up.
            heard = self.counters["packets_received"] > taken
            silent_s = 0.0 if heard else silent_s + min(now - checked, max(2 * _TURN_S, self._latency_s))
            checked, taken = now, self.counters["packets_received"]
            if silent_s > SILENCE_S and now > first_heard + SILENCE_S:
                # A clock that has gained more than the silence lasted is wrong.
                since = assembler.reached + (silent_s + SILENCE_S) * self.stream.sample_rate_hz
                assembler.fall_silent(since if assembler.started else self._sample_now(SILENCE_S))
            if self.counters["packets_received"] > taken:
                silent_s = 0.0
            if self._silent_until(assembler.reached, silent_s) == self._end_sample:
                break
            if silent_s > _PATIENCE_S:
                self._warn("silence", f"No usable packet has come to {self._where} for {_PATIENCE_S:g} s.")
            self._warn_of_losses()
        return silent_s if self.counters["packets_received"] == taken else 0.0

    def _silent_until(self, reached: int, silent_s: float) -> int:
        """The sample to which a silence has lasted, or 0 if it is too short to count."""
        # With a given start the packets may be a replay, which may begin at any time.
        if silent_s <= SILENCE_S or (not reached and "start_utc" in self.options.model_fields_set):
            return 0
        return min(reached + round(silent_s * self.stream.sample_rate_hz), self._end_sample)

    def _take(self, batch: Any, assembler: "Assembler", horizon: float) -> None:
        try:
            packets = self.locate(batch)
            places, voltages = self._checked(packets), packets.voltages
        except (ValueError, IndexError) as error:
            if len(batch) == 1:
                self._malformed(str(error))
            else:
                self._take(batch[: len(batch) // 2], assembler, horizon)
                self._take(batch[len(batch) // 2 :], assembler, horizon)
            return
        if (is_stray := places[:, 0] > horizon).any():
            self.counters["packets_stray"] += int(is_stray.sum())
            places, voltages = places[~is_stray], voltages[~is_stray]
        assembler.add(places, voltages)

    def _checked(self, packets: Packets) -> np.ndarray:
        """Their places within a block, which the compiled placer takes on trust."""
        voltages, width = packets.voltages, self.packet_channels or self.options.channels
        if voltages.dtype != np.int8 or voltages.ndim != 5 or voltages.shape[2::2] != (width, 2):
            raise TypeError(
                f"`locate` gave {voltages.dtype} {voltages.shape}, "
                f"not int8 (packet, time, {width}, polarisation, 2)"
            )
        if 0 in voltages.shape[1:]:
            raise ValueError("it has no samples")
        places = packets.places()
        for name, values, allowed in (
            ("antenna", places[:, 1], range(self.stream.array.antennas)),
            ("channel", places[:, 2], range(self._channels.start, self._channels.stop - width + 1, width)),
            ("polarisation", places[:, 3], range(self.stream.polarisations - voltages.shape[3] + 1)),
        ):
            if ((values < allowed.start) | (values >= allowed.stop) | (values % allowed.step > 0)).any():
                steps = f" in steps of {allowed.step}" * (allowed.step > 1)
                raise ValueError(
                    f"its {name} is {values[0]}, not from {allowed.start} to {allowed.stop - 1}{steps}"
                )
        places[:, 2] -= self._channels.start
        return places

    def _malformed(self, reason: str, count: int = 1) -> None:
        self.counters["packets_malformed"] += count
        self._warn("malformed", f"A packet at {self._where} was refused: {reason}. Check the [source] keys.")

    def _sample_now(self, ahead_s: float) -> float:
        """By this machine's clock."""
        return (time.time() + ahead_s - self.stream.start_ns * 1e-9) * self.stream.sample_rate_hz

    @property
    def _where(self) -> str:
        return ", ".join(map(str, self.addresses))

    def _warn_of_losses(self) -> None:
        for counter, advice in (
            ("packets_late", "came after their time was passed. Check source.start_utc and source.reorder_s"),
            ("packets_stray", "have times far ahead of the rest or of this machine. Check the clocks"),
            ("packets_lost", "are missing, and masked. If the network is sound, raise net.core.rmem_max"),
            (
                "heaps_incomplete",
                "left heaps incomplete. Check that no two senders use the same heap counters",
            ),
            ("blocks_overrun", "were dropped, since the run does not keep up with them"),
        ):
            if self.counters[counter]:
                self._warn(counter, f"Packets for {self._where} {advice}. See the counter {counter}.")

    def _warn(self, topic: str, message: str) -> None:
        """Each trouble is told once; the counters have the rest."""
        if topic not in self._warned:
            self._warned.add(topic)
            _log.warning("%s", message)


def _upper_sideband(block: Block) -> Block:
    from chirpline_plugins.sources.recording.kernels import undo_lower_sideband

    undo_lower_sideband(data := block.data.copy())
    return replace(block, data=data, valid=block.valid[:, :, ::-1].copy())
