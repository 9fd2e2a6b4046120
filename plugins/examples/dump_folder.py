"""Sources of visibilities: a correlator saves dump N as N.npy, complex (baseline, channel, polarisation)."""

import time
from collections.abc import Iterator

import numpy as np
from pydantic import AwareDatetime, Field

import chirpline


class DumpOptions(chirpline.Options):
    folder: str
    start_utc: AwareDatetime
    dump_s: float = Field(gt=0)
    bottom_mhz: float = Field(gt=0)
    bandwidth_mhz: float = Field(gt=0)
    channels: int = Field(gt=0)


class Dumps(chirpline.Source):
    name = "dumps"
    Options = DumpOptions

    def describe(self) -> chirpline.CorrelatorStream:
        options, (array, pointing) = self.options, self.context.telescope()
        self.folder = self.context.folder / options.folder
        self.stream = chirpline.CorrelatorStream(
            start_ns=round(options.start_utc.timestamp() * 1e6) * 1000,
            sample_rate_hz=1 / options.dump_s,
            first_centre_s=options.dump_s / 2,
            samples=None if self.live else self.written(),
            band=chirpline.Band(options.bottom_mhz * 1e6, options.bandwidth_mhz * 1e6, options.channels),
            polarisations=2,
            array=array,
            pointing=pointing,
        )
        return self.stream

    def written(self) -> int:
        return max((int(path.stem) + 1 for path in self.folder.glob("*.npy")), default=0)

    def read(self, first_sample: int, samples: int) -> chirpline.Block:
        data, valid = np.zeros(self.stream.shape(samples), np.complex64), np.zeros((samples, 1, 1, 1), bool)
        for dump in range(samples):
            if (path := self.folder / f"{first_sample + dump}.npy").exists():
                data[dump], valid[dump] = np.load(path), True
        return chirpline.Block(data, self.stream.axes, first_sample, valid)


class LiveDumps(Dumps):
    """The correlator must write each file under another name, and then rename it."""

    name = "live-dumps"
    live = True
    is_finished = False

    def blocks(
        self, stream: chirpline.Stream, block_samples: int, first_sample: int = 0
    ) -> Iterator[chirpline.Block | None]:
        while (waiting := self.written() - first_sample) > 0 or not self.is_finished:
            if waiting >= block_samples or self.is_finished:
                yield self.read(first_sample, min(waiting, block_samples))
                first_sample += block_samples
            else:
                time.sleep(0.02)
                yield None

    def finish(self) -> None:
        self.is_finished = True


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Dumps, LiveDumps]
