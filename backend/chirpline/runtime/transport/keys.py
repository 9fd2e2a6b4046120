"""The CURVE key pair that the workers of a run share. Only a holder of its secret half may connect."""

import os
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from chirpline.core.errors import InputError

__all__ = ["read_keys"]

VERSION = 1
_LARGEST_FILE_BYTES = 4096
_KEY_CHARACTERS = 40


@dataclass(frozen=True)
class Keys:
    """Both halves, in ZeroMQ's Z85 text."""

    public: bytes
    secret: bytes = field(repr=False)

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether a client may connect. pyzmq's authenticator asks by this name."""
        return key == self.public


def new_keys() -> Keys:
    if not zmq.has("curve"):
        raise InputError("This ZeroMQ was built without CURVE. Install pyzmq from a wheel.")
    return Keys(*zmq.curve_keypair())


def write_keys(path: Path, keys: Keys) -> None:
    """Create a file that only its owner can read."""
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(
            f"version = {VERSION}\npublic = '{keys.public.decode()}'\nsecret = '{keys.secret.decode()}'\n"
        )


def read_keys(path: Path, key: str = "runtime.keys") -> Keys:
    """Read a file from `chirpline keys`. `key` is where the user named it."""
    cure = "Make one with `chirpline keys`."
    try:
        with path.open("rb") as file:
            table = tomllib.loads(file.read(_LARGEST_FILE_BYTES).decode())
        keys = Keys(table["public"].encode(), table["secret"].encode())
        is_pair = len(keys.secret) == _KEY_CHARACTERS and zmq.curve_public(keys.secret) == keys.public
        if table["version"] != VERSION or not is_pair:
            raise ValueError
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}. {cure}") from error
    except (ValueError, KeyError, AttributeError, zmq.ZMQError) as error:
        raise InputError(f"{key}: {path} is not a key file of version {VERSION}. {cure}") from error
    if path.stat().st_mode & 0o007:
        raise InputError(f"{key}: {path} is open to every user. Run chmod 600 on it.")
    return keys
