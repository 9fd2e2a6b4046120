"""Live deployments on free loopback ports."""

import socket
import time

import psutil

from scenes import scene


def free_port():
    """One that is free for both UDP and TCP."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", 0))
            try:
                udp.bind(tcp.getsockname())
            except OSError:
                continue
            return tcp.getsockname()[1]


def live_scene(kind, antennas=8, **keys):
    """The default scene's tables, received from the network instead of simulated."""
    source = {"kind": kind, "listen": f"127.0.0.1:{free_port()}", "centre_mhz": 330.0, "bandwidth_mhz": 2.0}
    source |= {"start_utc": "2025-03-01T00:00:00"} | keys
    return scene(source=source, telescope={"antennas": {"count": antennas}})


def wait_until_bound(address, process=None, timeout_s=120):
    """Wait for a process (by default this one) or one of its children to listen at HOST:PORT."""
    port, deadline = int(address.rpartition(":")[2]), time.monotonic() + timeout_s
    owner = psutil.Process(process and process.pid)
    while time.monotonic() < deadline and (process is None or process.poll() is None):
        try:
            family = [owner, *owner.children(recursive=True)]
            if any(link.laddr.port == port for member in family for link in member.net_connections()):
                return
        except psutil.Error:
            pass
        time.sleep(0.05)
    raise AssertionError(f"nothing listens at {address}")
