"""Messages between workers: a versioned msgpack header, then a raw frame for each array not in a ring."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import msgpack
import numpy as np

from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Cutout, Findings
from chirpline.core.errors import RunError

VERSION = 1
MAX_HEADER_BYTES = 1 << 20
MAX_FRAME_BYTES = 1 << 31
MAX_CANDIDATES = 128
_DTYPES = {np.dtype(code).str: np.dtype(code) for code in "?bBhHiIqQefdFD"}
_CANDIDATE_FIELDS = [field.name for field in fields(Candidate) if field.name != "cutouts"]

Item = Block | Findings
Lend = Callable[[np.ndarray], list[int] | None]
"""Gives an array's place in shared memory, if it has one."""
Borrow = Callable[["Envelope", list[int], int], np.ndarray]
"""Gives so many bytes at such a place."""


class WireError(RunError):
    """A message that breaks the format or its limits."""


@dataclass(frozen=True)
class Envelope:
    """Who sends a message to whom, and where it belongs."""

    kind: str
    """data, end (of the stream), cut (an end before the stream's) or ack."""
    rank: str
    sender: int
    receiver: int
    """Worker ids. A replacement has a higher one, so what was meant for its forerunner is recognised."""
    number: int = 0
    """Counts a link's messages. In an ack, how many have been dealt with."""
    order: int = 0
    previous: int = -1
    """The `order` of the block before, which restores the sequence after a stage scaled by time."""
    born_s: float = 0.0
    """When the source gave the block that led to this message, in POSIX seconds."""
    method: str = ""
    freed: tuple[int, ...] = ()
    """In an ack, the ring slots that the receiver has let go of."""
    scan: int = 0
    """The number of the scan that a steered run's data belongs to."""


_ENVELOPE_KEYS = {"seat" if field.name == "rank" else field.name: field.name for field in fields(Envelope)}
"""The field for each key on the wire, where version 1 has another name for the rank."""


def plain(value: Any) -> Any:
    """What msgpack and JSON can hold of a numpy value, or else text."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def arrays_of(item: Item) -> list[np.ndarray]:
    if isinstance(item, Block):
        return [item.data, item.valid, *item.extras.values()]
    return [np.asarray(cut.values) for candidate in item.candidates for cut in candidate.cutouts.values()]


def encode(envelope: Envelope, item: Item | None = None, lend: Lend = lambda array: None) -> list[Any]:
    """The frames of a message. They share the arrays' memory."""
    frames, layouts = [], []
    for array in arrays_of(item) if item else ():
        if array.dtype.str not in _DTYPES or array.nbytes > MAX_FRAME_BYTES:
            raise WireError(
                f"An array of {array.dtype} and {array.nbytes} bytes cannot be sent. It must hold numbers "
                f"and at most {MAX_FRAME_BYTES} bytes. A lower runtime.block_samples makes blocks smaller."
            )
        place = lend(array)
        layouts.append([array.dtype.str, array.shape, place])
        if place is None:
            frames.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    addressing = dict(zip(_ENVELOPE_KEYS, vars(envelope).values(), strict=True))
    header = msgpack.packb([VERSION, addressing, layouts, item and _describe(item)], default=plain)
    if len(header) > MAX_HEADER_BYTES:
        raise WireError(f"A header of {len(header)} bytes is over the limit of {MAX_HEADER_BYTES}.")
    return [header, *frames]


def decode(frames: Sequence[Any], borrow: Borrow | None = None) -> tuple[Envelope, Item | None]:
    """Read a message, or raise a WireError. Arrays are views of the frames, so a header takes no memory."""
    if not frames or len(frames[0]) > MAX_HEADER_BYTES:
        raise WireError(f"A message needs a header of at most {MAX_HEADER_BYTES} bytes.")
    try:
        version, *rest = msgpack.unpackb(frames[0], use_list=False)
        if version != VERSION:
            raise WireError(
                f"A message has version {version!r:.20}, not {VERSION}. Use one Chirpline everywhere."
            )
        addressing, layouts, description = rest
        envelope, payloads = _envelope(addressing), iter(frames[1:])
        arrays = iter([_array(envelope, layout, payloads, borrow) for layout in layouts])
        item = None if description is None else _rebuild(description, arrays)
        if next(payloads, None) is not None or next(arrays, None) is not None:
            raise ValueError("it has arrays left over")
    except (
        ValueError,
        TypeError,
        LookupError,
        StopIteration,
        OverflowError,
        msgpack.UnpackException,
    ) as error:
        raise WireError(f"A message is malformed: {error!r:.200}") from error
    return envelope, item


def _describe(item: Item) -> list[Any]:
    if isinstance(item, Block):
        return ["block", item.axes, item.first_sample, list(item.extras)]
    rows = [
        [
            {name: getattr(candidate, name) for name in _CANDIDATE_FIELDS}
            | {"columns": dict(candidate.columns)},
            [[name, cutout.x_range, cutout.y_range] for name, cutout in candidate.cutouts.items()],
        ]
        for candidate in item.candidates
    ]
    return ["findings", item.until_s, rows]


def _envelope(addressing: Any) -> Envelope:
    envelope = Envelope(**{_ENVELOPE_KEYS[key]: value for key, value in dict(addressing).items()})
    model = Envelope("", "", 0, 0)
    if any(type(value) is not type(getattr(model, name)) for name, value in vars(envelope).items()):
        raise TypeError("a field of the envelope has the wrong type")
    return envelope


def _array(envelope: Envelope, layout: Any, payloads: Iterator[Any], borrow: Borrow | None) -> np.ndarray:
    code, shape, place = layout
    dtype = _DTYPES[code]
    if len(shape) > 32 or not all(type(length) is int and length >= 0 for length in shape):
        raise ValueError("a shape is impossible")
    if (size := math.prod(shape) * dtype.itemsize) > MAX_FRAME_BYTES:
        raise ValueError(f"an array is over the limit of {MAX_FRAME_BYTES} bytes")
    if place is None:
        raw = np.frombuffer(next(payloads), np.uint8)
    elif borrow is None:
        raise ValueError("it refers to shared memory")
    else:
        raw = borrow(envelope, place, size)
    array = raw.view(dtype).reshape(shape)
    return array if array.flags.aligned else array.copy()


def _rebuild(description: Any, arrays: Iterator[np.ndarray]) -> Item:
    match description:
        case "block", axes, int(first_sample), extras:
            data, valid = next(arrays), next(arrays)
            return Block(data, axes, first_sample, valid, {name: next(arrays) for name in extras})
        case "findings", until_s, rows if len(rows) <= MAX_CANDIDATES:
            candidates = [
                Candidate(**values, cutouts={name: Cutout(next(arrays), x, y) for name, x, y in cutouts})
                for values, cutouts in rows
            ]
            return Findings(tuple(candidates), float(until_s))
    raise ValueError("it holds neither a block nor findings")
