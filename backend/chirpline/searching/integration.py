"""The stages before the link: sums over short dumps, with no state."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from chirpline import resolution
from chirpline.core.block import Block
from chirpline.core.errors import InputError
from chirpline.core.method import Method
from chirpline.core.stage import Stage
from chirpline.core.stream import Stream, VisibilityStream, VoltageStream
from chirpline.kernels.correlate import cross_products


class Integrator(Stage):
    """Base of a stage that turns each `granule` samples into one dump.

    A subclass gives `describe_output` and `integrate`. The option `dump_s`, if there is one, sets the dump.
    """

    scaling = "time"
    accepts: ClassVar[type[Stream] | tuple[type[Stream], ...]] = VoltageStream
    input: Stream
    output: Stream
    """The streams before and after. Only `input` is known yet in `describe_output`."""

    def longest_dump_s(self, stream: Any) -> float:
        return resolution.blur_s(self.context.search)

    def describe_output(self, dumped: Any) -> Stream:
        """The output stream, given the input stream at the rate of the dumps."""
        raise NotImplementedError

    def integrate(self, block: Block) -> np.ndarray:
        """The dumps of a block, as (time, element, channel)."""
        raise NotImplementedError

    def valid_shares(self, block: Block) -> np.ndarray:
        """Each dump's noise variance and mean, as a share of an unmasked one's: (time, channel)."""
        others = tuple(axis for axis, name in enumerate(block.axes) if name not in ("time", "channel"))
        return self._per_dump(block, block.valid.mean(axis=others, dtype=np.float32))

    def describe(self, stream: Stream) -> Stream:
        dump_s = getattr(self.options, "dump_s", None) or self.longest_dump_s(stream.whole)
        self.granule = resolution.dump_samples(stream.whole, dump_s)
        self.input = stream
        self.output = output = self.describe_output(stream.decimated(self.granule))
        self.summary = {"dump_s": 1 / output.sample_rate_hz, "channels": output.band.channels, **self.summary}
        return self.output

    def process(self, block: Block) -> Iterator[Block]:
        dumps, valid = self.integrate(block), self.valid_shares(block)
        if valid.shape[1] > dumps.shape[2]:
            valid = valid.reshape(len(valid), dumps.shape[2], -1).mean(axis=2)
        yield Block(dumps, self.output.axes, block.first_sample // self.granule, valid[:, None])

    def _per_dump(self, block: Block, shares: np.ndarray, by_cell: np.ndarray | None = None) -> np.ndarray:
        """The mean over each dump of `shares` (time, channel), times `by_cell` (cell, channel) if given."""
        by_cell = np.ones((1, 1), np.float32) if by_cell is None else by_cell
        cell = block.samples // len(by_cell)
        piece = math.gcd(cell, self.granule)  # within a piece, neither the dump nor the cell changes
        if len(shares) > 1:
            shares = shares.reshape(-1, piece, shares.shape[1]).mean(axis=1, dtype=np.float32)
        shares = shares * np.repeat(by_cell, cell // piece, axis=0)
        return shares.reshape(-1, self.granule // piece, shares.shape[1]).mean(axis=1, dtype=np.float32)


class PowerIntegrator(Integrator):
    """An integrator whose dumps hold the antennas' own power, for every channel.

    The equaliser's weights move a little with each new estimate of the noise. Cross products do not see that,
    but in total power it is a step far above the noise, so it is undone here.
    """

    def process(self, block: Block) -> Iterator[Block]:
        gains = self._per_dump(block, np.ones((1, 1), np.float32), block.extras.get("power_gain"))[:, None]
        for dumps in super().process(block):
            steadied = np.divide(dumps.data, gains, np.zeros_like(dumps.data), where=gains > 0)
            yield replace(dumps, data=steadied, valid=dumps.valid * (gains > 0))


class PairIntegrator(Integrator):
    """An integrator whose dumps are sums over pairs of antennas.

    The extra `antenna_used` (time, antenna) lets the search know the beam of an array that lacks some.
    """

    def describe(self, stream: Stream) -> Stream:
        if stream.array is None or stream.array.antennas < 2:
            raise InputError(
                f"{self.context.method or 'This method'} needs at least two antennas. Add more, or write one "
                "antenna's spectra as a filterbank file for `chirpline search`."
            )
        return super().describe(stream)

    def process(self, block: Block) -> Iterator[Block]:
        if isinstance(self.input, VisibilityStream):
            shares = block.extras["antenna_used"].T
        else:
            shares = np.broadcast_to(block.valid.mean(axis=(2, 3, 4)), block.data.shape[:2])
        used = shares.reshape(len(shares), -1, self.granule).max(axis=2).T > 0
        for dumps in super().process(block):
            yield replace(dumps, extras={"antenna_used": np.ascontiguousarray(used)})

    def valid_shares(self, block: Block) -> np.ndarray:
        if isinstance(self.input, VisibilityStream):
            return super().valid_shares(block)
        antennas = len(block.data)
        valid = np.broadcast_to(block.valid[..., 0], (antennas, *block.valid.shape[1:4])).astype(np.float32)
        pairs = (valid.sum(axis=0) ** 2 - (valid**2).sum(axis=0)).mean(axis=-1) / (antennas * (antennas - 1))
        return self._per_dump(block, pairs, block.extras.get("pair_weight"))


class Correlator(PairIntegrator):
    """Voltages in; the cross products of every channel, or of `subbands()` equal parts of the band, out.

    Another correlator's visibilities only need adding up.
    """

    accepts = VoltageStream, VisibilityStream
    divides_band = True

    def subbands(self, stream: Stream) -> int:
        return stream.band.channels

    def describe_output(self, dumped: VoltageStream) -> Stream:
        # A band shard's sums are cut wherever a sub-band or a shard ends.
        shards = dumped.whole.band.channels // dumped.band.channels
        band = replace(dumped.band, channels=math.lcm(self.subbands(dumped.whole), shards) // shards)
        antennas = dumped.array.antennas
        self._baselines = antennas * (antennas - 1) // 2
        samples_per_s = self.input.sample_rate_hz * dumped.band.channels
        samples_per_s *= dumped.polarisations if isinstance(dumped, VoltageStream) else 1
        self.predicted_operations_per_s = self._baselines * samples_per_s
        self.predicted_bytes_per_s = (
            (8 * self._baselines + 4) * band.channels + antennas
        ) * dumped.sample_rate_hz
        return dumped.becomes(VisibilityStream, band=band)

    def integrate(self, block: Block) -> np.ndarray:
        channels = self.output.band.channels
        dumps = self.context.empty((block.samples // self.granule, self._baselines, channels), np.complex64)
        if isinstance(self.input, VisibilityStream):
            self.operations += block.data.size
            cells = block.data.reshape(len(dumps), self.granule, self._baselines, channels, -1)
            return cells.sum(axis=(1, 4), out=dumps)
        cross_products(block.data, self.granule, self.input.band.channels // channels, dumps)
        self.operations += dumps.shape[1] * block.data[0].size / 2
        return dumps


class PairMethod(Method):
    """A method that sums over pairs of antennas, and so lacks each antenna's product with itself."""

    @classmethod
    def snr_share(cls, search: Any, dm: float, width_s: float) -> float:
        return (1 - 1 / search.stream.array.antennas) ** 0.5 * search.snr_share(dm, width_s)
