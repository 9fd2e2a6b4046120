"""The socket in a live run's folder, through which its owner sends commands."""

import logging
import os
import socket
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import msgpack

from chirpline.core.errors import InputError, RunError
from chirpline.runtime.transport.channel import Channel, Note, wait_for

SOCKET_FILE = "control.sock"
_LONGEST_ADDRESS = 100
_MOST_WAITING = 16


def control(out_dir: str | PathLike[str], command: str, **arguments: Any) -> dict[str, Any]:
    """Steer the live run that writes to a folder. Returns what its record now says of the command.

    The commands are `point` (`ra_deg` and `dec_deg`, or `azimuth_deg` and `elevation_deg`), `flag` and
    `unflag` (`antennas`, and `mhz` as pairs of low and high), `calibration` (`file`), `dump` (`duration_s`)
    and `stop`. The result's `time_s` is when it takes effect. Raises InputError if the run refuses it.
    """
    if isinstance(file := arguments.get("file"), str | PathLike):
        arguments["file"] = str(Path(file).absolute())
    elif isinstance(file, list | tuple):
        arguments["file"] = [str(Path(each).absolute()) for each in file]
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            with _address(Path(out_dir)) as address:
                connection.connect(address)
        except PermissionError as error:
            raise InputError(f"{out_dir}: only the user who started a run can steer it.") from error
        except OSError as error:
            raise InputError(f"No live run is writing to {out_dir}. Give the --out of one.") from error
        channel = Channel(connection)
        channel.send({"command": command, "arguments": arguments})
        while not (replies := channel.receive()):
            if channel.is_closed:
                raise RunError(f"The run in {out_dir} ended before it answered.")
            wait_for([channel], 1.0)
    if "error" in (reply := replies[0]):
        raise (InputError if reply["is_refusal"] else RunError)(reply["error"])
    return reply


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """An address has room for few bytes, so a long path is reached through an open descriptor."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        is_short = len(os.fsencode(path := folder / SOCKET_FILE)) <= _LONGEST_ADDRESS
        yield str(path) if is_short else f"/proc/self/fd/{descriptor}/{SOCKET_FILE}"
    finally:
        os.close(descriptor)


class Listener:
    """The run's end, which never waits. The folder must be claimed."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / SOCKET_FILE
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.setblocking(False)
        self._waiting: deque[Channel] = deque()
        try:
            self._path.unlink(missing_ok=True)
            with _address(folder) as address:
                self._socket.bind(address)
            self._path.chmod(0o600)  # before anyone can connect
            self._socket.listen()
        except OSError as error:
            why = error.strerror or error
            logging.getLogger("chirpline").warning(f"This run cannot be steered. {self._path}: {why}.")

    def take(self) -> tuple[Channel, Any] | None:
        """The oldest request whose sender is still there, and the channel for the reply."""
        with suppress(OSError):
            self._waiting.append(Channel(self._socket.accept()[0]))
        if len(self._waiting) > _MOST_WAITING:
            self._waiting.popleft().close()
        for channel in list(self._waiting):
            try:
                requests: list[Any] = channel.receive() + channel.receive()  # the second sees a hang-up
            except (ValueError, TypeError, msgpack.UnpackException):
                requests = [None]
            if requests or channel.is_closed:
                self._waiting.remove(channel)
                if not channel.is_closed:
                    return channel, requests[0]
                channel.close()
        return None

    def close(self) -> None:
        self._socket.close()
        for channel in self._waiting:
            channel.close()
        with suppress(OSError):
            self._path.unlink()


def answer(channel: Channel, reply: Note) -> None:
    with closing(channel):
        channel.send(reply)
