"""What the live sources share: their keys, the timeline, and a thread that never stops receiving."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from chirpline import Band, Block, InputError, Options, Source, Stream, VoltageStream
from chirpline_plugins.formats.utc import Utc, posix_ns, utc_text
from chirpline_plugins.sources.live.assembler import COUNTERS, Assembler, Packet
from chirpline_plugins.sources.live.network import Address, Receive, udp_receiver, udp_sender

QUEUE_BYTES = 256 << 20  # of finished blocks that wait for the caller
LARGEST_WINDOW_BYTES = 4 << 30
SILENCE_S = 2.0
FUTURE_S = 3600.0  # a timestamp further ahead of this machine's clock is never believed
_PATIENCE_S = 10.0
_TURN_S = 0.1
_log = logging.getLogger("chirpline")

Listen = Annotated[str, BeforeValidator(lambda value: str(Address.parse(str(value))))]
Encode = Callable[[int, int, np.ndarray], list[bytes]]
"""(antenna, first sample, int8 (time, channel, polarisation, complex)) to the messages that carry them."""


class LiveOptions(Options):
    """The keys of every live `[source]`."""

    listen: Listen = "127.0.0.1:7890"
    """The address and port to receive at."""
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


class LiveSource(Source):
    """A protocol gives `decode` and `encoder`, and, unless it runs on UDP, `receiver` and `sender`."""

    live = True
    Options: ClassVar[type[LiveOptions]] = LiveOptions

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.address = Address.parse(self.options.listen)
        self.counters.update(dict.fromkeys(COUNTERS, 0))  # so that a reader never sees the table grow
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._warned: set[str] = set()

    def describe(self) -> VoltageStream:
        options = self.options
        array, pointing = self.context.telescope()
        width_hz = abs(options.bandwidth_mhz) * 1e6
        band = Band(options.centre_mhz * 1e6 - width_hz / 2, width_hz, options.channels)
        window_bytes = 2 * width_hz * options.reorder_s * array.antennas * options.polarisations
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
        return self.stream

    def receiver(self) -> AbstractContextManager[Receive]:
        """Bind the socket."""
        return udp_receiver(self.address)

    def decode(self, message: bytes | None) -> Iterable[Packet]:
        """The packets that a message completes; None is a pause. A ValueError says what is wrong with it."""
        raise NotImplementedError

    def sender(self) -> AbstractContextManager[Callable[[bytes], object]]:
        """Open a socket that sends to this source."""
        return udp_sender(self.address)

    def encoder(self) -> tuple[int, Encode]:
        """How many samples to send at once, and how to turn them into messages for this source."""
        raise NotImplementedError

    def sample_at(self, posix_s: int) -> int:
        """The sample nearest to the start of a second."""
        seconds, rest_ns = divmod(posix_s * 10**9 - self.stream.start_ns, 10**9)
        return round(seconds * self.stream.sample_rate_hz + rest_ns * 1e-9 * self.stream.sample_rate_hz)

    def samples_in(self, payload_bytes: int) -> int:
        """How many samples of one antenna a payload has room for, but at least one."""
        return max(1, payload_bytes // (2 * self.options.channels * self.options.polarisations))

    def packet(self, antenna: int, first_sample: int, payload: Any) -> Packet:
        """Check a payload of int8 (time, channel, polarisation, complex), and give it its shape."""
        antennas, _, *shape = self.stream.shape(1)
        values, sample_bytes = np.frombuffer(payload, np.int8), 2 * shape[0] * shape[1]
        if antenna >= antennas:
            raise ValueError(f"it is from antenna {antenna}, but the table's rows are 0 to {antennas - 1}")
        if not values.size or values.size % sample_bytes:
            raise ValueError(
                f"its {values.size} bytes of voltages are not whole samples of {sample_bytes} bytes"
            )
        return Packet(antenna, first_sample, values.reshape(-1, *shape))

    def blocks(self, stream: Stream, block_samples: int, first_sample: int = 0) -> Iterator[Block | None]:
        block_bytes = int(np.prod(self.stream.shape(block_samples)))
        most = max(4, QUEUE_BYTES // block_bytes)
        ready: queue.SimpleQueue[Block | Exception | None] = queue.SimpleQueue()

        def deliver(block: Block) -> None:
            if ready.qsize() < most:
                ready.put(block)
            else:
                self.counters["blocks_overrun"] += 1

        rate_hz, duration_s = stream.sample_rate_hz, self.options.duration_s
        end = duration_s and max(1, round(duration_s * rate_hz))
        window = round(self.options.reorder_s * rate_hz)
        assembler = Assembler(self.stream, block_samples, window, self.counters, deliver, first_sample, end)
        self._thread = threading.Thread(target=self._work, args=(assembler, ready), daemon=True)
        self._thread.start()
        try:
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
                yield item
        finally:
            self.close()

    def finish(self) -> None:
        self._stop.set()

    def close(self) -> None:
        self._stop.set()
        if self._thread is not None:
            self._thread.join()

    def _work(self, assembler: Assembler, ready: "queue.SimpleQueue[Block | Exception | None]") -> None:
        try:
            with self.receiver() as receive:
                self._receive(receive, assembler)
            assembler.finish()
            if assembler.ended and not self.counters["packets_received"]:
                self._warn(
                    "over", "The first packets are from after source.start_utc plus source.duration_s."
                )
            self._warn_of_losses()
            ready.put(None)
        except Exception as error:  # raised again in the caller's thread
            ready.put(error)

    def _receive(self, receive: Receive, assembler: Assembler) -> None:
        """Feed the assembler until told to stop, or until the duration is over."""
        opened = checked = time.monotonic()
        taken, silent_s, horizon = 0, 0.0, self._horizon(0.0)
        while not (self._stop.is_set() or assembler.ended):
            self._take(receive(), assembler, horizon)
            if (now := time.monotonic()) < checked + _TURN_S:
                continue
            # Only time spent listening counts as silence, not time in which this process was held up.
            heard = self.counters["packets_received"] > taken
            silent_s = 0.0 if heard else silent_s + min(now - checked, 2 * _TURN_S)
            checked, taken, horizon = now, self.counters["packets_received"], self._horizon(now - opened)
            if silent_s > SILENCE_S:
                assembler.fall_silent()
                if self._is_over(assembler.reached, silent_s):
                    return
            if silent_s > _PATIENCE_S:
                self._warn("silence", f"No usable packet has come to {self.address} for {_PATIENCE_S:g} s.")
            self._warn_of_losses()

    def _is_over(self, reached: int, silent_s: float) -> bool:
        """Whether the sender has been silent for all that was left of the duration."""
        if (duration_s := self.options.duration_s) is None:
            return False
        if reached:
            return self.stream.time_s(reached) + silent_s > duration_s
        # With a given start the packets may be a replay, which may begin at any time.
        return "start_utc" not in self.options.model_fields_set and silent_s > duration_s

    def _take(self, message: bytes | None, assembler: Assembler, horizon: int) -> None:
        try:
            packets = self.decode(message)
        except ValueError as error:
            self.malformed(error)
            return
        for packet in packets:
            if packet.first_sample > horizon:
                self.counters["packets_stray"] += 1
            elif self.options.bandwidth_mhz > 0:
                assembler.add(packet)
            else:
                assembler.add(packet._replace(data=packet.data[:, ::-1, :, ::-1]))

    def malformed(self, reason: ValueError) -> None:
        self.counters["packets_malformed"] += 1
        self._warn("malformed", f"A packet at {self.address} was refused: {reason}. Check the [source] keys.")

    def _horizon(self, elapsed_s: float) -> int:
        """The last sample whose timestamp could be true."""
        latest_s = max(time.time() - self.stream.start_ns * 1e-9, elapsed_s) + FUTURE_S
        return int(latest_s * self.stream.sample_rate_hz)

    def _warn_of_losses(self) -> None:
        for counter, advice in (
            ("packets_late", "came after their time was passed. Check source.start_utc and source.reorder_s"),
            ("packets_stray", "have times far ahead of the rest or of this machine. Check the clocks"),
            ("packets_lost", "are missing, and masked. If the network is sound, raise net.core.rmem_max"),
            ("blocks_overrun", "were dropped, since the run does not keep up with them"),
        ):
            if self.counters[counter]:
                self._warn(counter, f"Packets for {self.address} {advice}. See the counter {counter}.")

    def _warn(self, topic: str, message: str) -> None:
        """Each trouble is told once; the counters have the rest."""
        if topic not in self._warned:
            self._warned.add(topic)
            _log.warning("%s", message)
