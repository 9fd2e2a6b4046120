"""The base class of everything that data comes from."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from chirpline.core import options as tables
from chirpline.core.array import Array, Pointing
from chirpline.core.block import Block
from chirpline.core.errors import InputError
from chirpline.core.stream import Stream


@dataclass(frozen=True, kw_only=True)
class SourceContext:
    """What a source may know of its deployment."""

    array: Array | None = None
    pointing: Pointing | None = None
    folder: Path = Path()
    """What relative paths in the options start from."""
    empty: Callable[[tuple[int, ...], Any], np.ndarray] = np.empty
    """Allocates an output array, where possible in the memory that the next process reads."""

    def telescope(self) -> tuple[Array, Pointing]:
        """The array and the pointing, which voltages cannot be searched without."""
        if self.array is None or self.pointing is None:
            table = "telescope" if self.array is None else "pointing"
            keys = " with `antennas`" if self.array is None else ""
            raise InputError(
                f"Voltages need a [{table}] table{keys}. Add one; `chirpline init` writes an example."
            )
        return self.array, self.pointing


class Source:
    """A recording implements `describe` and `read`; a live input implements `describe` and `blocks`."""

    name: ClassVar[str] = ""
    Options: ClassVar[type[tables.Options]] = tables.Options
    live: ClassVar[bool] = False
    """Its data never waits and cannot be read again."""
    reached_sample = 0
    """The end of the last block. A live source whose sender has fallen silent raises it to the present."""

    def __init__(self, options: tables.Options | None = None, context: SourceContext | None = None) -> None:
        self.options: Any = self.Options() if options is None else options
        self.context = context or SourceContext()
        self.counters: Counter[str] = Counter()
        """Totals for telemetry, such as `packets_lost`."""

    def describe(self) -> Stream:
        """Check the options and headers and describe the stream. It runs first, in every process that needs
        the description, so it gives the same answer each time, reads little and binds no socket."""
        raise NotImplementedError

    def part(self, channels: range) -> bool:
        """Give only these channels from now on, and return True; or return False if that is not possible.

        A band shard calls it after `describe`. So does the check at start-up, so it binds no socket.
        """
        return False

    def read(self, first_sample: int, samples: int) -> Block:
        """A span of a recording that lies within the stream's length."""
        raise NotImplementedError

    def blocks(self, stream: Stream, block_samples: int, first_sample: int = 0) -> Iterator[Block | None]:
        """Blocks that start at multiples of `block_samples`; only the last may be shorter.

        A live source skips blocks of which nothing came, yields None at least five times a second while it
        waits, and when `finish` has been called yields what it holds and ends.
        """
        for first in itertools.count(first_sample, block_samples):
            length = block_samples if stream.samples is None else min(block_samples, stream.samples - first)
            if length <= 0:
                return
            yield self.read(first, length)

    def finish(self) -> None:
        """Ask a live source's `blocks` to end. Without this method, it is left at its next yield."""

    def close(self) -> None:
        """Release files and sockets."""
