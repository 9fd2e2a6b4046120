"""Addresses and UDP sockets, for receivers and senders alike."""

import errno
import ipaddress
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from chirpline import InputError, RunError

WAIT_S = 0.05
LARGEST_DATAGRAM_BYTES = 1 << 16
SOCKET_BUFFER_BYTES = 256 << 20  # asked for; the kernel grants up to net.core.rmem_max


class Address(NamedTuple):
    host: ipaddress.IPv4Address | ipaddress.IPv6Address
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """HOST:PORT, where the host is a numeric address or `localhost`, or a port alone for loopback."""
        host, _, port = text.rpartition(":")
        try:
            address = cls(
                ipaddress.ip_address("127.0.0.1" if host in ("", "localhost") else host.strip("[]")),
                int(port),
            )
        except ValueError:
            raise ValueError('it must be a numeric address and a port, such as "127.0.0.1:7890"') from None
        if not 0 < address.port < 1 << 16:
            raise ValueError("its port must be from 1 to 65535")
        return address

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.host.version == 6 else f"{self.host}:{self.port}"

    def udp_socket(self) -> socket.socket:
        return socket.socket(socket.AF_INET6 if self.host.version == 6 else socket.AF_INET, socket.SOCK_DGRAM)

    def unusable(self, error: Exception) -> Exception:
        """A port that is busy now may be free when a service manager tries again, so it is no bad input."""
        reason = getattr(error, "strerror", error)
        return (RunError if getattr(error, "errno", 0) == errno.EADDRINUSE else InputError)(
            f"source.listen = {self}: {reason}. Give a free port at an address of this machine."
        )


@contextmanager
def udp_inlet(address: Address, interface: str | None) -> Iterator[socket.socket]:
    """A bound socket. If the address is a multicast group, it has joined that on the named interface."""
    with closing(address.udp_socket()) as inlet:
        inlet.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER_BYTES)
        try:
            scope = _join(inlet, address, interface or "") if address.host.is_multicast else ()
            inlet.bind((str(address.host), address.port, *scope))
        except OSError as error:
            raise address.unusable(error) from error
        yield inlet


def _join(inlet: socket.socket, group: Address, interface: str) -> tuple[int, ...]:
    """Returns what an IPv6 socket's address has after the port."""
    try:
        index = socket.if_nametoindex(interface)
    except (OSError, ValueError) as error:
        names = ", ".join(name for _, name in socket.if_nameindex())
        raise InputError(f"source.interface = {interface}: this machine has only {names}.") from error
    inlet.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # other programs may want the group too
    if group.host.version == 6:
        inlet.setsockopt(
            socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16sI", group.host.packed, index)
        )
        return 0, index
    inlet.setsockopt(
        socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4xi", group.host.packed, index)
    )
    return ()


@contextmanager
def udp_sender(address: Address) -> Iterator[Callable[[bytes], object]]:
    """The socket is not connected, so that sending goes on while nothing listens."""
    with closing(address.udp_socket()) as outlet:
        destination = str(address.host), address.port
        yield lambda message: outlet.sendto(message, destination)
