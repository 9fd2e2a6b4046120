"""The `zmq` source: a PULL socket that a telescope's own capture program pushes voltages to."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import zmq
from pydantic import model_validator

import chirpline
from chirpline import RunError, VoltageStream
from chirpline.runtime.transport.keys import read_keys
from chirpline_plugins.sources.live.base import Encode, LiveOptions, PacketSource, Receive
from chirpline_plugins.sources.live.network import WAIT_S, Address
from chirpline_plugins.sources.live.packets import Packets

MAGIC, FORMAT_VERSION = b"CHPV", 1
HEADER = np.dtype(
    [
        ("magic", "S4"), ("version", "<u2"), ("polarisations", "<u2"), ("channels", "<u4"),
        ("antenna", "<u4"), ("epoch_s", "<i8"), ("sample", "<u8"),
    ]
)  # fmt: skip
LARGEST_PAYLOAD_BYTES = 1 << 20
QUEUED_MESSAGES = 64  # for each connection
_SENT_PAYLOAD_BYTES = 1 << 14
_SEND_PATIENCE_MS = 60_000


class ZmqOptions(LiveOptions):
    """The `[source]` table for ZeroMQ."""

    keys: str | None = None
    """A file from `chirpline keys`, which senders must hold too. Needed unless `listen` is loopback."""

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.interface is not None:
            raise ValueError("ZeroMQ cannot listen to a multicast group")
        if self.keys is None and not Address.parse(self.listen).host.is_loopback:
            raise ValueError("keys is missing, and beyond loopback ZeroMQ needs CURVE; run `chirpline keys`")
        return self


class Zmq(PacketSource):
    """Live voltages over ZeroMQ. Each message holds a header and consecutive samples of one antenna."""

    name = "zmq"
    Options = ZmqOptions

    def describe(self) -> VoltageStream:
        file, (self.address,) = self.options.keys, self.addresses
        self._keys = None if file is None else read_keys(self.context.folder / file, "source.keys")
        return super().describe()

    @contextlib.contextmanager
    def _receiver(self) -> Iterator[Receive]:
        from zmq.auth.thread import ThreadAuthenticator

        with contextlib.ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            inlet = stack.enter_context(self._socket(context, zmq.PULL))
            inlet.linger, inlet.rcvhwm = 0, QUEUED_MESSAGES
            inlet.maxmsgsize = HEADER.itemsize + LARGEST_PAYLOAD_BYTES
            if self._keys:
                inlet.curve_server = True
                authenticator = ThreadAuthenticator(context)
                authenticator.configure_curve_callback(credentials_provider=self._keys)
                authenticator.start()
                stack.callback(authenticator.stop)
                stack.callback(inlet.close)  # first, since with no authenticator anyone is let in
            try:
                inlet.bind(f"tcp://{self.address}")
            except zmq.ZMQError as error:
                raise self.address.unusable(error) from error

            def receive() -> Iterator[np.ndarray]:
                messages: list[bytes] = []
                while len(messages) < QUEUED_MESSAGES and inlet.poll(0 if messages else round(1000 * WAIT_S)):
                    messages.append(inlet.recv())
                for size, group in itertools.groupby(messages, len):
                    run = list(group)
                    yield np.frombuffer(b"".join(run), np.uint8).reshape(len(run), size)

            yield receive

    def locate(self, packets: np.ndarray) -> Packets:
        if packets.shape[1] < HEADER.itemsize:
            raise ValueError(f"it is shorter than a header of {HEADER.itemsize} bytes")
        header, options = packets[:, : HEADER.itemsize].view(HEADER)[:, 0], self.options
        expected = {"magic": MAGIC, "version": FORMAT_VERSION}
        for name, value in (expected | options.model_dump(include={"channels", "polarisations"})).items():
            if (header[name] != value).any():
                raise ValueError(f"its header has {name} {header[name][0].item()!r}, not {value!r}")
        first_sample = self.sample_at(header["epoch_s"]) + np.minimum(header["sample"], 2**61).astype(
            np.int64
        )
        return Packets(self.shaped(packets[:, HEADER.itemsize :]), header["antenna"], first_sample)

    @contextlib.contextmanager
    def sender(self) -> Iterator[Callable[[bytes], object]]:
        with zmq.Context() as context, self._socket(context, zmq.PUSH) as outlet:
            outlet.linger = outlet.sndtimeo = _SEND_PATIENCE_MS
            outlet.immediate = True  # wait for the receiver instead of queueing for one that never comes
            if self._keys:
                outlet.curve_serverkey = self._keys.public
            outlet.connect(f"tcp://{self.address}")
            try:
                yield outlet.send
            except zmq.Again as error:
                outlet.linger = 0
                raise RunError(
                    f"Nothing at {self.address} took a message for {_SEND_PATIENCE_MS // 1000} s. "
                    "Start the receiving run, with the same key if it has one."
                ) from error
            except BaseException:
                outlet.linger = 0
                raise

    def encoder(self) -> tuple[int, Encode]:
        epoch_s = self.stream.start_ns // 10**9
        fixed = MAGIC, FORMAT_VERSION, self.options.polarisations, self.options.channels

        def encode(antenna: int, first_sample: int, data: np.ndarray) -> list[bytes]:
            header = *fixed, antenna, epoch_s, first_sample - int(self.sample_at(epoch_s))
            return [np.array(header, HEADER).tobytes() + data.tobytes()]

        return self._samples_in(_SENT_PAYLOAD_BYTES), encode

    def _socket(self, context: zmq.Context, kind: int) -> zmq.Socket:
        made = context.socket(kind)
        made.ipv6 = self.address.host.version == 6
        if self._keys:
            made.curve_publickey, made.curve_secretkey = self._keys.public, self._keys.secret
        return made


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Zmq]
