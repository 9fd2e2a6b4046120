"""A source: whole-band int8 voltages that NumPy saved as (antenna, time, 2)."""

import numpy as np
from pydantic import AwareDatetime, Field

import chirpline


class NpyOptions(chirpline.Options):
    file: str
    start_utc: AwareDatetime
    bottom_mhz: float = Field(gt=0)
    bandwidth_mhz: float = Field(gt=0)


class Npy(chirpline.Source):
    name = "npy"
    Options = NpyOptions

    def describe(self) -> chirpline.VoltageStream:
        array, pointing = self.context.telescope()
        path = self.context.folder / self.options.file
        try:
            self.voltages = np.load(path, mmap_mode="r")
        except (OSError, ValueError) as error:
            raise chirpline.InputError(f"source.file: {error}. Name a .npy file.") from error
        if self.voltages.dtype != np.int8 or self.voltages.shape[::2] != (array.antennas, 2):
            raise chirpline.InputError(f"{path} must hold int8 of shape ({array.antennas}, time, 2).")
        band = chirpline.Band(self.options.bottom_mhz * 1e6, self.options.bandwidth_mhz * 1e6)
        return chirpline.VoltageStream(
            start_ns=round(self.options.start_utc.timestamp() * 1e6) * 1000,
            sample_rate_hz=band.width_hz,
            band=band,
            samples=self.voltages.shape[1],
            array=array,
            pointing=pointing,
        )

    def read(self, first_sample: int, samples: int) -> chirpline.Block:
        data = np.array(self.voltages[:, first_sample : first_sample + samples, None, None])
        return chirpline.Block(data, chirpline.VoltageStream.axes, first_sample)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Npy]
