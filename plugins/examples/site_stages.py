"""A conditioning stage that masks a range of frequencies, and a sink that writes a note for each pulse."""

from collections.abc import Iterator
from dataclasses import replace

import chirpline


class NotchOptions(chirpline.Options):
    mhz: tuple[float, float]
    """The lowest and the highest frequency to mask."""


class Notch(chirpline.Conditioner):
    name = "notch"
    Options = NotchOptions
    scaling = "time"

    def describe(self, stream: chirpline.VoltageStream) -> chirpline.VoltageStream:
        low, high = self.options.mhz
        mhz = stream.band.frequencies_hz / 1e6
        self.keep = ((mhz < low) | (mhz > high)).reshape(1, 1, -1, 1, 1)
        return stream

    def process(self, block: chirpline.Block) -> Iterator[chirpline.Block]:
        # `replace` keeps the block's extras, which the next stage reads.
        yield replace(block, data=block.data * self.keep, valid=block.valid * self.keep)


class Notes(chirpline.Sink):
    name = "notes"

    def write(self, candidate: chirpline.Candidate) -> None:
        # After a fault a candidate may come again, so the file is named after it.
        path = self.context.out_dir / f"{candidate.name}.txt"
        path.write_text(f"DM {candidate.dm:.1f} at MJD {candidate.mjd:.9f}\n")


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Notch, Notes]
